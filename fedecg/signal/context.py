"""How a beat differs from the beats before it, in shape and in timing.

Patients differ more than classes do, so nearly every measure is relative to the patient's own
usual beat and rhythm. None depends on gain or polarity, and each lies near unit size.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.cuts import FUTURE_S, Stretch, quantiles

FEATURES = 54

Mask = NDArray[np.bool_]

_TIMES_S = np.arange(-40, 57) / 128
_P, _QRS, _ST_T = slice(4, 32), slice(28, 53), slice(53, 90)
_SHAPES, _OUTLINES, _INTERVALS = 32, 64, 80  # how many beats back each is judged by
_TINY = 1e-6


def _rms(values: Floats) -> Floats:
    return np.sqrt(np.einsum("...t,...t", values, values) / values.shape[-1]) + _TINY


def _detrended(values: Floats) -> Floats:
    ramp = np.linspace(-1, 1, values.shape[-1], dtype=values.dtype)
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred - (values @ ramp / (ramp @ ramp))[..., None] * ramp


# Smoothing and detrending are linear, and one product does both far faster.
_P_FILTER = _detrended(ndimage.gaussian_filter1d(np.eye(_P.stop - _P.start, dtype=np.float32), 1.2))


def _correlation(first: Floats, second: Floats) -> Floats:
    return np.einsum("...t,...t", first, second) / first.shape[-1] / (_rms(first) * _rms(second))


def _sharpness(qrs: Floats) -> Floats:
    return _rms(np.diff(qrs)) / _rms(qrs)


def _width(qrs: Floats) -> Floats:
    """Return the spread in time of the slopes, in samples."""
    slopes = np.diff(qrs) ** 2 + _TINY**2
    lags = np.arange(slopes.shape[-1]) - (slopes.shape[-1] - 1) / 2
    return np.sqrt(slopes @ lags**2 / slopes.sum(axis=-1))


def _p_wave(cuts: Floats) -> Floats:
    return cuts[..., _P] @ _P_FILTER


def _likeness(qrs: Floats, recent: Mask) -> Floats:
    """Return, for each history, how alike every two of its beats are, from 0 to 1."""
    products = qrs @ qrs.swapaxes(1, 2)
    energy = products.diagonal(axis1=1, axis2=2) + _TINY**2
    apart = 1 - 2 * products / (energy[:, :, None] + energy[:, None, :])
    return np.exp(-apart / 0.08) * recent[:, None, :]


def _shape(cuts: Floats, weights: Floats) -> list[Floats]:
    """Compare the last beat of each history with the usual beat: their mean by `weights`."""

    def usual(values: Floats) -> Floats:
        return (weights * values).sum(axis=1)

    own, template = cuts[:, -1], (weights[:, None, :] @ cuts)[:, 0]
    each_qrs, usual_qrs = _detrended(cuts[..., _QRS]), _detrended(template[:, _QRS])
    qrs, size = each_qrs[:, -1], _rms(usual_qrs)
    distances = _rms(each_qrs - usual_qrs[:, None]) / size[:, None]
    late = cuts[..., _QRS.start : _ST_T.stop] - template[:, None, _QRS.start : _ST_T.stop]
    st_t = late[..., _QRS.stop - _QRS.start :] - late[..., :3].mean(axis=-1, keepdims=True)
    t_distances = _rms(st_t) / size[:, None]
    p_waves, usual_p = _p_wave(cuts), _p_wave(template)
    p_fits, p_distances = _correlation(p_waves, usual_p[:, None]), _rms(p_waves - usual_p[:, None])
    slow, usual_slow = (
        _detrended(each[:, _QRS.start - 4 : _ST_T.stop]) for each in (own, template)
    )
    return [
        np.log(distances[:, -1] + 0.05) + 1,
        np.log((distances[:, -1] + 0.03) / (usual(distances) + 0.03)),
        np.log(distances[:, -2] + 0.05) + 1,
        np.log(1.02 - _correlation(qrs, usual_qrs)) / 1.5 + 1.5,
        np.log(1.02 - _correlation(slow, usual_slow)) / 1.5 + 1.5,
        2 * np.log(_rms(qrs) / size),
        2 * np.log(_rms(slow) / _rms(usual_slow)),
        3 * np.log(_sharpness(qrs) / _sharpness(usual_qrs)),
        3 * np.log(_sharpness(qrs) / 0.5),
        3 * np.log(_width(qrs) / _width(usual_qrs)),
        3 * np.log(_width(qrs) / 3.5),
        np.log(t_distances[:, -1] + 0.03) + 1.2,
        np.log((t_distances[:, -1] + 0.03) / (usual(t_distances) + 0.03)),
        # An artefact is rough all around; an ectopic beat is followed by a smooth T wave.
        np.log(_rms(np.diff(st_t[:, -1], 2)) / size + 0.005) + 3.2,
        np.log(usual(distances) + 0.03) + 1.8,
        2 * p_fits[:, -1] - 1,
        3 * usual(p_fits) - 2,
        np.log(p_distances[:, -1] / (usual(p_distances) + 0.005 * size) + 0.2),
        np.log(p_distances[:, -1] / _rms(usual_p) + 0.1),
        np.log(_rms(p_waves[:, -1]) / _rms(usual_p) + 0.1),
        2 * _correlation(p_waves[:, -1], p_waves[:, -2]) - 1,
    ]


def _outline(stretch: Stretch, rows: Ints, every: Floats) -> list[Floats]:
    """Compare beats by measures that need no template, which a long ectopic run would take over."""
    qrs = _detrended(every[:, _QRS])
    peak = np.abs(qrs).max(axis=1, keepdims=True).clip(min=1e-300)
    size = peak * _rms(qrs / peak)[:, None]
    beats = (every - every[:, 24:30].mean(axis=1, keepdims=True)) / size
    area, t_wave = beats[:, 30:52].mean(axis=1), beats[:, 58:88].mean(axis=1)
    slopes = np.abs(np.diff(beats[:, 26:58]))
    travelled = slopes.cumsum(axis=1) / (slopes.sum(axis=1, keepdims=True) + _TINY)
    duration = ((travelled > 0.1) & (travelled < 0.9)).sum(axis=1)
    # Each with the quantile of recent beats at which conducted ones lie.
    measures = (
        (np.arcsinh(-3 * area * t_wave), 0.3),  # a T wave that points away from the QRS
        (np.log(np.abs(area) + 0.1), 0.3),
        (np.log(np.abs(t_wave) + 0.1), 0.3),
        (3 * np.log(duration + 1), 0.3),
        (3 * np.log(slopes.max(axis=1) + 0.016), 0.7),
        (np.log(_rms(np.diff(beats[:, :26], 2)) + 0.01), 0.5),  # noise before the beat
        (np.log(_rms(_detrended(beats[:, 2:28])) + 0.02), 0.5),
    )
    past, recent = stretch.history(rows, _OUTLINES)
    units = (qrs / size).astype(np.float32)
    fits = np.einsum("nt,npt->np", units[rows], units[past[:, :-1]]) / units.shape[1]
    fits *= recent[:, :-1]
    return [
        *(each[rows] - quantiles(each[past], recent, share)[0] for each, share in measures),
        *(np.log(1.02 - fit) / 1.5 + 1.5 for fit in (fits.max(axis=1), fits[:, -1], fits[:, -2])),
    ]


def _timing(stretch: Stretch, rows: Ints, conducted: Mask) -> list[Floats]:
    """`conducted` tells which of the last few beats look like the usual one."""
    past, recent = stretch.history(rows, _INTERVALS)
    mean_s = stretch.mean_interval_s(rows)
    known = recent & ~np.isnan(stretch.before_s[past])
    # Logarithms, so that every difference is a ratio.
    rr = np.log(np.where(known, stretch.before_s[past], mean_s[:, None]).clip(0.15, 3))
    known[:, -1] = True
    own, mean, after = rr[:, -1], np.log(mean_s), np.log(stretch.after_s[rows].clip(0.15))
    short, median, long = quantiles(rr, known, 0.2, 0.5, 0.85)
    (local,) = quantiles(rr[:, -9:], known[:, -9:], 0.5)

    near = rr[:, -_SHAPES:]
    between = known[:, -_SHAPES:] & conducted & np.roll(conducted, 1, axis=1)
    steps, steady = np.abs(np.diff(near)), between[:, 1:] & between[:, :-1]
    calm, typical = quantiles(steps, steady, 0.25, 0.5)
    all_calm, all_typical = quantiles(np.abs(np.diff(rr)), known[:, 1:] & known[:, :-1], 0.25, 0.5)

    def share_near(value: Floats) -> Floats:
        return (known & (np.abs(rr - value[:, None]) < 0.05)).sum(axis=1) / known.sum(axis=1)

    ceiling = np.log(FUTURE_S)
    return [
        *(4 * (own - other) for other in (mean, median, long, local, rr[:, -2])),
        4 * (rr[:, -2] - mean),
        4 * (after - np.minimum(local, ceiling)),
        4 * (after - np.minimum(own, ceiling)),
        1.0 * (after >= ceiling),
        2 * (own + 0.3),
        3 * (long - short) - 0.5,
        *(np.log(step + 0.01) + 3 for step in (calm, typical, all_calm, all_typical)),
        np.arcsinh((own - local) / (typical + 0.015)) / 1.5,
        np.arcsinh((own - mean) / (all_calm + 0.015)) / 1.5,
        3 * share_near(own) - 1.5,
        3 * share_near(median) - 1.5,
    ]


def context_features(stretch: Stretch, rows: Ints) -> Floats:
    """Return a row of `FEATURES` for each of `rows`."""
    past, recent = stretch.history(rows, _SHAPES)
    past = np.where(recent, past, rows[:, None])
    every = stretch.cut(slice(None), _TIMES_S)
    heights = np.ptp(every[:, _QRS], axis=1)[past].max(axis=1).clip(min=1e-300)
    cuts = (every[past] / heights[:, None, None]).astype(np.float32)
    qrs = _detrended(cuts[..., _QRS])
    likeness = _likeness(qrs, recent)

    # In bigeminy half the beats are ectopic; the conducted ones are the sharper and the later.
    ratios = stretch.before_s[past] / stretch.mean_interval_s(rows)[:, None]
    lateness = np.nan_to_num(ratios, nan=1).clip(0.5, 1.4).astype(np.float32)
    support = (likeness @ lateness.clip(max=1.1)[..., None] ** 3)[..., 0] * _sharpness(qrs) ** 2
    family = likeness[np.arange(len(rows)), np.where(recent, support, -1).argmax(axis=1)]
    weights = family * lateness**4
    weights[:, -1] = 0.01 * weights[:, -1] + _TINY  # a beat is not its own standard, unless alone
    weights /= weights.sum(axis=1, keepdims=True)

    alike, count = likeness[:, -1] + _TINY * recent, recent.sum(axis=1)
    columns = [
        *_shape(cuts, weights),
        *_timing(stretch, rows, family > 0.3),
        3 * alike.sum(axis=1) / count - 1.5,
        4 * (alike * np.log(lateness)).sum(axis=1) / alike.sum(axis=1),
        3 * family.sum(axis=1) / count - 2,
        2 * np.exp(-count / 4),
        *_outline(stretch, rows, every),
    ]
    return np.column_stack(columns).clip(-5, 5)
