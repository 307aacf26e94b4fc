"""Beats cut from a stretch of one lead, for models that label each beat.

Whatever is made of a beat here depends on `PAST_S` before it and `FUTURE_S` after it at most, so a
live monitor, which holds only that much, sees a beat as training did.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import Filters, band_pass, moving_average, remove_mains
from fedecg.signal.gaps import bridge
from fedecg.signal.library import scipy_signal

PAST_S, FUTURE_S = 60.0, 1.0

# The future is spent on the filter, on moving to the middle of the QRS, and on the cut itself.
_FILTER_S, _SHIFT_S, LATEST_S = 0.42, 0.05, 0.48
_HISTORY_S = 50.0
_LONGEST_INTERVAL_S = 8.0
_LONGEST_USUAL_S = 3.0  # so that one gap or pause does not decide a mean
_RESTING_INTERVAL_S = 0.8
_QRS_S = np.arange(-25, 26) / 256
_BLOCK_S = 600


@lru_cache(maxsize=16)
def _taps(fs_hz: float, filters: Filters) -> Floats:
    """Return the middle of the filters' response, which also fits a cubic spline to the result."""
    middle, reach = round(2 * fs_hz), int(_FILTER_S * fs_hz)
    response = np.pad([1.0], middle)
    for mains_hz in filters.mains_hz:
        response = remove_mains(response, fs_hz, mains_hz=mains_hz)
    response = band_pass(response, fs_hz, low_hz=filters.highpass_hz, high_hz=filters.lowpass_hz)
    response = moving_average(response, fs_hz, width_s=filters.moving_average_s)
    taps = ndimage.spline_filter1d(response)[middle - reach : middle + reach + 1]
    taps, bell = taps * scipy_signal.windows.tukey(len(taps)), scipy_signal.windows.hann(len(taps))
    return taps - bell * taps.sum() / bell.sum()  # blind to any offset or slope


def quantiles(values: Floats, valid: NDArray[np.bool_], *shares: float) -> Floats:
    """Return, for each of `shares`, that quantile of each row's valid values; 0 if it has none."""
    ordered, count = np.sort(np.where(valid, values, np.inf)), valid.sum(axis=1)
    places = np.rint(np.multiply.outer(shares, (count - 1).clip(min=0))).astype(int)
    return np.where(count > 0, ordered[np.arange(len(ordered)), places], 0)


class Stretch:
    """A filtered signal and its beats. `rows` are always numbers of beats.

    `before_s` holds the interval that ends at each beat, and NaN where there is none. `after_s`
    holds the next interval, capped at `FUTURE_S`.
    """

    def __init__(self, signal: Floats, fs_hz: float, beats: Ints, filters: Filters) -> None:
        self.signal, self.fs_hz, self.beats = signal, fs_hz, beats
        taps, samples = _taps(fs_hz, filters), bridge(signal)
        padded = np.pad(samples - samples[0], len(taps) // 2, "edge")
        self._spline = scipy_signal.oaconvolve(padded, taps, "valid")
        intervals_s = np.diff(beats, prepend=-np.inf, append=np.inf) / fs_hz
        self.before_s = np.where(intervals_s <= _LONGEST_INTERVAL_S, intervals_s, np.nan)[:-1]
        self.after_s = np.minimum(intervals_s[1:], FUTURE_S)
        self.centres = self._middles()

    def _read(self, places: Floats) -> Floats:
        return ndimage.map_coordinates(self._spline, places[None], mode="nearest", prefilter=False)

    def _middles(self) -> Floats:
        """Return the centre of each QRS's slopes, since detectors differ in what they mark."""
        slopes = np.diff(self._read(self.beats[:, None] + _QRS_S * self.fs_hz)) ** 2
        times_s, shift_s = (_QRS_S[1:] + _QRS_S[:-1]) / 2, np.zeros(len(slopes))
        for _ in range(2):
            weights = slopes * (1 - ((times_s - shift_s[:, None]) / 0.1) ** 2).clip(min=0)
            shift_s = weights @ times_s / weights.sum(axis=1).clip(min=1e-300)
        return self.beats + shift_s.clip(-_SHIFT_S, _SHIFT_S) * self.fs_hz

    def cut(self, rows: Ints | slice, times_s: Floats) -> Floats:
        """Return the signal at `times_s` from each beat's centre, up to `LATEST_S`."""
        return self._read(self.centres[rows, None] + times_s * self.fs_hz)

    def history(self, rows: Ints, count: int) -> tuple[Ints, NDArray[np.bool_]]:
        """Return the `count` beats that end with each of `rows`, and which of them are recent."""
        past = rows[:, None] + np.arange(1 - count, 1)
        recent = self.beats[rows, None] - self.beats[past.clip(0)] <= _HISTORY_S * self.fs_hz
        return past.clip(0), recent & (past >= 0)

    def mean_interval_s(self, rows: Ints, count: int = 80) -> Floats:
        """Return the mean of the last `count` intervals."""
        past, recent = self.history(rows, count)
        known = recent & ~np.isnan(self.before_s[past])
        total_s = self.before_s[past].clip(max=_LONGEST_USUAL_S).sum(axis=1, where=known)
        return np.where(known.any(axis=1), total_s / known.sum(axis=1).clip(1), _RESTING_INTERVAL_S)

    def interval_s(self, rows: Ints) -> Floats:
        """Return the interval before each beat, or the mean interval where there is none."""
        own_s = self.before_s[rows]
        return np.where(np.isnan(own_s), self.mean_interval_s(rows), own_s)

    def usual_height(self, rows: Ints) -> Floats:
        """Return the size of the recent beats, negative if they point down.

        Dividing by it takes out gain and polarity. The sharpest beats have most say in the sign,
        so that frequent ventricular beats do not turn the others over.
        """
        qrs = self.cut(slice(None), _QRS_S[1::2])
        qrs -= np.median(qrs, axis=1, keepdims=True)
        heights, bends = np.ptp(qrs, axis=1).clip(min=1e-300), np.diff(qrs, 2)
        past, recent = self.history(rows, 64)
        lean = ((bends / heights[:, None]) ** 3).sum(axis=1)[past].sum(axis=1, where=recent)
        return np.where(lean > 0, -1, 1) * quantiles(heights[past], recent, 0.5)[0]


def describe_beats(
    describe: Callable[[Stretch, Ints], Floats],
    signal: Floats,
    fs_hz: float,
    beats: Ints,
    rows: Ints,
    filters: Filters,
) -> Floats:
    """Return what `describe` makes of each of `rows`, which rise, ten minutes at a time."""
    parts = []
    blocks = beats[rows] // round(_BLOCK_S * fs_hz)
    for own in np.split(rows, np.flatnonzero(np.diff(blocks)) + 1):
        start = max(beats[own[0]] - int(PAST_S * fs_hz), 0)
        end = beats[own[-1]] + int(FUTURE_S * fs_hz) + 1
        first, last = np.searchsorted(beats, [start, end])
        stretch = Stretch(signal[start:end], fs_hz, beats[first:last] - start, filters)
        parts.append(describe(stretch, own - first).astype(np.float32))
    return np.concatenate(parts)
