"""Changes to windows shaped (window, lead, time) that keep their findings."""

import numpy as np
from numpy.random import Generator

from fedecg.signal.arrays import Floats, Ints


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

    Those mostly have the first two leads, I and II. They are noisier and less true to scale, and a
    single lead may be worn either way round.
    """
    count, leads, _ = windows.shape
    some = rng.integers(leads, size=count) + 1
    kept = np.choose(rng.choice(4, count, p=(0.35, 0.2, 0.15, 0.3)), [1, 2, some, leads])
    gains = _gains(windows, kept, rng, np.where(np.arange(leads) < 2, 8.0, 1.0))
    left = (windows.any(axis=-1) & (gains > 0)).sum(axis=1)
    gains[left == 1] *= rng.choice([-1, 1], ((left == 1).sum(), 1))
    gains[left <= 2] *= rng.lognormal(0, 0.3, ((left <= 2).sum(), 1))
    changed = windows * gains[..., None]
    noisy = changed.any(axis=-1) & (left <= 2)[:, None]
    levels_mv = rng.exponential(0.015, (noisy.sum(), 1))
    changed[noisy] += levels_mv * rng.standard_normal(changed[noisy].shape, np.float32)
    return changed
