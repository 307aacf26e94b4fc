"""Beats and their P, Q, S and T waves, from a four-level biorthogonal spline filter bank.

Pomprapa et al., "Deep Learning of Arrhythmia Analysis Based on Convolutional Neural Network": a
wave peaks where the slope of the smoothed signal crosses zero between a maximum and a minimum. R is
sought at the third and fourth scales, and the other waves in windows around it.

Departures from the paper:
- Hum is averaged out and the bank runs at 256 Hz, so a scale is the same band at every rate.
- No level is downsampled (the à trous form), so a beat looks the same wherever it falls.
- A scale is the first difference of its low-pass output. The high-pass that the paper prints is a
  third difference, which does not cross zero once at a peak.
- The paper gives no threshold or window. Ours are relative to nearby beats, so gain and polarity do
  not matter, and were set on DS1 and synthetic ECG.

The places of P, Q, S and T are tested on synthetic ECG only.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.envelope import around, average_out_hum, blocks, running_median
from fedecg.signal.gaps import bridge
from fedecg.signal.library import scipy_signal

ABSENT = -1

_FS_HZ = 256
_LEVELS = 4
_REFRACTORY_S = 0.2
_STRETCH_S = 2  # most stretches this long hold a beat
_ENOUGH = (0.3, 0.6)  # of a typical beat's strength, at the third scale or at the fourth
# Lags in seconds from a beat, and the share of its slope under which a wave there is not another.
_T_WAVE = ((0.26, 0.36, 0.45), (0.9, 0.55, 0.0))
_P_WAVE = ((0.24, 0.3, 0.38), (1.0, 0.5, 0.0))

_BEFORE_S, _AFTER_S = 0.45, 0.72  # what `locate_waves` reads around a beat


def _samples(seconds: float) -> int:
    return round(seconds * _FS_HZ)


def _between_samples(signal: Floats, places: Floats) -> Floats:
    before = np.floor(places).astype(np.int64)
    left, right = signal.take(before, mode="clip"), signal.take(before + 1, mode="clip")
    return left + (places - before) * (right - left)


def _filter_bank(trace: Floats) -> list[Floats]:
    """Return the slope at each scale, along the last axis. Item `n` is that just before sample `n`.

    The paper's low-pass, (1, 3, 3, 1) / 4, is three sums of pairs; each level spreads them further.
    """
    size = trace.shape[-1]
    margin = 2**_LEVELS
    smooth = np.pad(trace, [(0, 0)] * (trace.ndim - 1) + [(margin, margin)], "edge")
    scales = []
    for level in range(_LEVELS):
        step = 2**level
        if level:
            for _ in range(3):
                smooth = smooth[..., step // 2 :] + smooth[..., : -step // 2]
        slope = (smooth[..., step:] - smooth[..., :-step]) / 8**level
        start = (slope.shape[-1] - size) // 2
        scales.append(slope[..., start : start + size])
    return scales


def _crossings(slope: Floats) -> tuple[Ints, Floats]:
    """Return where a slope crosses zero, and the geometric mean of the extremes on either side."""
    rising = slope > 0
    turns = np.flatnonzero(rising[1:] != rising[:-1])
    extremes = np.maximum.reduceat(np.abs(slope), np.append(0, turns + 1))
    return turns, np.sqrt(extremes[:-1]) * np.sqrt(extremes[1:])


def _against_nearby_beats(strength: Floats, places: Ints) -> Floats:
    starts = np.arange(0, max(len(strength) - _FS_HZ, 1), _samples(_STRETCH_S))
    tallest = np.maximum.reduceat(strength, starts)
    live = tallest > 0
    # The long median keeps the level from sinking to the noise when the heart pauses.
    level = np.maximum(running_median(tallest[live], 5), 0.6 * running_median(tallest[live], 25))
    return strength[places] / np.interp(places, starts[live] + _FS_HZ, level)


def _detect_in_block(signal: Floats, fs_hz: float) -> Ints:
    smooth = average_out_hum(bridge(signal), fs_hz)
    trace = _between_samples(smooth, np.arange(0, len(smooth), fs_hz / _FS_HZ))
    third, fourth = np.zeros((2, len(trace)))
    _, second, *slopes = _filter_bank(trace)
    for strength, slope in zip((third, fourth), slopes, strict=True):
        turns, extremes = _crossings(slope)
        strength[turns] = np.where(extremes > 1e-11 * np.abs(trace[turns]), extremes, 0)
    places = scipy_signal.find_peaks(third, distance=_samples(_REFRACTORY_S))[0]
    if len(places) == 0 or not fourth.any():
        return np.empty(0, np.int64)
    fourth = ndimage.maximum_filter1d(fourth, _samples(0.08))
    sharp, wide = (_against_nearby_beats(scale, places) for scale in (third, fourth))
    places = places[(sharp > _ENOUGH[0]) | ((wide > _ENOUGH[1]) & (sharp > _ENOUGH[0] / 2))]

    # P and T waves lie close to a beat, and are the duller: the second scale shows that best.
    lags_s = np.diff(places) / _FS_HZ
    steepest = np.abs(around(second, places, np.arange(-_samples(0.06), _samples(0.06)))).max(
        axis=1
    )
    t_waves = 1 + np.flatnonzero(steepest[1:] < np.interp(lags_s, *_T_WAVE) * steepest[:-1])
    p_waves = np.flatnonzero(steepest[:-1] < np.interp(lags_s, *_P_WAVE) * steepest[1:])
    places = np.delete(places, np.append(t_waves, p_waves))

    # The crossing is as coarse as its scale, so the peak is taken from the signal itself.
    beats = np.rint(places * fs_hz / _FS_HZ).astype(np.int64)
    reach = max(1, round(0.012 * fs_hz))
    offsets = np.arange(-reach, reach + 1)
    banks = around(trace, places, np.array([-8, 8])).mean(axis=1)
    signs = np.sign(trace[places] - banks)[:, None]
    beats += offsets[(signs * around(smooth, beats, offsets)).argmax(axis=1)]
    return beats.clip(0, len(signal) - 1)


def detect_beats(signal: Floats, fs_hz: float) -> Ints:
    """Return the sample index of each R peak, in rising order.

    The signal may be in any unit and polarity, with NaN where samples are missing.
    """
    beats = [np.empty(0, np.int64)]
    for block, context in blocks(signal, fs_hz):
        if len(signal) >= _REFRACTORY_S * fs_hz:
            found = context.start + _detect_in_block(signal[context], fs_hz)
            beats.append(found[(found >= block.start - 0.05 * fs_hz) & (found < block.stop)])
    joined = np.concatenate(beats)  # a beat on the seam of two blocks may come from both
    return joined[np.diff(joined, prepend=-np.inf) > _REFRACTORY_S / 2 * fs_hz]


_OFFSETS = np.arange(-_samples(_BEFORE_S), _samples(_AFTER_S) + 1)
_TIMES_S = _OFFSETS / _FS_HZ
_R = _samples(_BEFORE_S)


def _turns(slope: Floats) -> NDArray[np.int8]:
    """Return 1 at each sample that is a crest, -1 at a trough, and 0 elsewhere."""
    rising = (slope > 0).astype(np.int8)
    return rising - np.hstack([rising[:, 1:], rising[:, -1:]])


def _notch(slope: Floats, heights: Floats, span: Ints, least: Floats) -> Floats:
    """Return the time of the first trough below the baseline, going through `span` from R."""
    fits = (_turns(slope)[:, span] < 0) & (heights[:, span] < -least[:, None])
    return np.where(fits.any(axis=1), _TIMES_S[span[fits.argmax(axis=1)]], np.nan)


def _hump(slope: Floats, first_s: Floats, last_s: Floats, reach_s: float, least: Floats) -> Floats:
    """Return the time of the turn in a window that has the steepest flanks on both sides."""
    turns = _turns(slope)
    inside = (first_s[:, None] <= _TIMES_S) & (last_s[:, None] >= _TIMES_S)
    rows, places = np.nonzero(inside & (turns != 0))
    flank = np.arange(_samples(reach_s))
    # Slopes outside the window are left out, or the QRS would lend one to every turn beside it.
    padded = np.pad(slope * inside, [(0, 0), (len(flank), len(flank))])
    signs, centres = turns[rows, places][:, None], places[:, None] + len(flank)
    rise = (signs * padded[rows[:, None], centres - flank]).clip(min=0).mean(axis=1)
    fall = (-signs * padded[rows[:, None], centres + 1 + flank]).clip(min=0).mean(axis=1)
    strength = np.zeros(slope.shape)
    strength[rows, places] = np.sqrt(rise * fall)
    return np.where(strength.max(axis=1) > least, _TIMES_S[strength.argmax(axis=1)], np.nan)


def _wave_times(cuts: Floats, before_s: Floats, after_s: Floats) -> Floats:
    """Return the times of P, Q, R, S and T from R, with NaN for a wave that is not found."""
    heights = cuts - np.median(cuts[:, _R - _samples(0.2) : _R - _samples(0.04)], axis=1)[:, None]
    size = np.abs(heights[:, _R])
    heights *= np.sign(heights[:, _R, None])
    first, _, third, fourth = _filter_bank(heights)
    q_s = _notch(first, heights, _R - np.arange(2, _samples(0.1)), 0.01 * size)
    s_s = _notch(first, heights, _R + np.arange(2, _samples(0.12)), 0.01 * size)
    p_from_s = -np.minimum(0.33, 0.45 * before_s)
    p_s = _hump(third, p_from_s, np.fmin(q_s - 0.025, -0.07), 0.045, 0.008 * size)
    t_until_s = np.minimum(0.6, 0.7 * after_s)
    t_s = _hump(fourth, np.fmax(s_s + 0.06, 0.12), t_until_s, 0.09, 0.008 * size)
    return np.column_stack([p_s, q_s, np.zeros(len(cuts)), s_s, t_s])


def locate_waves(signal: Floats, fs_hz: float, beats: Ints) -> Ints:
    """Return a row for each beat: the sample indices of P, Q, R, S and T, or `ABSENT`.

    R is the beat as given, by any detector. Q and S are the opposite deflections before and after
    it, whichever way it points. A row depends on the signal from 0.5 s before its beat to 0.75 s
    after, and on other beats only if they lie within 0.75 s of it.
    """
    beats = np.asarray(beats, np.int64)
    waves = np.full((len(beats), 5), ABSENT)
    intervals_s = np.diff(beats, prepend=-np.inf, append=np.inf) / fs_hz
    intervals_s[intervals_s > 0.75] = np.inf
    for block, context in blocks(signal, fs_hz):
        rows = slice(*np.searchsorted(beats, [block.start, block.stop]))
        if rows.start == rows.stop or len(signal) < _REFRACTORY_S * fs_hz:
            continue
        smooth = average_out_hum(bridge(signal[context]), fs_hz)
        cuts = _between_samples(smooth, beats[rows, None] - context.start + _TIMES_S * fs_hz)
        times_s = _wave_times(cuts, intervals_s[:-1][rows], intervals_s[1:][rows])
        places = beats[rows, None] + np.rint(times_s * fs_hz)
        waves[rows] = np.where((places >= 0) & (places < len(signal)), places, ABSENT)
    waves[:, 2] = beats
    return waves
