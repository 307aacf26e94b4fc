"""Labelled signal as a source hands it over, and its preparation as clean windows."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedecg.data.tasks import RHYTHM, Task
from fedecg.data.traits import TraitColumns
from fedecg.data.windows import NO_TRAITS, Dataset, TraitValues, Windows
from fedecg.errors import InputError, listed
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S, Filters, clean_windows
from fedecg.signal.gaps import fill_gaps, find_runs

if TYPE_CHECKING:
    from fedecg.data.annotated import AnnotatedRecord

FLAT_S = 2.0
_BATCH_WINDOWS = 256


class NothingToTrainOn(InputError):
    """The source is sound, but has none of the task's classes."""


class Excerpt(NamedTuple):
    """A stretch of one lead with one label throughout: a class, or a reason to leave it out."""

    signal: Floats
    fs_hz: float
    label: str
    patient: str
    recording: str
    start_s: float = 0.0
    traits: TraitValues = NO_TRAITS


class Unreadable(NamedTuple):
    """A recording that a source passes over."""

    name: str
    why: str


class PatientRecord(NamedTuple):
    """A record whose beats are annotated. `other_lead` reads a second ECG lead, if it has one."""

    record: "AnnotatedRecord"
    name: str
    patient: str
    other_lead: Callable[[], Floats | None] = lambda: None


@dataclass(frozen=True)
class Source:
    """A data set that has been found and not yet read.

    An empty `name` stands for the folder's. `files` are all that `excerpts` depends on, and so
    decide when the cache is out of date. A source that lists none is never cached. Only one that
    has `records` can serve a beat task.
    """

    name: str
    excerpts: Callable[[], Iterable[Excerpt | Unreadable]]
    files: Sequence[Path] = ()
    folds: dict[str, int] = field(default_factory=dict)
    records: Callable[[], Iterable[PatientRecord]] | None = None


def nothing_to_train_on(
    name: str, task: Task, left_out: Counter[str], unreadable: dict[str, str], *notes: str
) -> NothingToTrainOn:
    """Return the refusal of a source that has no window left, with all the reasons."""
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
    parts = [f"{name}: nothing to train on{f' (left out, {reasons})' if reasons else ''}."]
    if unreadable:
        first = next(iter(unreadable.values()))
        parts.append(f"Recordings that cannot be read: {len(unreadable):,}. The first: {first}")
    wanted = f"Give it {WINDOW_S:g} s or more of unbroken ECG labelled as one of"
    return NothingToTrainOn(" ".join([*parts, *notes, f"{wanted} {listed(task.classes)}."]))


def prepare(source: Source, filters: Filters, task: Task = RHYTHM) -> Dataset:
    """Cut the source's excerpts into consecutive windows, and clean those that can train."""
    left_out: Counter[str] = Counter()
    unreadable: dict[str, str] = {}
    parts: list[Floats] = []
    rows: list[tuple[int, str, str, float]] = []
    traits = TraitColumns()
    firsts: dict[str, tuple[int, Floats]] = {}
    for batch in _batches(_usable_windows(source.excerpts(), task, left_out, unreadable)):
        signals = np.array([window.signal for window in batch])
        parts.append(clean_windows(signals, batch[0].fs_hz, filters))
        for window in batch:
            if window.label not in firsts:
                firsts[window.label] = len(rows), np.array(window.signal)
            label = task.classes.index(task.labels[window.label])
            rows.append((label, window.patient, window.recording, window.start_s))
            traits.append(window.traits)
    if not rows:
        raise nothing_to_train_on(source.name, task, left_out, unreadable)
    labels, patients, recordings, starts_s = map(np.array, zip(*rows, strict=True))
    windows = Windows(
        np.concatenate(parts), labels, patients, recordings, starts_s, traits.arrays()
    )
    raw_examples = dict(firsts.values())
    return Dataset(
        source.name,
        task.classes,
        windows,
        source.folds,
        raw_examples,
        dict(left_out),
        unreadable=unreadable,
    )


def _usable_windows(
    excerpts: Iterable[Excerpt | Unreadable],
    task: Task,
    left_out: Counter[str],
    unreadable: dict[str, str],
) -> Iterator[Excerpt]:
    for excerpt in excerpts:
        if isinstance(excerpt, Unreadable):
            unreadable[excerpt.name] = excerpt.why
            continue
        size = round(WINDOW_S * excerpt.fs_hz)
        if len(excerpt.signal) < size:
            left_out["too short"] += 1
        for start in range(0, len(excerpt.signal) - size + 1, size):
            if excerpt.label not in task.labels:
                left_out[excerpt.label] += 1
                continue
            signal = fill_gaps(excerpt.signal[start : start + size], excerpt.fs_hz)
            if fault := find_fault(signal, excerpt.fs_hz):
                left_out[fault] += 1
            else:
                start_s = excerpt.start_s + start / excerpt.fs_hz
                yield excerpt._replace(signal=signal, start_s=start_s)


def find_fault(signal: Floats, fs_hz: float) -> str | None:
    """Return why a lead of a window is of no use, if it is not."""
    if np.isnan(signal).any():
        return "gap"
    longest_still = np.diff(find_runs(np.diff(signal) == 0)).max(initial=0)
    return "flat" if longest_still >= FLAT_S * fs_hz else None


def _batches(windows: Iterable[Excerpt]) -> Iterator[list[Excerpt]]:
    """Group neighbours of the same rate, since designing filters costs more than running them."""
    for _, same_rate in itertools.groupby(windows, key=lambda window: window.fs_hz):
        while batch := list(itertools.islice(same_rate, _BATCH_WINDOWS)):
            yield batch
