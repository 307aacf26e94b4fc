"""Which windows train, which validate and which test.

Folds of patients spread each class's patients and windows, except where a database has its own. On
PTB-XL, fold 0 is another name for 10, and `validation_fold = 9` scores on 9 and validates on 8.
Folds of windows are stratified by class, and exact duplicates stay together.
"""

import contextlib
import hashlib
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fedecg.data.combining import each_source, scorable_rows
from fedecg.data.windows import Dataset, Windows, presence
from fedecg.errors import InputError, suggest
from fedecg.signal.arrays import Floats, Ints

Unit = Literal["patient", "window"]

FOLDS = 4

_BATCH = 256


class _TooSmall(InputError):
    """There are fewer patients or windows than folds."""


def split_dataset(
    dataset: Dataset, *, by: Unit, fold: int | None, folds: int = FOLDS, seed: int
) -> tuple[Ints, Ints]:
    """Return the training rows and the test rows. With no `fold`, every row trains.

    Patient folds never depend on `seed`: they are the data set's own where it has that many, and
    are otherwise balanced by class. Window folds are stratified and drawn from `seed`.
    """
    rows = np.arange(len(dataset.windows))
    if fold is None:
        return rows, rows[:0]
    if not len(scorable_rows(dataset)):
        raise InputError(
            f"{dataset.name}: has only weak labels, which cannot test a model. Add annotated "
            "records, as with --data mitdb, or pass --fold none to train without a test."
        )
    if dataset.parts:
        return _split_each(dataset, by, fold, folds, seed)
    folds = fold_count(dataset, by, folds)
    if folds < 2:
        raise InputError(f"A split needs at least 2 folds, not {folds}.")
    if not 0 <= fold < folds:
        raise InputError(f"There is no fold {fold}: the {folds} folds are 0 to {folds - 1}.")
    is_test = _test_folds(dataset, by, folds, seed) == fold
    return rows[~is_test], rows[is_test]


def fold_count(dataset: Dataset, by: Unit, folds: int) -> int:
    """Return the number of folds. A source's standard ones replace the default, and no other."""
    if by == "patient" and folds == FOLDS and dataset.validation_fold is not None:
        return dataset.validation_fold + 1
    return folds


def _split_each(dataset: Dataset, by: Unit, fold: int, folds: int, seed: int) -> tuple[Ints, Ints]:
    """Split each source as it would be by itself. One that is too small, or weak, only trains."""
    is_test = np.zeros(len(dataset.windows), bool)
    for rows, source in each_source(dataset):
        if source.weak:
            continue
        with contextlib.suppress(_TooSmall):
            is_test[rows[split_dataset(source, by=by, fold=fold, folds=folds, seed=seed)[1]]] = True
    if not is_test.any():
        raise InputError(
            f"{dataset.name}: no source has the {folds} {by}s that {folds} folds need. "
            "Use more data, or --fold none to train without a test."
        )
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def hold_out(
    windows: Windows, rows: Ints, *, by: Unit, share: float, seed: int
) -> tuple[Ints, Ints]:
    """Divide `rows` into training and validation, giving `share` of the patients or windows away.

    Validation gets every class that it can, but never the last patient or window of one.
    """
    if not 0 <= share < 1:
        raise InputError(f"The validation share must be at least 0 and below 1, not {share}.")
    if share == 0:
        return rows, rows[:0]
    candidates = windows[rows]
    groups = _groups(candidates, by)
    has_class = _class_counts(groups, candidates.labels) > 0
    holders = has_class.sum(axis=0)
    wanted = max(1, round(share * len(has_class)))
    taken: list[int] = []
    for group in _stratified_order(has_class, np.random.default_rng(seed)):
        if len(taken) < wanted and (holders[has_class[group]] > 1).all():
            holders -= has_class[group]
            taken.append(group)
    if not taken:
        raise InputError(
            f"No {by} can be spared for validation: each is the only one with some class. "
            "Add data, or train without validation."
        )
    is_held = np.isin(groups, taken)
    return rows[~is_held], rows[is_held]


def set_aside(
    dataset: Dataset, rows: Ints, *, by: Unit, folds: int, share: float, seed: int
) -> tuple[Ints, Ints]:
    """Divide the training `rows` into those that train and those that validate, source by source.

    A source with standard folds gives its validation fold, or the last one before that which is
    among `rows`. Any other gives `share`, as in `hold_out`; of several, only those that can.
    """
    held, refusal = [rows[:0]], None
    for own, source in each_source(dataset):
        mine = np.flatnonzero(np.isin(own, rows))
        fixed = _standard_folds(source, by, fold_count(source, by, folds))
        if source.weak:
            refusal = refusal or InputError(
                f"{source.name}: has only weak labels, which cannot validate a model. "
                "Add annotated records, or train without validation."
            )
        elif fixed is not None and len(np.unique(fixed[mine])) > 1:
            held.append(own[mine[fixed[mine] == fixed[mine].max()]])
        elif len(mine):
            try:
                held.append(own[hold_out(source.windows, mine, by=by, share=share, seed=seed)[1]])
            except InputError as error:
                refusal = error
    validation = np.concatenate(held)
    if refusal and not len(validation):
        raise refusal
    return np.setdiff1d(rows, validation), validation


def _standard_folds(dataset: Dataset, by: Unit, folds: int) -> Ints | None:
    """Return each window's standard fold, if those apply and the test fold has any."""
    if by != "patient" or dataset.validation_fold != folds - 1:
        return None
    fixed = np.array([dataset.folds.get(patient, -1) for patient in dataset.windows.patients])
    return fixed if {dataset.test_fold} < set(fixed) else None


def _test_folds(dataset: Dataset, by: Unit, folds: int, seed: int) -> Ints:
    """Return the fold in which each window is tested."""
    windows = dataset.windows
    if by == "patient":
        fixed = np.array([dataset.folds.get(patient, -1) for patient in windows.patients])
        # Part of a database may leave one of its fixed folds empty.
        if set(fixed) == set(dataset.folds.values()) == set(range(folds)):
            return fixed
    if (standard := _standard_folds(dataset, by, folds)) is not None:
        return standard
    groups = _groups(windows, by)
    counts = _class_counts(groups, windows.labels)
    if len(counts) < folds:
        way_out = "--split window" if by == "patient" else "more data"
        raise _TooSmall(
            f"{dataset.name}: {folds} folds need at least {folds} {by}s, and it has {len(counts)}. "
            f"Use {way_out}, or --fold none to train without a test."
        )
    # Spread both the windows of each class and the groups that have any.
    loads = np.hstack([counts / counts.sum(axis=0), (counts > 0) / (counts > 0).sum(axis=0)])
    if by == "patient":
        order = np.argsort(-loads.max(axis=1), kind="stable")
    else:
        order = np.random.default_rng(seed).permutation(len(loads))
    return _deal(loads, order, folds)[groups]


def _groups(windows: Windows, by: Unit) -> Ints:
    """Number the sets of windows that must stay together: a patient's, or exact duplicates."""
    if by == "patient":
        return np.unique(windows.patients, return_inverse=True)[1]
    if by != "window":
        raise InputError(f"Cannot split by '{by}'. {suggest(by, ['patient', 'window'])}")
    numbers: dict[bytes, int] = {}
    batches = (windows.signals[start : start + _BATCH] for start in range(0, len(windows), _BATCH))
    digests = (hashlib.sha256(signal.tobytes()).digest() for batch in batches for signal in batch)
    return np.array([numbers.setdefault(digest, len(numbers)) for digest in digests])


def _class_counts(groups: Ints, labels: Ints) -> Ints:
    """Return how many windows each group (row) has of each class that occurs (column)."""
    has_class = presence(labels)
    if not has_class.any(axis=1).all():  # having no class is a class to be spread as well
        has_class = np.column_stack([has_class, ~has_class.any(axis=1)])
    counts = np.zeros((groups.max() + 1, has_class.shape[1]), np.int32)
    rows, columns = np.nonzero(has_class)
    np.add.at(counts, (groups[rows], columns), 1)
    return counts


def _deal(loads: Floats, order: Ints, folds: int) -> Ints:
    """Give each group in turn to the fold that has least of what it brings, then to the smallest.

    Unlike scikit-learn's `StratifiedGroupKFold`, it leaves no fold empty and accepts rare classes.
    """
    totals, sizes = np.zeros((folds, loads.shape[1])), np.zeros(folds, int)
    dealt = np.empty(len(loads), int)
    for group in order:
        overlap = (totals * loads[group]).sum(axis=1).round(12)
        dealt[group] = fold = np.lexsort((sizes, overlap))[0]
        totals[fold] += loads[group]
        sizes[fold] += 1
    return dealt


def _stratified_order(has_class: NDArray[np.bool_], rng: np.random.Generator) -> Ints:
    """Shuffle the groups so that the first few cover the classes and any more keep their mix."""
    rarest = np.where(has_class, has_class.sum(axis=0), np.inf).argmin(axis=1)
    position = np.empty(len(rarest))
    for label in np.unique(rarest):
        members = np.flatnonzero(rarest == label)
        position[members] = rng.permutation(len(members)) / len(members)
    return np.lexsort((rng.random(len(position)), position))
