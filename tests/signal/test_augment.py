import numpy as np
from scipy import fft

from fedecg.signal.augment import _noise
from fedecg.signal.filters import MODEL_FS_HZ


def test_noise_is_the_sum_of_its_bands_each_at_the_level_that_was_drawn():
    count, samples = 16, 320
    rng, hz = np.random.default_rng(0), fft.rfftfreq(samples, 1 / MODEL_FS_HZ)
    white = rng.standard_normal((count, len(hz), 2), np.float32) @ [1, 1j]
    expected, column = np.zeros((count, samples)), (count, 1)
    for centre_hz, steady, burst in ((0.7, 0.025, 0.1), (3.0, 0.007, 0.07), (22.0, 0.012, 0.06)):
        band = fft.irfft(white * (hz / centre_hz) ** 2 / (1 + (hz / centre_hz) ** 4))
        floor = rng.exponential(steady, column)
        peak = rng.exponential(burst, column) * (rng.random(column) < 0.3)
        away = (np.linspace(0, 1, samples) - rng.random(column)) / rng.uniform(0.02, 0.2, column)
        expected += band / band.std(axis=-1, keepdims=True) * (floor + peak / (1 + away**2) ** 2)
    found = _noise((count, samples), np.random.default_rng(0))
    np.testing.assert_allclose(found, expected, atol=1e-5)
