"""Beats and unreadable spans of a signal that is still arriving.

The detector and the quality check of `classify` take a look at the last half minute, about once a
beat. Each look sets the sample at which the next is due, so the answers depend on the samples alone
and not on how they were divided or when they came.

A beat is labelled when it is 1.2 s old, by the default detector whatever the model's task. One that
is recognised only after 1.4 s is left out, not reported late. If the source stalls, its last beats
wait for it. Noise is reported once it has lasted 3 s, and in its first second it can pass for a
beat, often a ventricular one. Asystole turns unreadable after about 10 s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedecg.errors import InputError
from fedecg.inference.classification import UNCERTAIN, UNREADABLE
from fedecg.inference.doubt import NOISY
from fedecg.inference.glitches import without_glitches
from fedecg.inference.noise import without_signal
from fedecg.monitor.events import READABLE, BeatEvent, Event, SignalEvent, Verdict
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.cuts import PAST_S
from fedecg.signal.quality import find_unreadable

MAX_FS_HZ = 5000

_KEPT_S = PAST_S + 3
_LOOK_BACK_S = 30
_HINDSIGHT_S = 10  # each look revises this much of the beats that are a later beat's context
_ENOUGH_FOR_GLITCHES_S = 6
# The age of a beat when it is labelled. A model needs the second that follows it, and what is left
# of 1.5 s is for the computer.
_YOUNGEST_S, _USUAL_S, _OLDEST_S = 1.05, 1.2, 1.4
_EDGE_S = 0.15  # a beat this near the last sample may not show yet
_SAME_BEAT_S = 0.16  # two looks may mark one complex at its R and at its S
_CLEAR_S = 0.5  # of readable signal on each side of a beat, or it gets no class
_LASTING_S = 3  # briefer noise often proves readable in hindsight, as do a stream's first beats
_RATE_S = 10
_OVERLOAD = 1e15


@dataclass(frozen=True)
class Recent:
    """The latest samples, of which the first is number `start` of the stream.

    `beats` index into `signal`. Since `readable_from`, which may be negative, all was readable.
    """

    signal: Floats
    fs_hz: float
    start: int
    beats: Ints
    readable_from: int


Labeller = Callable[[Recent, int], Verdict]  # labels one of its beats
_Span = tuple[int, int]  # in samples of the stream


class Stream:
    """Turns samples into events, in order of time, and keeps only the last minute."""

    def __init__(self, fs_hz: float, label: Labeller) -> None:
        if fs_hz > MAX_FS_HZ:
            raise InputError(
                f"{fs_hz:g} Hz is over the monitor's limit of {MAX_FS_HZ:,} Hz. Resample the ECG."
            )
        self.fs_hz = fs_hz
        # One tuple, never changed in place, so that the page's thread can read it without a lock.
        self.latest: tuple[int, Floats] = (0, np.empty(0))
        self._label = label
        self._beats: Ints = np.empty(0, np.int64)
        self._due = self._samples(_USUAL_S)
        self._settled = 0  # everything before this sample has been reported
        self._next_beat_from = 0
        self._readable_from: int | None = 0

    def push(self, samples: Floats) -> list[Event]:
        """Take the next samples, with NaN for missing ones, and return what is now known."""
        samples = np.where(np.abs(samples) < _OVERLOAD, samples, np.nan)
        events: list[Event] = []
        while len(samples):
            count, signal = self.latest
            taken, samples = samples[: self._due - count], samples[self._due - count :]
            count += len(taken)
            self.latest = count, np.append(signal, taken)[-self._samples(_KEPT_S) :]
            if count == self._due:
                events += self._look(count - self._samples(_YOUNGEST_S))
        return events

    def finish(self) -> list[Event]:
        """Return the last events, once the signal has ended."""
        count, _ = self.latest
        return self._look(count) if count > self._settled else []

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.fs_hz)

    def _seconds(self, sample: int) -> float:
        return round(sample / self.fs_hz, 5)

    def _look(self, until: int) -> list[Event]:
        """Report up to the sample `until`, and set when to look again."""
        now, signal = self.latest
        if len(signal) > self._samples(_ENOUGH_FOR_GLITCHES_S):
            signal = without_glitches(signal, self.fs_hz)
        recent = signal[-self._samples(_LOOK_BACK_S) :]
        origin = now - len(recent)
        found = detect_beats(recent, self.fs_hz)
        spans = [
            (origin + self._samples(start_s), origin + self._samples(end_s))
            for start_s, end_s in find_unreadable(recent, self.fs_hz, found)
        ]
        self._revise_beats(origin + found)
        oldest = max(self._next_beat_from, now - self._samples(_OLDEST_S))
        ripe = self._beats[(self._beats >= oldest) & (self._beats < until)].tolist()

        changes = self._changes([span for span in spans if self._is_firm(span, signal)], until)
        events: list[Event] = []
        for sample in sorted({*ripe, *changes}):
            if sample in changes:
                self._readable_from = sample if changes[sample] == READABLE else None
                self._next_beat_from = max(self._next_beat_from, sample)
                events.append(
                    SignalEvent(self._seconds(sample), changes[sample], self._seconds(now))
                )
            if sample in ripe and self._readable_from is not None:
                self._next_beat_from = sample + self._samples(_SAME_BEAT_S)
                events.append(self._report(sample, signal, spans, self._readable_from))

        young = self._beats[self._beats >= until].tolist()
        self._settled = until
        self._due = min([*young, now - self._samples(_EDGE_S)]) + self._samples(_USUAL_S)
        return events

    def _revise_beats(self, found: Ints) -> None:
        now, signal = self.latest
        seam, slack = now - self._samples(_HINDSIGHT_S), self._samples(_SAME_BEAT_S)
        kept = self._beats[(self._beats >= now - len(signal)) & (self._beats < seam)]
        self._beats = np.append(kept, found[found > max([seam - slack, *(kept[-1:] + slack)])])

    def _is_firm(self, span: _Span, signal: Floats) -> bool:
        """Return whether a span is reported, or only makes its beats uncertain."""
        first, last = span
        samples = signal[first - self.latest[0] :][: last - first]
        return (
            last - first >= self._samples(_LASTING_S)
            or (self._readable_from is None and first <= self._settled)
            or bool(np.isnan(samples).any())
            or bool(without_signal(samples, self.fs_hz, [(0, len(samples) / self.fs_hz)]))
        )

    def _changes(self, spans: list[_Span], until: int) -> dict[int, str]:
        """Return the samples, of those now being settled, at which readability changes."""
        changes, was_readable = {}, self._readable_from is not None
        edges = [edge for span in spans for edge in span if self._settled < edge < until]
        for sample in (self._settled, *edges):
            readable = not any(start <= sample < end for start, end in spans)
            if readable != was_readable:
                changes[sample] = READABLE if readable else UNREADABLE
            was_readable = readable
        return changes

    def _report(
        self, beat: int, signal: Floats, spans: list[_Span], readable_from: int
    ) -> BeatEvent:
        now, clear = self.latest[0], self._samples(_CLEAR_S)
        start = now - len(signal)
        if any(first < beat + clear and beat - clear < last for first, last in spans):
            verdict = Verdict(UNCERTAIN, reason=NOISY)
        else:
            view = Recent(signal, self.fs_hz, start, self._beats - start, readable_from - start)
            verdict = self._label(view, beat - start)
        noise_ends = (last for first, last in spans if first <= beat)
        since = max(readable_from, beat - self._samples(_RATE_S), *noise_ends)
        run = self._beats[(self._beats >= since) & (self._beats <= beat)].tolist()
        rate = round(60 * self.fs_hz * (len(run) - 1) / (beat - run[0]), 1) if run[2:] else None
        return BeatEvent(self._seconds(beat), *verdict, rate, self._seconds(now))
