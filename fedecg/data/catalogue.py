"""Cleaning every lead of a coded source into a file of strips, and the list of what lies where.

None of it depends on the task, so all tasks share one prepared copy.

Every lead is kept in half precision, 31 kB for a window of twelve, and read a batch at a time.
"""

import hashlib
import json
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import FLAT_S, find_fault
from fedecg.data.readers.limits import hearing
from fedecg.data.store import SAMPLE
from fedecg.data.traits import TraitColumns
from fedecg.data.windows import Traits
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.filters import WINDOW_S, Filters, clean_windows, in_millivolts
from fedecg.signal.gaps import fill_gaps

Say = Callable[[str], None]
T = TypeVar("T")
Write = Callable[[bytes], None]

_BATCH_SAMPLES = 500_000
_SHORTEST_S = 9.5  # a cart's "ten seconds" may lack a few samples
_LARGEST_MV = 1000
_FIRST_NEWS_S, _NEWS_S = 0.5, 5.0


@dataclass
class Summary:
    """The part of a catalogue that does not grow with the number of windows.

    `lead_sets` and `code_sets` hold each combination that occurs. `rates` counts recordings by
    their rate in Hz, `rescaled` the windows whose unit was not millivolts, and `warned`
    the recordings that were read with a warning.
    """

    lead_sets: list[list[str]] = field(default_factory=list)
    code_sets: list[list[str]] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    rates: dict[str, int] = field(default_factory=dict)
    rescaled: int = 0
    warned: int = 0
    first_warning: str = ""
    digest: str = ""


class Catalogue(NamedTuple):
    """`names`, `patients`, `folds` and `traits` have a row for each readable recording.

    The other arrays have one for each window: the numbers of its recording, lead set and code set,
    and its start. Its strips follow those of the window before, in the order of its lead set.
    """

    summary: Summary
    traits: Traits
    names: Strings
    patients: Strings
    folds: Ints
    recording: Ints
    lead_set: Ints
    code_set: Ints
    starts_s: Floats

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the catalogue as arrays, for `np.savez`."""
        head = json.dumps([vars(self.summary), list(self.traits)])
        traits = {f"trait_{number}": values for number, values in enumerate(self.traits.values())}
        return (
            dict(zip(self._fields[2:], self[2:], strict=True)) | traits | {"head": np.array(head)}
        )

    @classmethod
    def from_arrays(cls, arrays: np.lib.npyio.NpzFile) -> "Catalogue":
        summary, names = json.loads(arrays["head"].item())
        traits = {name: arrays[f"trait_{number}"] for number, name in enumerate(names)}
        return cls(Summary(**summary), traits, *(arrays[name] for name in cls._fields[2:]))


def write_strips(source: CodedSource, filters: Filters, write: Write, say: Say) -> Catalogue:
    """Clean the source and `write` it. An unreadable recording is listed and passed over."""
    writer = _Writer(write, filters)
    for recording in with_news(source.recordings(), f"Preparing {source.name}", source.count, say):
        writer.add(recording)
    return writer.finish()


def with_news(recordings: Iterable[T], doing: str, count: int | None, say: Say) -> Iterator[T]:
    """Yield the recordings, and now and then say how far the work on them has got."""
    started = time.monotonic()
    due = started + _FIRST_NEWS_S
    for done, recording in enumerate(recordings, 1):
        yield recording
        if (now := time.monotonic()) >= due:
            due, news = now + _NEWS_S, f"{doing}: {done:,}"
            if count is None:
                say(f"{news} recordings")
            elif done < count:
                left_s = (now - started) * (count - done) / done
                say(f"{news} of {count:,} recordings, about {left_s:.0f} s left")


class _Writer:
    """Cleans windows in batches of one rate, since designing filters costs more than using them."""

    def __init__(self, write: Write, filters: Filters) -> None:
        self._write, self._filters, self._digest = write, filters, hashlib.sha256()
        self._summary = Summary(left_out=Counter(), rates=Counter())
        self._names: list[str] = []
        self._patients: list[str] = []
        self._folds, self._traits = array("i"), TraitColumns()
        self._numbers, self._starts_s = array("i"), array("d")
        self._lead_sets: dict[tuple[str, ...], int] = {}
        self._code_sets: dict[tuple[str, ...], int] = {}
        self._batch: list[tuple[Floats, bool]] = []
        self._batch_samples, self._batch_fs_hz = 0, 0.0

    def add(self, recording: CodedRecording) -> None:
        try:
            with hearing() as heard:
                excerpts = list(recording.read())
        except (InputError, OSError) as error:
            self._summary.unreadable[recording.name] = str(error)
            return
        if heard:
            self._summary.warned += 1
            self._summary.first_warning = self._summary.first_warning or heard[0]
        for excerpt in excerpts:
            self._cut(excerpt)
        for fs_hz in {excerpt.leads.fs_hz for excerpt in excerpts}:
            self._summary.rates[f"{fs_hz:g}"] += 1
        if not excerpts:
            self._summary.left_out["too short"] += 1
        self._names.append(recording.name)
        self._patients.append(recording.patient)
        self._folds.append(recording.fold)
        self._traits.append(recording.traits)

    def _cut(self, excerpt: CodedExcerpt) -> None:
        leads, fs_hz = excerpt.leads, excerpt.leads.fs_hz
        if leads.seconds < _SHORTEST_S:
            self._summary.left_out["too short"] += 1
            return
        size, samples = round(WINDOW_S * fs_hz), round(leads.seconds * fs_hz)
        codes = self._code_sets.setdefault(tuple(sorted(set(excerpt.codes))), len(self._code_sets))
        for start in range(0, max(samples - size, 0) + 1, size):
            window = np.array([lead[start : start + size] for lead in leads.signals.values()])
            if samples < size:
                window = np.pad(window, ((0, 0), (0, size - samples)), "edge")
            faults = mend(window, fs_hz)
            if all(faults):
                self._summary.left_out[str(faults[0])] += 1
                continue
            sound = [fault is None for fault in faults]
            names = tuple(name for name, kept in zip(leads.signals, sound, strict=True) if kept)
            lead_set = self._lead_sets.setdefault(names, len(self._lead_sets))
            self._numbers.extend((len(self._names), lead_set, codes))
            self._starts_s.append(excerpt.start_s + start / fs_hz)
            if fs_hz != self._batch_fs_hz or self._batch_samples > _BATCH_SAMPLES:
                self._flush()
            self._batch.append((window[sound], leads.calibrated))
            self._batch_samples, self._batch_fs_hz = self._batch_samples + window.size, fs_hz

    def _flush(self) -> None:
        if self._batch:
            raw = np.concatenate([window for window, _ in self._batch])
            cleaned = clean_windows(raw, self._batch_fs_hz, self._filters)
            ends = np.cumsum([len(window) for window, _ in self._batch])
            for window, (_, calibrated) in zip(np.split(cleaned, ends), self._batch, strict=False):
                window_mv = in_millivolts(window, calibrated=calibrated)
                self._summary.rescaled += window_mv is not window
                content = window_mv.clip(-_LARGEST_MV, _LARGEST_MV).astype(SAMPLE).tobytes()
                self._digest.update(content)
                self._write(content)
        self._batch, self._batch_samples = [], 0

    def finish(self) -> Catalogue:
        self._flush()
        self._summary.lead_sets = list(map(list, self._lead_sets))
        self._summary.code_sets = list(map(list, self._code_sets))
        self._summary.digest = self._digest.hexdigest()
        recording, lead_set, code_set = np.array(self._numbers, np.int32).reshape(-1, 3).T
        return Catalogue(
            self._summary,
            self._traits.arrays(),
            np.array(self._names, str),
            np.array(self._patients, str),
            np.array(self._folds, np.int32),
            recording,
            lead_set,
            code_set,
            np.array(self._starts_s),
        )


def mend(window: Floats, fs_hz: float) -> list[str | None]:
    """Bridge short dropouts in place, and return what is still wrong with each lead."""
    faults: list[str | None] = [None] * len(window)
    is_broken = ~np.isfinite(window).all(axis=1)
    may_be_flat = (window[:, 1:] == window[:, :-1]).sum(axis=1) >= FLAT_S * fs_hz
    for lead in np.flatnonzero(is_broken | may_be_flat):
        window[lead] = fill_gaps(window[lead], fs_hz)
        faults[lead] = find_fault(window[lead], fs_hz)
    return faults
