"""Labelled windows: what every data set becomes before training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fedecg.data.store import Rows, StoredSignals
from fedecg.signal.arrays import Floats, Ints, Strings

if TYPE_CHECKING:
    from fedecg.data.tasks import Task

RHYTHM_CLASSES = ("NSR", "AFIB", "PVC", "LBBB")
FALSE_BEAT = -1  # the label of a detection that is no beat
PRESENT, ABSENT, UNKNOWN = 1, 0, -1  # what a label matrix says of a class

Signals = Floats | StoredSignals
Traits = Mapping[str, NDArray[Any]]
TraitValues = Mapping[str, str | float]  # those of one recording
NO_TRAITS: TraitValues = MappingProxyType({})


@dataclass(frozen=True)
class Windows:
    """Cleaned 10 s windows, or the beats of a beat task. Row i of every array describes example i.

    - `signals` is (n, samples), or (n, leads, samples) if the task names leads: millivolts at
      128 Hz, and zeros for a lead that the recording lacks. They may lie on disk, so take a batch
      at a time, as `signals[rows]`.
    - `labels` are class numbers or, if the task is multilabel, (n, classes) with 1 for present,
      0 for absent and -1 for unknown.
    - `traits` holds what else is known: `site`, `device`, `source`, `sex` (`female` or `male`),
      `age` in years, and any of the user's. An unknown value is an empty string, or NaN.

    `windows[rows]` gives those rows, and reads no signal from disk.
    """

    signals: Signals
    labels: Ints
    patients: Strings
    recordings: Strings
    starts_s: Floats
    traits: Traits = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Rows) -> "Windows":
        signals = self.signals
        return Windows(
            signals.select(rows) if isinstance(signals, StoredSignals) else signals[rows],
            self.labels[rows],
            self.patients[rows],
            self.recordings[rows],
            self.starts_s[rows],
            {name: values[rows] for name, values in self.traits.items()},
        )

    def with_trait(self, name: str, values: NDArray[Any]) -> "Windows":
        """Return the same windows with one more trait, or other values of one."""
        return replace(self, traits={**self.traits, name: values})

    @classmethod
    def concatenate(cls, parts: Sequence["Windows"]) -> "Windows":
        """Return the examples of all parts. A trait that a part lacks is unknown there."""
        stored = [part.signals for part in parts if isinstance(part.signals, StoredSignals)]
        names = dict.fromkeys(name for part in parts for name in part.traits)
        return cls(
            StoredSignals.concatenate(stored)
            if len(stored) == len(parts)
            else np.concatenate([part.signals[:] for part in parts]),
            np.concatenate([part.labels for part in parts]),
            np.concatenate([part.patients for part in parts]),
            np.concatenate([part.recordings for part in parts]),
            np.concatenate([part.starts_s for part in parts]),
            {name: _joined_trait(name, parts) for name in names},
        )


def _joined_trait(name: str, parts: Sequence[Windows]) -> NDArray[Any]:
    is_text = any(part.traits[name].dtype.kind == "U" for part in parts if name in part.traits)
    columns = (
        part.traits.get(name, np.full(len(part), "" if is_text else np.nan)) for part in parts
    )
    return np.concatenate([column.astype(str) if is_text else column for column in columns])


def hash_windows(*parts: Windows) -> str:
    """Return a hash of the signals and labels. It reads nothing from disk."""
    digest = sha256()
    for windows in parts:
        signals = windows.signals
        content = signals.fingerprint() if isinstance(signals, StoredSignals) else signals.tobytes()
        digest.update(content + windows.labels.tobytes())
    return digest.hexdigest()


def fingerprint_of(task: "Task", *parts: Windows) -> str:
    """Return the hash by which a resumed run knows its data, and the version of the task's rows."""
    return hash_windows(*parts) + (f"/{task.version}" if task.version > 1 else "")


def class_counts(windows: Windows, classes: Sequence[str]) -> dict[str, int]:
    """Return how many examples have each class."""
    labels = windows.labels
    return {
        name: int(np.sum(labels[:, number] == PRESENT if labels.ndim == 2 else labels == number))
        for number, name in enumerate(classes)
    }


def presence(labels: Ints) -> NDArray[np.bool_]:
    """Return which classes (columns) each example has, for the classes that occur at all."""
    has_class = labels == PRESENT if labels.ndim == 2 else labels[:, None] == np.unique(labels)
    return has_class[:, has_class.any(axis=0)]


@dataclass(frozen=True)
class Dataset:
    """The windows of one source or several, with what is needed to split and show them.

    `name` is how outputs refer to the source. `labels` index into `classes`. `folds` maps each
    patient to a test fold where the source has fixed ones, and `test_fold` and `validation_fold`
    are those that its standard names. `same_person` maps a patient to another who is in truth the
    same, where a standard split keeps them apart. `raw_examples` maps a few rows, the first of each
    class, to their unfiltered samples at the source's own rate. `left_out` counts the source's
    other windows by the reason why they are not here, and `unreadable` maps the name of each
    recording that could not be read to the reason. `notes` are sentences on how the source was
    understood. `unmatched` never trains, and is scored with the test set: false detections, and
    missed beats, whose signals are NaN. `parts` describe each source, without its windows, if
    there are several. A `weak` source has labels made by rule, which train and are never scored.
    """

    name: str
    classes: tuple[str, ...]
    windows: Windows
    folds: dict[str, int] = field(default_factory=dict)
    raw_examples: dict[int, Floats] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    unmatched: Windows | None = None
    test_fold: int | None = None
    validation_fold: int | None = None
    same_person: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    parts: tuple["Dataset", ...] = ()
    weak: bool = False
