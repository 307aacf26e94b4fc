"""A user's own data: arrays in memory, a torch Dataset, or anything else that gives recordings."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import Excerpt, Source
from fedecg.data.labelling import find_leads
from fedecg.data.labels import match_label
from fedecg.data.recording import Leads
from fedecg.data.sources.own_values import as_codes, as_leads
from fedecg.data.tasks import Task
from fedecg.data.tasks.kinds import split_names
from fedecg.data.traits import tidy_traits
from fedecg.data.windows import TraitValues
from fedecg.errors import InputError

_ITEM = "(signal, fs_hz, label, patient)"
_CONTRACT = f"The function must take no arguments and yield {_ITEM}."


class UnfitLabel(InputError):
    """A recording is sound, but its label is none of this task's."""


class Indexed(Protocol):
    """What a torch Dataset is."""

    def __getitem__(self, index: int, /) -> Any: ...


Items = Iterable[Sequence[Any]] | Indexed


class Recordings:
    """Labelled ECG in memory, to be given as `data`.

    >>> signals = np.zeros((3, 2, 5000))
    >>> ward = Recordings(signals, 500, ["AFIB", "NSR", "NSR"], [7, 7, 8], leads=["I", "II"])

    Each recording is cut into 10 s windows, which all get its label.

    Args:
        signals: Millivolts, NaN where missing: an array (n, samples) or (n, leads, samples), or a
            list of recordings that may differ in length. One given as a dict from the lead's name
            to its samples may have leads of its own.
        fs_hz: The sampling rate, or one for each recording.
        labels: For each recording, the name or number of one of the task's classes. In a
            multilabel task, a list of names, or a row with a value for each class: 1 present,
            0 absent, -1 or NaN unknown.
        patients: An id for each recording. Without them each counts as a patient, which flatters
            the test score if one person has several.
        leads: The names of the leads. Without them, they are the task's or the standard twelve.
        traits: Other columns, with a value for each recording, by which clients can be formed and
            scores broken down: `site`, `device`, `sex`, `age`, and any of your own.
        name: What results call this data.
    """

    def __init__(
        self,
        signals: ArrayLike | Sequence[ArrayLike | Mapping[str, ArrayLike]],
        fs_hz: float | ArrayLike,
        labels: ArrayLike | Sequence[Iterable[str]],
        patients: ArrayLike | None = None,
        *,
        leads: Sequence[str] | None = None,
        traits: Mapping[str, ArrayLike] | None = None,
        name: str = "recordings",
    ) -> None:
        rows = _column("signals", signals)
        count = len(rows)
        columns = (
            rows,
            _column("fs_hz", [fs_hz] * count if np.ndim(fs_hz) == 0 else fs_hz, count),
            _column("labels", labels, count),
            range(count) if patients is None else _column("patients", patients, count),
        )
        known = {
            key: _column(f"traits[{key!r}]", v, count) for key, v in dict(traits or {}).items()
        }
        self._items: Items | Callable[[], Items] = _Columns(columns, known)
        self.name, self.leads = name, None if leads is None else split_names(leads)

    @classmethod
    def of(
        cls,
        items: Items | Callable[[], Items],
        *,
        leads: Sequence[str] | None = None,
        name: str = "recordings",
    ) -> "Recordings":
        """Return the recordings of a torch Dataset, an iterable, or a function that gives either.

        Each item is `(signal, fs_hz, label, patient)`, and may end with a dict of traits. They are
        read one at a time, so they need not all fit into memory.
        """
        recordings = cls([], 0, [], leads=leads, name=name)
        recordings._items = items
        return recordings


@dataclass(frozen=True)
class _Columns:
    columns: tuple[Sequence[Any], ...]
    traits: dict[str, Sequence[Any]]

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, row: int) -> tuple[object, ...]:
        traits = {name: values[row] for name, values in self.traits.items()}
        return *(column[row] for column in self.columns), traits


def _column(what: str, values: Any, count: int | None = None) -> Sequence[Any]:
    if isinstance(values, str | Mapping) or getattr(values, "ndim", 1) == 0 or not _has_len(values):
        raise InputError(f"Recordings: {what} must be a list or an array, with a row a recording.")
    if count is not None and len(values) != count:
        raise InputError(f"Recordings: there are {count:,} signals, but {len(values):,} {what}.")
    return values.to_numpy() if hasattr(values, "iloc") else values  # pandas indexes by label


def _has_len(values: object) -> bool:
    return hasattr(values, "__len__") and hasattr(values, "__getitem__")


Data = str | os.PathLike[str] | Recordings | Items | Callable[[], Items | Recordings]


def as_recordings(data: Any, name: str = "") -> Recordings:
    """Return whatever the user gave or named as `Recordings`, calling it if it is a function."""
    name = name or getattr(data, "__name__", "") or type(data).__name__
    if isinstance(data, Recordings):
        return Recordings.of(_called(data._items, data.name), leads=data.leads, name=data.name)
    items = _called(data, name)
    if isinstance(items, Recordings):
        return as_recordings(items)
    return Recordings.of(items, name="recordings" if name in ("list", "tuple") else name)


def _called(data: Any, name: str) -> Any:
    # Exceptions in the user's own code pass through, since their traceback is what helps.
    is_function = callable(data) and (isinstance(data, type) or not _has_len(data))
    if is_function:
        try:
            inspect.signature(data).bind()
        except TypeError as error:
            raise InputError(f"{name}: {error}. {_CONTRACT}") from error
        data = data()
    is_data = isinstance(data, Iterable | Recordings) or _has_len(data)
    if not is_data or isinstance(data, str | Mapping | np.ndarray):
        kind = type(data).__name__
        if is_function:
            raise InputError(f"{name} returned {kind}. {_CONTRACT}")
        raise InputError(
            f"{kind} is no data set. Give fedecg.Recordings(signals, fs_hz, labels, patients), "
            f"or a Dataset, list or function that gives {_ITEM}."
        )
    return data


@dataclass(frozen=True)
class _Checked:
    name: str
    leads: Leads
    codes: tuple[str, ...]
    patient: str
    traits: TraitValues


def _checked(recordings: Recordings, task: Task) -> Iterator[_Checked]:
    items: Any = recordings._items
    rows = items if isinstance(items, Iterable) else (items[row] for row in range(len(items)))
    for number, item in enumerate(rows, start=1):
        refusal: type[InputError] = InputError
        try:
            signal, fs_hz, label, patient, traits = _parts(item)
            leads = as_leads(signal, fs_hz, recordings.leads, task)
            refusal = UnfitLabel
            checked = _Checked(f"example {number}", leads, as_codes(label, task), patient, traits)
        except InputError as error:
            raise refusal(f"{recordings.name}, example {number}: {error}") from error
        yield checked


def _parts(item: Any) -> tuple[object, object, object, str, TraitValues]:
    try:
        signal, fs_hz, label, patient, *rest = item
        (traits,) = rest or [{}]
        tidy = tidy_traits(dict(traits))
    except (TypeError, ValueError) as error:
        raise InputError(f"{error}. Give {_ITEM}, and then perhaps a dict of traits.") from error
    patient = patient.item() if getattr(patient, "shape", None) == () else patient
    if patient is None or patient != patient:
        raise InputError(
            f"the patient is {patient}. Give an id, or the recording's name if none is known."
        )
    return signal, fs_hz, label, str(patient), tidy


def describe(recordings: Recordings, task: Task) -> Source:
    """Describe one lead of each recording. It is never cached, as nothing tells when it changes."""

    def excerpts() -> Iterator[Excerpt]:
        for each in _checked(recordings, task):
            signals = each.leads.signals
            signal = list(signals.values())[find_leads(list(signals), ())[0]]
            label, fs_hz = match_label(each.codes[0]), each.leads.fs_hz
            yield Excerpt(signal, fs_hz, label, each.patient, each.name, traits=each.traits)

    return Source(recordings.name, excerpts)


def describe_coded(recordings: Recordings, task: Task) -> CodedSource:
    """Describe every lead of each recording."""

    def coded(each: _Checked) -> CodedRecording:
        excerpts = [CodedExcerpt(each.leads, each.codes)]
        return CodedRecording(each.name, each.patient, lambda: excerpts, each.traits)

    items: Any = recordings._items
    count = len(items) if _has_len(items) else None
    return CodedSource(
        recordings.name, "data in memory", lambda: map(coded, _checked(recordings, task)), count
    )
