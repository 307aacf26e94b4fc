"""The noise of a recorder that is worn."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from fedecg.signal.arrays import Floats


def worn_noise(rng: Generator, samples: int, fs_hz: float) -> Floats:
    """Return wander, electrode motion and muscle noise of unit size, which come and go."""
    hz, total = fft.rfftfreq(samples, 1 / fs_hz), np.zeros(samples)
    knots = np.linspace(0, samples, 2 + round(samples / fs_hz / 2))
    for centre_hz, size in ((0.7, 2.0), (3.0, 0.7), (22.0, 0.6)):
        ratio = hz / centre_hz
        band = fft.irfft(fft.rfft(rng.normal(size=samples)) * ratio**2 / (1 + ratio**4), samples)
        swell = np.interp(np.arange(samples), knots, rng.lognormal(-0.3, 0.7, len(knots)))
        total += size * rng.uniform(0.3, 1) * swell * band / band.std()
    return total
