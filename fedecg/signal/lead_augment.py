"""Changes to windows shaped (window, lead, time) that keep their findings.

A missing lead is zeros, and the others are scaled up to make good. Training drops up to five of
twelve. In `findings`, three windows in four keep only one or two, often I and II, with a wearable's
noise and either polarity, so that one model can serve carts, Holters and watches.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.augment import as_recorded
from fedecg.signal.impostors import interference

_MOST_SHIFT = 24  # samples; more could push a window's only ectopic beat out of it


def _gains(windows: Floats, kept: Ints, rng: Generator, liking: Floats | float = 1.0) -> Floats:
    """Return about 1 for `kept` of the leads that each window has, and 0 for the others.

    Gains stay near 1, since some diagnoses are read from heights.
    """
    present = windows.any(axis=-1)
    draws = np.where(present, rng.exponential(size=present.shape) / liking, np.inf)
    chosen = draws.argsort(axis=1).argsort(axis=1) < kept[:, None]
    return (chosen * rng.lognormal(0, 0.07, present.shape)).astype(np.float32)


def vary_leads(windows: Floats, rng: Generator) -> Floats:
    """Return the windows with each lead a little taller or shorter, and some with leads missing."""
    count, leads, _ = windows.shape
    kept = np.where(rng.random(count) < 0.3, rng.integers(leads // 2, leads, count) + 1, leads)
    return windows * _gains(windows, kept, rng)[..., None]


def as_any_device(windows: Floats, rng: Generator) -> Floats:
    """Return some windows whole, and the others as a Holter or a watch might have recorded them.

    Those mostly have the first two leads, I and II, or a single one that lies between two others,
    as a patch's does. They are noisier and less true to scale, and may be worn either way round.
    """
    count, leads, samples = map(int, windows.shape)
    some = rng.integers(min(leads, 6), size=count) + 1
    kept = np.choose(rng.choice(4, count, p=(0.55, 0.17, 0.17, 0.11)), [1, 2, some, leads])
    gains = _gains(windows, kept, rng, np.where(np.arange(leads) < 2, 4.0, 1.0))
    rows, places = np.nonzero(windows.any(axis=-1) & (gains > 0))
    series, left = windows[rows, places], np.bincount(rows, minlength=count)[rows]

    between = np.flatnonzero((left == 1) & (rng.random(len(rows)) < 0.25))
    others = windows[rows[between], rng.integers(leads, size=len(between))]
    series[between] += rng.uniform(-0.8, 0.8, (len(between), 1)).astype(np.float32) * others
    worn = np.flatnonzero((left <= 3) & (rng.random(count)[rows] < 0.6))
    if len(worn):
        heights_mv = rng.lognormal(0, 0.3, (len(worn), 1)) * np.abs(series[worn]).max(1)[:, None]
        recorded = as_recorded(series[worn], rng, rng.random((len(worn), 1)))
        for row in np.flatnonzero(rng.random(len(worn)) < 0.25):
            recorded[row] += interference(rng)[:samples]
        series[worn] = heights_mv * recorded
    series *= (gains[rows, places] * np.where(left == 1, rng.choice([-1, 1], len(rows)), 1))[
        :, None
    ]

    starts = rng.integers(2 * _MOST_SHIFT, size=count)[rows]
    padded = np.pad(series, ((0, 0), (_MOST_SHIFT, _MOST_SHIFT)), "edge")
    changed = np.zeros_like(windows)
    changed[rows, places] = sliding_window_view(padded, samples, axis=1)[
        np.arange(len(rows)), starts
    ]
    return changed
