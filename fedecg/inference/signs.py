"""What a reader of ECGs would measure in a window before calling it normal.

None of these signs depends on gain, polarity or a model's weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.distance import pdist, squareform

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.envelope import around
from fedecg.signal.filters import MODEL_FS_HZ, WINDOW_S

_FS_HZ = 4 * MODEL_FS_HZ  # of the typical beat
_FLUTTER_BAND_HZ = (3.8, 5.8)  # 230 to 350 waves a minute
_HUM_BAND_HZ = (8, 40)
_SLOWEST_FOR_SPIKES_HZ = 200  # below it, a narrow QRS is a spike too
_TINY = 1e-9


@dataclass(frozen=True)
class Signs:
    """The measures of one window. All are zero where it has under three whole beats.

    `pause_s` is the longest time without a beat.
    `late_wave_s` is the width, near its base, of an S wave or an R' that ends the QRS.
    `p_wave` is the median correlation of the stretch before each QRS with that of the others.
    `flutter` is the share of the signal between complexes that one steady flutter wave explains.
    `spike` is the height of a pacing spike before the QRS, as a share of the QRS's.
    `noise` is how far a typical beat differs from the one most like it, on the same scale.
    `hum` is as `flutter`, for a faster tone, such as mains that slow sampling has folded down.
    `unevenness` is the range of the intervals, as a share of the usual one.
    `oddness` is how far the QRS least like the others differs from them, as a share of their size.
    """

    rate_bpm: float = 0
    pause_s: float = 0
    qrs_s: float = 0
    late_wave_s: float = 0
    p_wave: float = 0
    flutter: float = 0
    spike: float = 0
    noise: float = 0
    hum: float = 0
    unevenness: float = 0
    oddness: float = 0


def _samples(seconds: float) -> int:
    return round(seconds * _FS_HZ)


_PEAK = _samples(0.35)
_OFFSETS = np.arange(-_PEAK, _samples(0.25))


def _qrs_bounds(beat: Floats, cuts: Floats) -> tuple[int, int]:
    """Return where the steep part of a beat starts and ends, across notches and turning points."""
    start = _PEAK - _samples(0.16)
    slope = np.abs(np.diff(beat[start : _PEAK + _samples(0.2)]))
    noise = np.median(np.abs(np.diff(cuts - beat))) / np.sqrt(len(cuts))
    steep = np.flatnonzero(slope >= min(0.07 * slope.max() + 4 * noise, slope.max()))
    runs = np.split(steep, np.flatnonzero(np.diff(steep) > _samples(0.02)) + 1)
    main = max(runs, key=lambda run: slope[run].sum())
    return start + main[0], start + main[-1] + 1


def _trough_after_peak_s(wave: Floats, height: float) -> float:
    """Return the width of the trough that follows the peak of a beat whose baseline is 0."""
    start = _PEAK - _samples(0.09)
    peak = start + int(wave[start : _PEAK + _samples(0.03)].argmax())
    nadir = peak + int(wave[peak : peak + _samples(0.1)].argmin())
    # Depth counts from the lower bank, or a sagging ST segment would pass for a wide S wave.
    depth = min(0, wave[nadir : nadir + _samples(0.08)].max()) - wave[nadir]
    if wave[peak] < 0.25 * height or depth < 0.1 * height:
        return 0
    below = wave < wave[nadir] + 0.7 * depth
    return (below[nadir:].argmin() + below[nadir::-1].argmin() - 1) / _FS_HZ


def _p_wave(cuts: Floats, onset: int) -> float:
    before = cuts[:, max(onset - _samples(0.24), 0) : onset - _samples(0.015)]
    before = ndimage.gaussian_filter1d(before, _samples(0.01), axis=1)
    ramp = np.linspace(-1, 1, before.shape[1])
    before = before - before.mean(axis=1)[:, None] - np.outer(before @ ramp / (ramp @ ramp), ramp)
    before /= np.linalg.norm(before, axis=1)[:, None] + _TINY
    others = before.sum(axis=0) - before
    return float(
        np.median((before * others).sum(axis=1) / (np.linalg.norm(others, axis=1) + _TINY))
    )


def _tone(cleaned: Floats, beats_s: Floats, band_hz: tuple[float, float]) -> float:
    between = np.ones(len(cleaned), bool)
    complexes = np.rint(beats_s * MODEL_FS_HZ).astype(int)[:, None] + np.arange(-9, 12)
    between[complexes.clip(0, len(cleaned) - 1)] = False
    # Slopes, so that slow T waves and wander count for less.
    slope = ndimage.gaussian_filter1d(cleaned, 2, order=1) * between
    power = np.abs(fft.rfft(slope, 4 * len(slope))) ** 2
    low, high = (round(4 * WINDOW_S * hz) for hz in band_hz)
    return float(2 * power[low:high].max() / (between.sum() * (slope @ slope) + _TINY**2))


def _spike(raw: Floats, fs_hz: float, beats: Ints) -> float:
    """Return the height of the narrowest thing that comes before most beats."""
    if fs_hz < _SLOWEST_FOR_SPIKES_HZ:
        return 0
    step = max(1, round(0.004 * fs_hz))
    cuts = around(raw, beats, np.arange(-round(0.3 * fs_hz), -round(0.025 * fs_hz)))
    left, middle, right = cuts[:, : -2 * step], cuts[:, step:-step], cuts[:, 2 * step :]
    jut = np.maximum(middle - np.maximum(left, right), np.minimum(left, right) - middle)
    # Noise and hum jut out everywhere, and a spike once.
    jut.sort(axis=1)
    return float(np.median(jut[:, -1] - 3 * jut[:, int(0.95 * jut.shape[1])].clip(min=0)))


def _noise(cuts: Floats) -> float:
    distances = squareform(pdist(cuts[:, ::4], "sqeuclidean")) / cuts[:, ::4].shape[1]
    return float(np.sqrt(np.median(np.sort(distances)[:, 1])))


def _oddness(fine: Floats, beats_s: Floats) -> float:
    cuts = around(
        fine, np.rint(beats_s * _FS_HZ).astype(int), np.arange(-_samples(0.1), _samples(0.15))
    )
    cuts -= cuts.mean(axis=1)[:, None]
    usual = np.median(cuts, axis=0)
    return float(np.linalg.norm(cuts - usual, axis=1).max() / (np.linalg.norm(usual) + _TINY))


def _whole(beats_s: Floats) -> np.ndarray:
    return (beats_s > 0.35) & (beats_s < WINDOW_S - 0.25)


def time_beats(beats: Ints, samples: int) -> Signs:
    """Return the signs that take only the places of the beats among a window's samples."""
    beats_s = beats * WINDOW_S / samples
    if _whole(beats_s).sum() < 3:
        return Signs()
    return Signs(
        rate_bpm=60 / float(np.median(np.diff(beats_s))),
        pause_s=float(np.diff(beats_s, prepend=0, append=WINDOW_S).max()),
        unevenness=float(np.ptp(np.diff(beats_s)) / np.median(np.diff(beats_s))),
    )


def measure_signs(raw: Floats, fs_hz: float, cleaned: Floats, beats: Ints) -> Signs:
    """Measure one window, given before and after cleaning. `beats` index into `raw`."""
    timing, beats_s = time_beats(beats, len(raw)), beats * WINDOW_S / len(raw)
    if not timing.rate_bpm:
        return timing
    whole = _whole(beats_s)
    fine = _FS_HZ / MODEL_FS_HZ * fft.irfft(fft.rfft(cleaned), _samples(WINDOW_S))
    cuts = around(fine, np.rint(beats_s[whole] * _FS_HZ).astype(int), _OFFSETS)
    cuts -= cuts.mean(axis=1)[:, None]
    beat = np.median(cuts, axis=0)
    onset, end = _qrs_bounds(beat, cuts)
    beat -= beat[onset - _samples(0.02) : onset].mean()
    height = float(np.abs(beat[onset : end + 1]).max()) + _TINY
    return replace(
        timing,
        qrs_s=(end - onset) / _FS_HZ,
        late_wave_s=max(_trough_after_peak_s(sign * beat, height) for sign in (1, -1)),
        p_wave=_p_wave(cuts, onset),
        flutter=_tone(cleaned, beats_s, _FLUTTER_BAND_HZ),
        hum=_tone(cleaned, beats_s, _HUM_BAND_HZ),
        oddness=_oddness(fine, beats_s),
        spike=_spike(raw, fs_hz, beats[whole]) / height,
        noise=_noise(cuts) / height,
    )
