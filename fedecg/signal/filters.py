"""Zero-phase filters, and the cleaning that turns a raw window into a model's input.

To make an ONNX model's `windows` elsewhere, treat each 10 s by itself, at its own rate. These are
the defaults, and the metadata key `fedecg.filters` holds a model's own:

1. Notches at 50 and 60 Hz, with Q = 15.
2. Butterworth filters: a high-pass at 0.5 Hz of order 2, and a low-pass at 40 Hz of order 4.
3. A centred moving average over 8 ms.
4. Polyphase resampling to 1,280 samples.

Steps 1 and 2 run forwards and backwards, with 2 s mirrored at each end, and leave out any frequency
that is not below half the rate.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator
from scipy import ndimage

from fedecg.signal.arrays import Floats
from fedecg.signal.library import scipy_signal

WINDOW_S = 10.0
MODEL_FS_HZ = 128
WINDOW_SAMPLES = round(WINDOW_S * MODEL_FS_HZ)


class Filters(BaseModel):
    """How windows are cleaned. A model file keeps these, so that it is used as it was trained."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    highpass_hz: float = Field(default=0.5, ge=0.01, le=20)
    lowpass_hz: float = Field(default=40.0, gt=0)
    mains_hz: tuple[PositiveFloat, ...] = (50.0, 60.0)
    moving_average_s: float = Field(default=0.008, ge=0, le=0.2)

    @model_validator(mode="after")
    def _check_band(self) -> "Filters":
        if self.lowpass_hz <= self.highpass_hz:
            raise ValueError("lowpass_hz must lie above highpass_hz")
        return self


def _forward_and_back(sections: Floats, signal_mv: Floats, fs_hz: float) -> Floats:
    # Odd padding pivots on the last sample, so a window that ends on an R peak would ring.
    padding = min(signal_mv.shape[-1] - 1, round(2 * fs_hz))
    return scipy_signal.sosfiltfilt(sections, signal_mv, padtype="even", padlen=padding)


@lru_cache(maxsize=16)
def _butterworth(fs_hz: float, low_hz: float, high_hz: float) -> Floats:
    sections = scipy_signal.butter(2, low_hz, "highpass", fs=fs_hz, output="sos")
    if high_hz < fs_hz / 2:
        sections = np.vstack([sections, scipy_signal.butter(4, high_hz, fs=fs_hz, output="sos")])
    return sections


def band_pass(signal_mv: Floats, fs_hz: float, *, low_hz: float, high_hz: float) -> Floats:
    """Return the last axis filtered by a zero-phase Butterworth band-pass.

    An upper edge at or above the Nyquist frequency is dropped, which leaves a high-pass.
    """
    return _forward_and_back(_butterworth(fs_hz, low_hz, high_hz), signal_mv, fs_hz)


def remove_mains(signal_mv: Floats, fs_hz: float, *, mains_hz: float) -> Floats:
    """Return the signal without power-line hum, with no phase shift."""
    if mains_hz >= fs_hz / 2:
        return signal_mv  # the recorder's anti-alias filter has already removed it
    notch = scipy_signal.tf2sos(*scipy_signal.iirnotch(mains_hz, Q=15, fs=fs_hz))
    return _forward_and_back(notch, signal_mv, fs_hz)


def moving_average(signal_mv: Floats, fs_hz: float, *, width_s: float) -> Floats:
    """Return the centred mean over `width_s`.

    The outermost samples count in part, so the width is the same at every sampling rate.
    """
    half = width_s * fs_hz / 2
    if half <= 0.5:
        return signal_mv
    reach = int(np.ceil(half - 0.5))
    taps = np.clip(half + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return ndimage.convolve1d(signal_mv, taps / taps.sum(), axis=-1, mode="nearest")


@lru_cache(maxsize=8)
def _anti_alias(factor: int) -> Floats:
    """Return the filter that `resample_poly` would design, which takes longer than using it."""
    return scipy_signal.firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0))


def resample(signal_mv: Floats, samples: int) -> Floats:
    """Return the last axis at a new length that spans the same time, without aliasing."""
    up, down = Fraction(samples, signal_mv.shape[-1]).as_integer_ratio()
    if up == down:
        return signal_mv.copy()
    taps = _anti_alias(max(up, down)).astype(
        signal_mv.dtype if signal_mv.dtype.kind == "f" else float
    )
    return scipy_signal.resample_poly(signal_mv, up, down, axis=-1, window=taps, padtype="edge")


def clean_windows(windows_mv: Floats, fs_hz: float, filters: Filters) -> Floats:
    """Return 10 s windows, one a row, filtered and resampled to `MODEL_FS_HZ`, as float32.

    Each window is cleaned by itself, so a fragment and a cut from a long recording look alike.
    """
    cleaned: Floats = np.asarray(windows_mv, dtype=np.float64)
    if len(cleaned) == 0:
        return np.empty((0, WINDOW_SAMPLES), np.float32)
    for mains_hz in filters.mains_hz:
        cleaned = remove_mains(cleaned, fs_hz, mains_hz=mains_hz)
    cleaned = band_pass(cleaned, fs_hz, low_hz=filters.highpass_hz, high_hz=filters.lowpass_hz)
    cleaned = moving_average(cleaned, fs_hz, width_s=filters.moving_average_s)
    return resample(cleaned, WINDOW_SAMPLES).astype(np.float32)


def in_millivolts(window: Floats, *, calibrated: bool) -> Floats:
    """Return a cleaned window (leads, samples) itself if it is in millivolts, and else rescaled.

    Counts, and values that no heart gives in millivolts, are scaled to a typical QRS of 1 mV.
    """
    stretches = np.abs(window).reshape(len(window), 5, -1).max(axis=-1)
    height = float(np.median(stretches[stretches > 0])) if stretches.any() else 1.0
    return window if calibrated and 0.02 < height < 30 else window / np.float32(height)
