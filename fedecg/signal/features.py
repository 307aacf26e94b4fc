"""Rhythm and shape features of a cleaned window, from detected beats.

No feature depends on gain or polarity, and each is scaled by a constant to lie near unit size,
so clients need not share statistics of their data to standardise them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import MODEL_FS_HZ, resample
from fedecg.signal.scalogram import normalise

MAX_BEATS = 28
BEAT_FEATURES = 14  # the first is 1 for a beat, and 0 for padding
WINDOW_FEATURES = 39
FEATURES = WINDOW_FEATURES + MAX_BEATS * BEAT_FEATURES

_FS_HZ = 2 * MODEL_FS_HZ  # beats are aligned and measured at twice the model's rate
_PEAK, _SPAN = 96, 200  # a cut holds 375 ms before the peak and 405 ms after it
_QRS = slice(_PEAK - 28, _PEAK + 29)
_ST_T = slice(_PEAK + 26, _PEAK + 80)
_LAGS = np.arange(-12, 13)
_PAD = _SPAN
_TINY = 1e-4
_AT_ONCE = 256


@dataclass(frozen=True)
class _Beats:
    """A window's beats, aligned to its `usual` (conducted) beat, whose median is `template`."""

    times_s: Floats
    cuts: Floats
    usual: np.ndarray
    template: Floats


def _mean(values: Floats) -> Floats:
    # NumPy's mean, median and diff spend far longer on checks than on these few values.
    return np.add.reduce(values, -1) / values.shape[-1]


def _diff(values: np.ndarray) -> np.ndarray:
    return values[..., 1:] - values[..., :-1]


def _rms(values: Floats) -> Floats:
    return np.sqrt(_mean(values * values)) + _TINY


def _median(values: Floats) -> Floats:
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _centred(values: Floats) -> Floats:
    return values - _mean(values)[..., None]


@cache
def _ramp(samples: int) -> Floats:
    return np.linspace(-1, 1, samples)


def _detrended(values: Floats) -> Floats:
    ramp = _ramp(values.shape[-1])
    return _centred(values) - (values @ ramp / (ramp @ ramp))[..., None] * ramp


def _sharpness(qrs: Floats) -> Floats:
    return _rms(_diff(qrs)) / _rms(qrs)


def _align(padded: Floats, peaks: Ints) -> _Beats:
    offsets = np.arange(_SPAN) - _PEAK + _PAD
    qrs = _detrended(padded[peaks[:, None] + offsets[_QRS]])
    shifted = _detrended(padded[(peaks[:, None] + _LAGS)[..., None] + offsets[_QRS]])
    energy = (qrs**2).sum(axis=-1) + _TINY
    distances = (shifted**2).sum(axis=-1)[..., None] - 2 * shifted @ qrs.T + energy
    apart = np.sqrt(np.maximum(distances.min(axis=1), 0) / energy)
    # In bigeminy half the beats are ectopic; the conducted ones are the sharper and the later.
    rr = _diff(peaks)
    lateness = np.minimum(np.append(1, rr / _median(rr)), 1.15)
    support = (np.exp(-((apart / 0.5) ** 2)) * lateness[:, None]).sum(axis=0)
    reference = int(np.argmax(support * _sharpness(qrs)))

    peaks = peaks + _LAGS[distances[..., reference].argmin(axis=1)]
    cuts = padded[peaks[:, None] + offsets]
    usual = apart[:, reference] <= max(0.45, 1.5 * np.sort(apart[:, reference])[len(peaks) // 3])
    return _Beats(peaks / _FS_HZ, cuts, usual, _median(_centred(cuts[usual])))


def _irregularity(rr_s: Floats, steps_s: Floats) -> list[float]:
    """Describe intervals, and the changes between those that follow each other."""
    if len(rr_s) < 2 or len(steps_s) < 1:
        return [0.0] * 5
    typical_s = _median(rr_s)
    matches = (np.abs(rr_s[:, None] - rr_s) < 0.04 * typical_s).sum() - len(rr_s)
    spreads = [rr_s.std(), _median(np.abs(rr_s - typical_s)), _median(np.abs(steps_s))]
    return [
        *(float(np.log(spread / typical_s + 0.01) + 2.8) for spread in spreads),
        2 * np.mean(np.abs(steps_s) > 0.07 * typical_s) - 1,
        3 * matches / (len(rr_s) * (len(rr_s) - 1)) - 1,
    ]


def _rhythm(beats: _Beats) -> list[float]:
    rr_s = np.maximum(_diff(beats.times_s), 0.1)
    steps_s = _diff(rr_s)
    conducted = beats.usual[1:] & beats.usual[:-1]
    alternation = steps_s[1:] @ steps_s[:-1] / (steps_s @ steps_s + _TINY)
    return [
        2 * np.log(_median(rr_s) / 0.8),
        2 * alternation,
        3 * (1 - beats.usual.mean()),
        *_irregularity(rr_s, steps_s),
        *_irregularity(rr_s[conducted], steps_s[conducted[1:] & conducted[:-1]]),
    ]


def _qrs_bounds(slope: Floats, share: float) -> tuple[int, int]:
    """Return where the slope first and last exceeds `share` of its peak, across short notches."""
    steep = np.flatnonzero(slope >= share * slope.max())
    if len(notches := np.flatnonzero(_diff(steep) > 9)):
        steep = max(np.split(steep, notches + 1), key=lambda run: slope[run].sum())
    return steep[0], steep[-1] + 1


def _conduction(around: Floats, first: int) -> list[float]:
    """Return the signs of bundle branch block besides width: a late peak, notches, no septal q."""
    wave = around - around[max(first - 8, 0) : first + 1].mean()
    peak = int(np.abs(wave).argmax())
    wave = wave / (wave[peak] or 1)
    rise, fall = wave[: peak + 1][::-1][:26], wave[peak:][:26]
    rise_samples, fall_samples = (np.minimum.accumulate(side) > 0.12 for side in (rise, fall))
    upper = np.maximum(wave[max(peak - 20, 0) : peak + 20], 0.15)
    return [
        2.5 * np.log((rise_samples.sum() + 1) / 10),
        2.5 * np.log((fall_samples.sum() + 1) / 8),
        np.log(max(np.abs(_diff(upper)).sum() - 1.7, 0) + 0.05) + 2.5,
        np.log(max(-rise.min(), 0) + 0.03) + 2.5,
        np.log(max(-fall.min(), 0) + 0.03) + 2,
    ]


def _shape(template: Floats) -> tuple[list[float], int]:
    """Return measures of QRS width and repolarisation, and the sample where the QRS starts."""
    start = _PEAK - 38
    around = template[start : _PEAK + 42]
    slope = np.abs(_diff(around)) + _TINY**2
    bounds = [_qrs_bounds(slope, share) for share in (0.1, 0.18, 0.3, 0.5)]
    widths = [last - first for first, last in bounds]
    energy = np.cumsum(slope**2)
    low, early, late, high = np.interp(
        energy[-1] * np.array([0.02, 0.15, 0.85, 0.98]), energy, np.arange(len(energy))
    )
    first, last = bounds[1]
    level = around[max(first - 6, 0) : first + 1].mean()
    qrs = around[first : last + 1] - level
    height = np.ptp(qrs) + _TINY
    widths += [high - low, 1.8 * (late - early), 2.5 * np.abs(qrs).sum() / height]
    widths.append(6 * height / (slope.max() + _TINY))

    power = np.abs(fft.rfft(_detrended(around) * np.hanning(len(around)))) ** 2  # 3.2 Hz a bin
    bands = np.add.reduceat(power[:12], [1, 3, 5, 8]) + _TINY**2
    after = np.sign(qrs.sum()) * (template[start + last :] - level) / height
    return [
        *_conduction(around, bounds[0][0]),
        *(2.5 * np.log((width + 1) / 26) for width in widths),
        *(np.log(bands[1:] / bands[0]) / 1.5 + [0.3, 1, 2]),
        2 * abs(qrs.sum()) / (np.abs(qrs).sum() + _TINY) - 1,
        6 * after[5:22].mean(),
        5 * after[28:60].mean(),
    ], start + first


def _atrial(beats: _Beats, onset: int) -> tuple[Floats, Floats]:
    """Return how alike the stretches before each QRS are, and how well each beat's P wave fits."""
    before = _detrended(
        ndimage.gaussian_filter1d(beats.cuts[:, max(onset - 62, 0) : onset - 3], 2.5, axis=-1)
    )
    whole = beats.usual & (beats.times_s > 0.3)
    typical = before[whole if whole.any() else beats.usual]
    p_wave = _median(typical)
    fit = before @ p_wave / (len(p_wave) * _rms(before) * _rms(p_wave))
    bends = _detrended(_diff(typical))
    unit = bends / (_rms(bends)[:, None] * np.sqrt(bends.shape[1]))
    agreement = ((unit.sum(axis=0) ** 2).sum() - len(unit)) / max(len(unit) * (len(unit) - 1), 1)
    height = np.ptp(beats.template[_QRS]) + _TINY
    scatter = _median(_rms(typical - p_wave))
    measures = [
        3 * agreement - 1.5,
        3 * _median(fit[beats.usual]) - 2,
        np.log(_rms(p_wave) / height + 0.002) + 4,
        np.log(_rms(_diff(p_wave)) / height + 0.0003) + 5.5,
        np.log(scatter / height + 0.002) + 4.5,
        np.log(_rms(p_wave) / scatter + 0.1),
    ]
    return np.array(measures), fit


def _each_beat(beats: _Beats, p_fit: Floats, seconds: float) -> Floats:
    """Return how each beat differs from the usual one, in shape and in timing."""
    qrs, usual_qrs = _detrended(beats.cuts[:, _QRS]), _detrended(beats.template[_QRS])
    size = _rms(usual_qrs)
    difference = beats.cuts - beats.template
    distance = _rms(qrs - usual_qrs) / size
    st_t = _rms(_centred(difference[:, _QRS.start : _ST_T.stop])[:, -54:]) / size
    # An artefact is rough all around; an ectopic beat is followed by a smooth T wave.
    roughness = _rms(_diff(_diff(difference[:, _ST_T]))) / size
    rr_s = np.maximum(_diff(beats.times_s), 0.1)
    conducted = beats.usual[1:] & beats.usual[:-1]
    expected_s = _median(rr_s[conducted]) if conducted.sum() > 1 else rr_s.mean()
    timing = np.log(rr_s / expected_s)
    return np.column_stack(
        [
            np.ones(len(qrs)),
            np.log(distance + 0.05) + 1,
            np.log((distance + 0.03) / (_median(distance[beats.usual]) + 0.03)),
            np.log(1.02 - qrs @ usual_qrs / (len(usual_qrs) * _rms(qrs) * size)) / 1.5 + 1.5,
            2 * np.log(_rms(qrs) / size),
            3 * np.log(_sharpness(qrs) / _sharpness(usual_qrs)),
            3 * np.log(_sharpness(qrs) / 0.25),
            np.log(st_t + 0.03) + 1.5,
            np.log(roughness + 0.005) + 3.5,
            p_fit,
            4 * np.append(0, timing),
            4 * np.append(timing, 0),
            2 * np.clip(1 - beats.times_s / 0.25, 0, 1),
            2 * np.clip(1 - (seconds - beats.times_s) / 0.25, 0, 1),
        ]
    )


def _at_both_rates(windows: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each window normalised, and that again at `_FS_HZ` and padded."""
    for start in range(0, len(windows), _AT_ONCE):
        some = normalise(windows[start : start + _AT_ONCE])
        padded = np.pad(resample(some, 2 * some.shape[1]), ((0, 0), (_PAD, _PAD)), mode="edge")
        yield from zip(some, padded, strict=True)


def rhythm_features(windows: Floats) -> Floats:
    """Return a row of `FEATURES` a window: its own features, then those of each beat.

    A window with under three beats gives zeros.
    """
    features = np.zeros((len(windows), FEATURES), np.float32)
    for row, (window, padded) in zip(features, _at_both_rates(windows), strict=True):
        peaks = detect_beats(window, MODEL_FS_HZ)
        if len(peaks) < 3:
            continue
        beats = _align(padded, 2 * peaks)
        shape, onset = _shape(beats.template)
        atrial, p_fit = _atrial(beats, onset)
        each = _each_beat(beats, p_fit, len(window) / MODEL_FS_HZ)
        oddest = np.argsort(-each[:, 1], kind="stable")[:MAX_BEATS]
        values = np.concatenate([[1], _rhythm(beats), shape, atrial, each[oddest].ravel()])
        row[: len(values)] = np.clip(values, -5, 5)
    return features
