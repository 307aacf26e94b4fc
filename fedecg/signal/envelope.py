"""What beat detection and the quality check both measure, at one working rate."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import ndimage

from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import moving_average
from fedecg.signal.library import scipy_signal

WORK_FS_HZ = 128
QRS_BAND_HZ = (5.5, 25.0)
SHARP_BAND_HZ = (13.0, 31.0)  # above P and T waves, and above most of a ventricular beat

_BLOCK_S = 600
_CONTEXT_S = 30
_SMOOTHING = np.hanning(17) / np.hanning(17).sum()  # 125 ms, so that a notched QRS is one hump


def blocks(signal: Floats, fs_hz: float) -> Iterator[tuple[slice, slice]]:
    """Yield ten-minute blocks of one lead, each by itself and with context on both sides."""
    if np.ndim(signal) != 1:
        raise InputError(f"The signal has shape {np.shape(signal)}. Pass one lead, as a 1-D array.")
    if not 0 < fs_hz < np.inf:
        raise InputError(f"The sampling rate is {fs_hz}. Pass a positive number of Hz, e.g. 250.")
    length, context = int(np.ceil(_BLOCK_S * fs_hz)), round(_CONTEXT_S * fs_hz)
    for start in range(0, len(signal), length):
        end = min(start + length, len(signal))
        yield slice(start, end), slice(max(0, start - context), end + context)


@lru_cache(maxsize=16)
def _hum_taps(fs_hz: float) -> Floats:
    taps = np.pad([1.0], round(0.03 * fs_hz))
    for mains_hz in (50, 60):
        taps = moving_average(taps, fs_hz, width_s=1 / mains_hz)
    return np.trim_zeros(taps)


def average_out_hum(signal: Floats, fs_hz: float) -> Floats:
    """Return the mean over a cycle of each mains frequency, which also serves against aliasing.

    The ends are held, not filtered: any padding breaks the hum's phase, which looks like a beat.
    """
    taps = _hum_taps(fs_hz)
    inner = np.convolve(signal, taps, "valid")
    return np.concatenate(
        [inner[:1].repeat(len(taps) // 2), inner, inner[-1:].repeat(len(taps) // 2)]
    )


def to_work_rate(smooth: Floats, fs_hz: float) -> Floats:
    """Return the result of `average_out_hum` at `WORK_FS_HZ`."""
    places = np.arange(0, len(smooth), fs_hz / WORK_FS_HZ)
    before = places.astype(np.int64)
    left, right = smooth.take(before, mode="clip"), smooth.take(before + 1, mode="clip")
    return left + (places - before) * (right - left)


@lru_cache(maxsize=16)
def _band_taps(band_hz: tuple[float, float]) -> Floats:
    taps = scipy_signal.firwin(41, band_hz, pass_zero=False, fs=WORK_FS_HZ)
    return taps - taps.mean()  # blind to any offset or slope


def keep_band(trace: Floats, band_hz: tuple[float, float]) -> Floats:
    """Return one band of a trace at `WORK_FS_HZ`, with no phase shift."""
    return ndimage.convolve1d(trace, _band_taps(band_hz), mode="nearest")


def envelope(trace: Floats, band_hz: tuple[float, float]) -> Floats:
    """Return the running RMS of one band of a trace at `WORK_FS_HZ`; zero where it is straight."""
    band = keep_band(trace, band_hz)
    rms = np.sqrt(ndimage.convolve1d(band * band, _SMOOTHING, mode="constant"))
    rounding_error = 1e-11 * ndimage.maximum_filter1d(np.abs(trace), 41)
    return np.where(rms > rounding_error, rms, 0)


def running_median(values: Floats, count: int) -> Floats:
    """Return the median of the `count` values around each, or of all where there are no more."""
    if len(values) <= count:
        return np.full(len(values), np.sort(values)[len(values) // 2])
    return ndimage.median_filter(values, count, mode="mirror")


def offsets_within(reach_s: float, step: int = 1) -> Ints:
    """Return the offsets, at `WORK_FS_HZ`, from `reach_s` before a place to as long after it."""
    reach = round(reach_s * WORK_FS_HZ)
    return np.arange(-reach, reach + 1, step)


def around(values: Floats, places: Ints, offsets: Ints) -> Floats:
    """Return a row of values for each place, holding the first and last beyond the ends."""
    return values.take(places[:, None] + offsets, mode="clip")


def noise_floor(heights: Floats, places: Ints) -> Floats:
    """Return the height that a third of the second around each place stays under."""
    nearby = np.sort(around(heights, places, offsets_within(0.5, step=4)))
    return nearby[:, nearby.shape[1] // 3]


def unit_shapes(trace: Floats, places: Ints) -> Floats:
    """Return the quarter second around each place, scaled so that dot products are correlations."""
    shapes = around(trace, places, offsets_within(0.125))
    shapes -= shapes.mean(axis=1, keepdims=True)
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True).clip(min=1e-300)
