"""Ten seconds of a recording on ECG paper. Lengths are in millimetres, as on the paper."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fedecg.data.recording import Leads, Recording
from fedecg.inference.classification import UNREADABLE, Classification, Window
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S, band_pass, remove_mains
from fedecg.signal.gaps import bridge, find_runs

MM_A_SECOND = 25
HEIGHT_MM = 35
ROW_MM = 30  # of a sheet of leads

_GAINS = (20, 10, 5, 2.5)  # mm a millivolt
_STEPS_A_MM = 10  # of the path, whose points are whole steps: 250 a second
_CONTEXT_S = 3  # lets the filters settle outside the strip


@dataclass(frozen=True)
class Band:
    """The part of a strip that one window labels."""

    left_mm: float
    width_mm: float
    window: Window


@dataclass(frozen=True)
class Strip:
    """`path` is SVG in tenths of a millimetre. `gain`, in mm/mV, is None if the scale is unknown.

    `intervals` holds the middle of each interval between beats, and its length in milliseconds.
    `beat_labels` holds the place and label of each beat, where a model gave one.
    """

    title: str
    start_s: float
    end_s: float
    path: str
    gain: float | None
    baseline_mm: float
    bands: list[Band]
    beats_mm: list[float]
    intervals: list[tuple[float, int]]
    beat_labels: list[tuple[float, str]]


@dataclass(frozen=True)
class LeadSheet:
    """Ten seconds of several leads. A cell has a lead's name, its left end and baseline, a path."""

    start_s: float
    gain: float | None
    rows: int
    cells: list[tuple[str, float, float, str]]


def draw_leads(leads: Leads, start_s: float) -> LeadSheet:
    """Return leads as a cart prints them: in up to four columns, one after another in time."""
    columns = min(math.ceil(len(leads.signals) / 3), 4)
    rows, width_s = math.ceil(len(leads.signals) / columns), WINDOW_S / columns
    traces = {}
    for place, (name, samples) in enumerate(leads.signals.items()):
        first_s = start_s + place // rows * width_s
        traces[name] = _trace(Recording(samples, leads.fs_hz), first_s, first_s + width_s - 0.04)
    tallest = float(np.nan_to_num(np.abs(np.concatenate(list(traces.values())))).max())
    # As on any printout, a tall beat may reach into the next row.
    fitting = (gain for gain in _GAINS[1:] if 2 < gain * tallest <= ROW_MM)
    gain = next(fitting, None) if leads.calibrated else None
    scale, cells = gain or 0.5 * ROW_MM / max(tallest, 1e-6), []
    for place, (name, trace) in enumerate(traces.items()):
        baseline_mm = float((place % rows + 1) * ROW_MM)
        path = _path(baseline_mm - scale * trace, (rows + 1) * ROW_MM)
        cells.append((name, round(place // rows * width_s * MM_A_SECOND, 2), baseline_mm, path))
    return LeadSheet(start_s, gain, rows, cells)


def draw_strip(result: Classification, recording: Recording, start_s: float, title: str) -> Strip:
    """Return the strip that starts at `start_s`."""
    end_s = min(start_s + WINDOW_S, result.seconds)

    def place(time_s: float) -> float:
        return round((min(max(time_s, start_s), end_s) - start_s) * MM_A_SECOND, 2)

    bands = [
        Band(place(w.start), round(place(w.end) - place(w.start), 2), w)
        for w in result.windows
        if place(w.end) - place(w.start) > 0.5
    ]
    trace = _trace(recording, start_s, end_s)
    readable = np.isfinite(trace)
    for band in (band for band in bands if band.window.label == UNREADABLE):
        left, right = band.left_mm, band.left_mm + band.width_mm
        readable[round(left * _STEPS_A_MM) : round(right * _STEPS_A_MM)] = False
    telling = trace[readable] if readable.any() else trace[np.isfinite(trace)]
    scale, gain, baseline_mm = _fit(np.append(telling, 0), calibrated=recording.calibrated)

    beats = [beat for beat in result.beats if start_s <= beat.time < end_s]
    beats_mm = [place(beat.time) for beat in beats]
    labels = [(place(beat.time), beat.label) for beat in beats if beat.label]
    intervals = [
        (round((left + right) / 2, 1), round(1000 * (right - left) / MM_A_SECOND))
        for left, right in pairwise(beats_mm)
        if not any(b.window.label == UNREADABLE and left < b.left_mm < right for b in bands)
    ]
    path = _path(baseline_mm - scale * trace)
    return Strip(title, start_s, end_s, path, gain, baseline_mm, bands, beats_mm, intervals, labels)


def _trace(recording: Recording, start_s: float, end_s: float) -> Floats:
    """Return a value for each step of the paper, filtered as by a monitor, and NaN in gaps."""
    fs_hz = recording.fs_hz
    first = max(round((start_s - _CONTEXT_S) * fs_hz), 0)
    raw = recording.signal[first : round((end_s + _CONTEXT_S) * fs_hz)]
    shown = band_pass(bridge(raw), fs_hz, low_hz=0.5, high_hz=40)
    for mains_hz in (50, 60):
        shown = remove_mains(shown, fs_hz, mains_hz=mains_hz)
    shown[~np.isfinite(raw)] = np.nan
    times_s = np.arange(start_s, end_s, 1 / (MM_A_SECOND * _STEPS_A_MM))
    return np.interp(times_s, (first + np.arange(len(raw))) / fs_hz, shown)


def _fit(values: Floats, *, calibrated: bool) -> tuple[float, float | None, float]:
    """Return millimetres a unit, the gain if it is a standard one, and the baseline's place."""
    low, high = float(values.min()), float(values.max())
    room_mm, swing = HEIGHT_MM - 3, high - low
    # The usual gain is kept unless the beats would be too small to read, or too tall to fit.
    fitting = (g for g in _GAINS if g * swing <= room_mm and (g <= 10 or 0.05 < swing < 0.6))
    gain = next(fitting, None) if calibrated else None
    scale = gain or 0.6 * room_mm / max(swing, 1e-6)
    return scale, gain, round(HEIGHT_MM / 2 + scale * (low + high) / 2, 1)


def _path(heights_mm: Floats, paper_mm: float = HEIGHT_MM) -> str:
    steps = np.rint(heights_mm.clip(0, paper_mm) * _STEPS_A_MM)
    return "".join(
        f"M{start} {steps[start]:.0f}l0 0"
        + "".join(f" 1{rise:+.0f}".replace("+", " ") for rise in np.diff(steps[start:end]))
        for start, end in find_runs(np.isfinite(steps)).tolist()
    )
