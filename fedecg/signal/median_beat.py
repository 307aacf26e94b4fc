"""Fixed measurements of a window's typical beat, lead by lead, each of about unit size.

No scale here is fitted to a run's data, so a window's values depend on that window alone.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from fedecg.signal.arrays import Floats
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.signal.library import scipy_signal

LEAD_VALUES, SHARED_VALUES = 24, 16

# In samples at 128 Hz. The middle of the QRS complex is sample `_BEFORE` of a beat.
_BEFORE, _AFTER = 40, 52
_P_EDGES, _PR_SEGMENT = (10, 16, 22, 28), slice(28, 32)
_QRS, _AROUND_QRS = slice(31, 51), slice(28, 56)
_ST_T_EDGES, _T_WAVE = (50, 55, 62, 70, 78, 88), slice(58, 92)
_REFRACTORY, _TALL_SAMPLES = 32, 25


def median_beat_values(windows: Floats) -> Floats:
    """Return `LEAD_VALUES` for each lead of (window, lead, time) in mV, then `SHARED_VALUES`.

    Those of a missing lead are zeros, as are all where no beat is found.
    """
    values = np.zeros((len(windows), windows.shape[1] * LEAD_VALUES + SHARED_VALUES), np.float32)
    for row, window in zip(values, windows, strict=True):
        slopes = uniform_filter1d(uniform_filter1d(_slopes(window), 11), 5)
        height = 0.5 * np.sort(slopes)[-_TALL_SAMPLES]
        peaks, _ = scipy_signal.find_peaks(slopes, height=height, distance=_REFRACTORY)
        whole = peaks[(peaks >= _BEFORE) & (peaks < window.shape[1] - _AFTER)]
        if len(whole):
            beat = _typical(window[:, whole[:, None] + np.arange(-_BEFORE, _AFTER)])
            of_leads = _of_leads(beat) * window.any(axis=1, keepdims=True)
            row[:] = np.r_[of_leads.ravel(), _of_all(beat, np.diff(peaks) / MODEL_FS_HZ)]
    return values


def _slopes(leads: Floats) -> Floats:
    return np.linalg.norm(np.diff(leads, axis=1), axis=0)


def _typical(beats: Floats) -> Floats:
    """Return the mean of the middle half of (lead, beat, time), above its PR segment."""
    count = beats.shape[1]
    beat = np.sort(beats, axis=1)[:, count // 4 : count - count // 4].mean(axis=1)
    return beat - beat[:, _PR_SEGMENT].mean(axis=1, keepdims=True)


def _levels(beat: Floats, edges: tuple[int, ...]) -> Floats:
    return np.add.reduceat(beat[:, : edges[-1]], edges[:-1], axis=1) / np.diff(edges)


def _of_leads(beat: Floats) -> Floats:
    """Return the outline of each lead, and the logarithms of its waves' heights."""
    qrs, t_wave = beat[:, _QRS], beat[:, _T_WAVE]
    up_to_r = np.arange(qrs.shape[1]) <= qrs.argmax(axis=1)[:, None]
    heights = (  # each with the least that counts and a usual size, in mV
        (qrs.max(axis=1), 0.1, 0.7),
        (qrs.min(axis=1), 0.1, 0.5),
        ((qrs * up_to_r).min(axis=1), 0.04, 0.1),
        (t_wave.max(axis=1).clip(min=0), 0.04, 0.2),
        (t_wave.min(axis=1).clip(max=0), 0.04, 0.08),
        (np.abs(np.diff(qrs, axis=1)).max(axis=1), 0.05, 0.5),
    )
    return np.column_stack(
        [
            np.arcsinh(_levels(beat, _P_EDGES) / 0.1),
            0.7 * np.arcsinh((qrs[:, ::2] + qrs[:, 1::2]) / 0.4),
            np.arcsinh(_levels(beat, _ST_T_EDGES) / 0.1),
            *(1.5 * np.log((np.abs(own) + least) / usual) for own, least, usual in heights),
        ]
    )


def _of_all(beat: Floats, intervals_s: Floats) -> Floats:
    """Return how the slopes spread in time, which shows the QRS's width, and the rhythm."""
    slopes = _slopes(beat)[_AROUND_QRS].reshape(-1, 2).mean(axis=1)
    intervals_s = intervals_s if len(intervals_s) else np.ones(1)
    return np.r_[
        2 * np.log(slopes / (slopes.mean() + 1e-3) + 0.1),
        4 * np.log(np.median(intervals_s) / 0.85),
        np.log((intervals_s.std() + 0.02) / 0.06),
    ]
