"""Finding the spans of a recording that hold no usable ECG.

Gaps are read off the samples. Flat lines, saturation and noise are judged in cells of a quarter
second, against the size of the beats nearby, so no unit is needed.

- A gap is over 50 ms of missing samples. Shorter ones are bridged.
- A flat line has no change for 1.25 s, or under 1% of a beat's size for 2.25 s. In coarse counts
  only the second rule applies.
- Saturation is 40% of 1.25 s on the local maximum or minimum. Clipped R peaks stay readable.
- Noise is about 3 s or more of evidence against an ECG, and so are 10 s with no beat.

A detection is evidence for an ECG when it stands out of the sharp band, makes up much of the local
swing, and has two look-alikes among its 20 neighbours. A loud stretch with no detection is evidence
against. A two-state Viterbi pass turns that into spans, whose edges are good to about a second.

Ventricular flutter and asystole come out unreadable. A regular train of sharp pulses passes as an
ECG, and faint noise that replaces the ECG for under 10 s passes as a pause.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.envelope import (
    QRS_BAND_HZ,
    SHARP_BAND_HZ,
    WORK_FS_HZ,
    around,
    average_out_hum,
    blocks,
    envelope,
    keep_band,
    noise_floor,
    offsets_within,
    running_median,
    to_work_rate,
    unit_shapes,
)
from fedecg.signal.gaps import bridge, find_gaps, find_runs

Span = tuple[float, float]
Mask = NDArray[np.bool_]

_CELLS_A_SECOND = 4
_SHORTEST_READABLE_S = 1.0
_LONGEST_PAUSE_S = 10.0  # a whole window without a beat leaves nothing to classify
_NEIGHBOURS = 10  # on each side of a beat

# Evidence for an ECG runs from -1 to 1 a second, so noise must last 3 s to pay for two changes.
_COST_OF_A_CHANGE = 1.5
_UNDECIDED_SCORE = 2.6  # all but 2% of pure electrode motion, the most ECG-like noise, is caught


@dataclass(frozen=True)
class _Cells:
    """A signal in quarter seconds. `quantum` is its smallest step: one count of the recorder."""

    samples: Floats
    starts: Ints
    lengths: Ints
    low: Floats
    high: Floats
    quantum: float

    @classmethod
    def cut(cls, signal: Floats, fs_hz: float) -> "_Cells":
        samples = bridge(signal)
        count = int(np.clip(len(signal) / fs_hz * _CELLS_A_SECOND, 1, len(signal)))
        edges = np.arange(count + 1) * len(signal) // count
        low, high = (ufunc.reduceat(samples, edges[:-1]) for ufunc in (np.minimum, np.maximum))
        steps, present = np.abs(np.diff(samples)), np.isfinite(signal)
        quantum = steps.min(where=(steps > 0) & present[1:] & present[:-1], initial=np.inf)
        return cls(samples, edges[:-1], np.diff(edges), low, high, quantum)

    def extremes(self, seconds: float) -> tuple[Floats, Floats]:
        """Return the lowest and highest sample in the `seconds` around each cell."""
        count = round(seconds * _CELLS_A_SECOND) | 1
        return ndimage.minimum_filter1d(self.low, count), ndimage.maximum_filter1d(self.high, count)

    def swing(self, seconds: float) -> Floats:
        low, high = self.extremes(seconds)
        return high - low


def _widen(mask: Mask, seconds: float) -> Mask:
    return ndimage.maximum_filter1d(mask, round(seconds * _CELLS_A_SECOND) | 1)


def _flat(cells: _Cells, beat_size: Floats) -> Mask:
    """Mark lines too still for a live baseline, which coarse counts can hold for a while."""
    frozen = (cells.swing(1) == 0) & (cells.quantum < 0.02 * beat_size)
    return _widen(frozen, 1) | _widen(cells.swing(2) <= 0.01 * beat_size, 2)


def _saturated(cells: _Cells) -> Mask:
    """Mark where the signal rests on a rail for longer than a clipped beat could."""
    low, high = cells.extremes(10)
    baseline = running_median(np.add.reduceat(cells.samples, cells.starts) / cells.lengths, 121)
    share = np.zeros(len(low))
    for rail in (low, high):
        distances = np.abs(cells.samples - rail.repeat(cells.lengths))
        touching = distances <= (0.001 * (high - low)).repeat(cells.lengths)
        # In a lead with no S wave, the baseline itself is the lowest level.
        off_baseline = np.abs(rail - baseline) > 0.2 * (high - low)
        share += off_baseline * np.add.reduceat(touching, cells.starts, dtype=int) / cells.lengths
    return _widen(ndimage.uniform_filter1d(share, 5, mode="constant") > 0.4, 1) & (share > 0)


def _likeness(trace: Floats, places: Ints) -> Floats:
    """Return each beat's correlation with the neighbour that is second most like it."""
    shapes = unit_shapes(keep_band(trace, QRS_BAND_HZ), places)
    correlations = np.zeros((len(places), 2 * _NEIGHBOURS))
    for step in range(1, _NEIGHBOURS + 1):
        pairs = np.einsum("ij,ij->i", shapes[step:], shapes[:-step])
        correlations[step:, step - 1] = correlations[:-step, -step] = pairs
    return np.sort(correlations)[:, -2]


def _beat_evidence(trace: Floats, qrs: Floats, places: Ints) -> Floats:
    """Return how far each detection looks like a heartbeat (1) or like noise (-1).

    A heartbeat stands out of the sharp band, makes up much of the local swing, and recurs.
    """
    sharp = envelope(trace, SHARP_BAND_HZ)
    swing = np.ptp(around(trace, places, offsets_within(0.25)), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        contrast = np.minimum(sharp[places] / noise_floor(sharp, places), 50)
        score = (
            2 * np.log(contrast)
            + 3 * np.log(qrs[places] / swing)
            - 1.3 * np.log(1.01 - _likeness(trace, places))
        )
    # A sine wave repeats itself perfectly, but its envelope has no humps.
    is_hump = qrs[places] > 1.5 * noise_floor(qrs, places)
    return np.where(
        is_hump & np.isfinite(score), np.clip((score - _UNDECIDED_SCORE) / 2, -1, 1), -1
    )


def _split_by_evidence(evidence: Floats) -> Mask:
    """Mark the noisy cells in the division that best fits the evidence (Viterbi, two states)."""
    leads, lead = [], 0.0  # of the best path that ends readable over the best that ends noisy
    for value in (evidence / _CELLS_A_SECOND).tolist():
        lead = min(max(lead, -_COST_OF_A_CHANGE), _COST_OF_A_CHANGE) + value
        leads.append(lead)
    noisy, state = [], lead < 0
    for lead in reversed(leads):
        state = lead < 0 if abs(lead) > _COST_OF_A_CHANGE else state
        noisy.append(state)
    return np.array(noisy[::-1])


def _unreadable_cells(cells: _Cells, fs_hz: float, beats: Ints) -> Mask:
    if len(beats) == 0:
        return np.ones(len(cells.starts), bool)
    trace = to_work_rate(average_out_hum(cells.samples, fs_hz), fs_hz)
    qrs = envelope(trace, QRS_BAND_HZ)
    centres = cells.starts + cells.lengths // 2
    places, cell_places = (
        np.rint(samples * WORK_FS_HZ / fs_hz).astype(np.int64).clip(max=len(trace) - 1)
        for samples in (beats, centres)
    )
    evidence = _beat_evidence(trace, qrs, places)
    size = cells.swing(0.5)[np.searchsorted(cells.starts, beats, "right") - 1]
    # Rounding makes neat, repeating blips out of a dead input or of pure hum.
    evidence[(size < 2.5 * cells.quantum) | (qrs[places] < 0.005 * size)] = -1

    nearest = np.searchsorted((beats[1:] + beats[:-1]) / 2, centres)
    distance_s = np.abs(centres - beats[nearest]) / fs_hz
    usual_size = running_median(size, 21)[nearest]
    loud = qrs[cell_places] > 0.1 * running_median(qrs[places], 21)[nearest]
    loud |= cells.high - cells.low > 0.5 * usual_size
    # Far from any beat, a quiet baseline is a pause and says nothing either way.
    noisy = _split_by_evidence(np.where(distance_s < 0.75, evidence[nearest], -1.0 * loud))
    for start, end in find_runs(distance_s > 0.5):
        if end - start > (_LONGEST_PAUSE_S - 1) * _CELLS_A_SECOND:
            noisy[start:end] = True
    return noisy | _saturated(cells) | _flat(cells, usual_size)


def _merge(spans: Iterable[Span], seconds: float) -> list[Span]:
    """Join spans to each other, and to the recording's ends, across scraps too short to read."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start - merged[-1][1] < _SHORTEST_READABLE_S:
            start, end = merged[-1][0], max(end, merged.pop()[1])
        start = 0.0 if start < _SHORTEST_READABLE_S else start
        merged.append((start, seconds if seconds - end < _SHORTEST_READABLE_S else end))
    return merged


def find_unreadable(signal: Floats, fs_hz: float, beats: Ints | None = None) -> list[Span]:
    """Return the spans (start, end), in seconds and in order, of gaps, flat lines, rails and noise.

    Pass the raw signal, in any unit, with NaN where samples are missing: filters blur flat lines
    and rails. `beats` saves time if `detect_beats` has already run on it.
    """
    if beats is None:
        beats = detect_beats(signal, fs_hz)
    spans = []
    for block, context in blocks(signal, fs_hz):
        cells = _Cells.cut(signal[context], fs_hz)
        first, last = np.searchsorted(beats, [context.start, context.stop])
        unreadable = _unreadable_cells(cells, fs_hz, beats[first:last] - context.start)
        edges = np.append(cells.starts, len(cells.samples))
        runs = np.vstack([edges[find_runs(unreadable)], find_gaps(signal[context], fs_hz)])
        inside = (context.start + runs).clip(block.start, block.stop) / fs_hz
        spans += [(start, end) for start, end in inside.tolist() if start < end]
    return _merge(spans, len(signal) / fs_hz)
