"""A streaming beat detector that is simple enough for a microcontroller.

Lennox and Mahmud's rule: a beat is a peak that reaches the square root of the RMS of the 3 s around
it. It is known 1.5 s later, when it has reached the middle of that window.

Departures from the paper:
- The root of an RMS depends on the unit. We take it with the window scaled to a peak of 1, which is
  the paper's threshold wherever R is 1 mV high.
- The signal first passes a causal band-pass, as an offset or wander would decide the RMS, and is
  rectified, so that beats of either polarity count.
- A peak must be the tallest within 200 ms. Otherwise Q, R and S would each be a beat.
- The window moves in cells of 50 ms, not sample by sample.
"""

import numpy as np
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.envelope import around, blocks
from fedecg.signal.library import scipy_signal

_BAND_HZ = (8.0, 22.0)
_CELL_S = 0.05
_HALF_WINDOW = 29  # cells on each side of a peak's own
_REFRACTORY = 4  # cells
_FILTER_DELAY_S = 0.09  # at most


class ThresholdDetector:
    """Finds the same beats however the samples are divided, and keeps only 3 s of them.

    >>> detector = ThresholdDetector(fs_hz=360)
    >>> beats = [*detector.push(first), *detector.push(second), *detector.finish()]
    """

    def __init__(self, fs_hz: float) -> None:
        self._cell = max(1, int(_CELL_S * fs_hz))
        self._lags = np.arange(-round(_FILTER_DELAY_S * fs_hz), 1)
        self._sections = scipy_signal.butter(2, _BAND_HZ, "bandpass", fs=fs_hz, output="sos")
        self._state = np.zeros((len(self._sections), 2))
        self._origin = np.nan  # the first sample, which the filter must not take for a step
        self._start = -_HALF_WINDOW * self._cell  # of what is kept, in samples
        self._raw: Floats = np.zeros(-self._start)
        self._heights: Floats = np.zeros(-self._start)

    def push(self, samples: Floats) -> Ints:
        """Take the next samples, with NaN for missing ones. Return the beats that are now known.

        Indices count from the first sample that was ever pushed.
        """
        if len(samples) == 0:
            return np.empty(0, np.int64)
        raw = self._hold_over_gaps(np.asarray(samples, np.float64))
        band, self._state = scipy_signal.sosfilt(self._sections, raw, zi=self._state)
        return self._advance(raw, np.abs(band))

    def finish(self) -> Ints:
        """Return the beats of the last 1.5 s, once the signal has ended."""
        silence = np.zeros((_HALF_WINDOW + 1) * self._cell)
        return self._advance(silence + self._raw[-1], silence)

    def _hold_over_gaps(self, samples: Floats) -> Floats:
        present = np.isfinite(samples)
        if np.isnan(self._origin):
            self._origin = samples[present.argmax()] if present.any() else np.nan
        if present.all():
            return samples - self._origin
        latest = np.maximum.accumulate(present * np.arange(1, len(samples) + 1))
        return np.append(self._raw[-1], samples - self._origin)[latest]

    def _advance(self, raw: Floats, heights: Floats) -> Ints:
        self._raw, self._heights = np.append(self._raw, raw), np.append(self._heights, heights)
        count = len(self._heights) // self._cell
        if count <= 2 * _HALF_WINDOW:
            return np.empty(0, np.int64)
        peaks = self._peaks(self._heights[: count * self._cell].reshape(count, -1))
        beats = (self._start + self._undo_delay(peaks)).clip(min=0)
        done = (count - 2 * _HALF_WINDOW) * self._cell
        self._raw, self._heights = self._raw[done:].copy(), self._heights[done:].copy()
        self._start += done
        return beats

    def _peaks(self, cells: Floats) -> Ints:
        """Return the peaks that reach the threshold, in the cells that have a whole window."""
        places = cells.argmax(axis=1) + np.arange(len(cells)) * self._cell
        tallest, energy = cells.ravel()[places], np.einsum("ij,ij->i", cells, cells)
        rows = np.flatnonzero(tallest == ndimage.maximum_filter1d(tallest, 2 * _REFRACTORY + 1))
        rows = rows[(rows >= _HALF_WINDOW) & (rows < len(cells) - _HALF_WINDOW)]
        window = np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
        rms = np.sqrt(around(energy, rows, window).mean(axis=1) / self._cell)
        threshold = np.sqrt(rms * around(tallest, rows, window).max(axis=1))
        rounding_error = 1e-9 * np.abs(self._raw[places[rows]])
        return places[rows[(tallest[rows] > np.maximum(threshold, rounding_error)) & (rms > 0)]]

    def _undo_delay(self, peaks: Ints) -> Ints:
        """Return where the raw signal is furthest from its baseline, just before each peak."""
        cuts = around(self._raw, peaks, self._lags)
        ends = around(self._raw, peaks, np.array([2, -1]) * self._lags[0])
        baseline = ends[:, :1] + np.diff(ends) * np.linspace(1 / 3, 2 / 3, len(self._lags))
        swings = np.abs(cuts - baseline)
        return peaks + self._lags[swings.argmax(axis=1)]


def detect_beats(signal: Floats, fs_hz: float) -> Ints:
    """Return the sample index of each R peak of a whole signal, in rising order.

    The signal may be in any unit and polarity, with NaN where samples are missing.
    """
    parts = [signal[block] for block, _ in blocks(signal, fs_hz)]
    detector = ThresholdDetector(fs_hz)
    return np.concatenate([*map(detector.push, parts), detector.finish()])
