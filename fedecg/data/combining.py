"""Several sources as one data set, in which each keeps its own patients and folds."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fedecg.data.windows import Dataset, Windows, hash_windows
from fedecg.errors import InputError
from fedecg.signal.arrays import Ints


def combine(datasets: Sequence[Dataset]) -> Dataset:
    """Return the windows of all sources, with the trait `source`.

    Where there are several, the names of patients, recordings and sites start with the source's,
    since two hospitals may well both have a patient 1.
    """
    first, *others = datasets
    if not others:
        source = first.windows.traits.get("source", np.full(len(first.windows), first.name))
        return replace(first, windows=first.windows.with_trait("source", source))
    if len({hash_windows(dataset.windows) for dataset in datasets}) < len(datasets):
        raise InputError(
            "Two of the sources hold the same recordings, which would then be tested on after "
            "being trained on. Give each source once."
        )
    parts = [_renamed(*pair) for pair in zip(datasets, _distinct_names(datasets), strict=True)]
    unmatched = [part.unmatched for part in parts if part.unmatched is not None]
    return Dataset(
        " + ".join(part.name for part in parts),
        first.classes,
        Windows.concatenate([part.windows for part in parts]),
        raw_examples=first.raw_examples,
        left_out=dict(sum((Counter(part.left_out) for part in parts), Counter())),
        unmatched=Windows.concatenate(unmatched) if unmatched else None,
        same_person={one: other for part in parts for one, other in part.same_person.items()},
        unreadable={name: why for part in parts for name, why in part.unreadable.items()},
        notes=tuple(note for part in parts for note in part.notes),
        parts=tuple(replace(part, windows=part.windows[np.arange(0)]) for part in parts),
    )


def each_source(dataset: Dataset) -> Iterator[tuple[Ints, Dataset]]:
    """Yield the rows of each source, and that source as a data set of its own."""
    if not dataset.parts:
        yield np.arange(len(dataset.windows)), dataset
    for part in dataset.parts:
        if len(rows := np.flatnonzero(dataset.windows.traits["source"] == part.name)):
            yield rows, replace(part, windows=dataset.windows[rows])


def scorable_rows(dataset: Dataset) -> Ints:
    """Return the rows whose labels are not weak."""
    sound = [rows for rows, source in each_source(dataset) if not source.weak]
    return np.concatenate([np.arange(0), *sound])


def _distinct_names(datasets: Sequence[Dataset]) -> list[str]:
    names: list[str] = []
    for dataset in datasets:
        name, count = dataset.name.rstrip("/"), 1
        while name in names:
            name = f"{dataset.name.rstrip('/')}-{(count := count + 1)}"
        names.append(name)
    return names


def _renamed(dataset: Dataset, name: str) -> Dataset:
    def renamed(windows: Windows) -> Windows:
        sites = windows.traits.get("site", np.full(len(windows), ""))
        traits = {
            "source": np.full(len(windows), name),
            "site": np.where(sites == "", name, f"{name}/" + sites),
        }
        return replace(
            windows,
            patients=f"{name}/" + windows.patients,
            recordings=f"{name}/" + windows.recordings,
            traits={**windows.traits, **traits},
        )

    return replace(
        dataset,
        name=name,
        windows=renamed(dataset.windows),
        unmatched=None if dataset.unmatched is None else renamed(dataset.unmatched),
        folds={f"{name}/{patient}": fold for patient, fold in dataset.folds.items()},
        same_person={f"{name}/{a}": f"{name}/{b}" for a, b in dataset.same_person.items()},
        unreadable={f"{name}/{key}": why for key, why in dataset.unreadable.items()},
    )
