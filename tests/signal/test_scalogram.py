import numpy as np
import pytest
import pywt

from fedecg.signal.scalogram import WaveletBank, normalise, scalogram

FREQUENCIES_HZ = np.geomspace(40, 1.5, 9)


@pytest.mark.parametrize("wavelet", ["cgau2", "cmor1.5-1.0", "morl", "mexh"])
@pytest.mark.parametrize(("samples", "step"), [(1280, 1), (1280, 2), (1001, 4), (200, 3)])
def test_transform_equals_pywavelets(wavelet, samples, step):
    windows = np.random.default_rng(0).normal(size=(3, samples))
    bank = WaveletBank(wavelet, FREQUENCIES_HZ, 128, samples, step)
    expected, frequencies_hz = pywt.cwt(windows, bank.scales, wavelet, 1 / 128, method="fft")
    np.testing.assert_allclose(
        bank.transform(windows), expected.swapaxes(0, 1)[..., ::step], atol=1e-4
    )
    np.testing.assert_allclose(frequencies_hz, FREQUENCIES_HZ, rtol=0.02)


def test_image_ignores_gain_and_stays_finite_on_a_flat_line():
    bank = WaveletBank("cgau2", FREQUENCIES_HZ, 128, 1280, 2)
    window = np.random.default_rng(0).normal(size=1280).astype(np.float32)
    images = scalogram(np.stack([window, 4000 * window, 0 * window]), bank)
    assert (images.shape, images.dtype) == ((3, 3, 9, 640), np.float32)
    np.testing.assert_allclose(images[0], images[1], atol=1e-4)
    np.testing.assert_allclose(images[2], 0, atol=1e-5)


def test_one_large_beat_does_not_set_the_scale():
    window = np.zeros((1, 1280))
    window[0, 50::100] = 2
    window[0, 650] = 9
    assert normalise(window)[0, 50] == 1


def test_the_scale_is_the_median_stretch_and_at_least_a_tenth_of_the_tallest():
    windows = np.repeat([[3.0, -1, 5, 2, -4], [0, 0, 1, 0, -20]], 256, axis=1)
    np.testing.assert_allclose(normalise(windows), windows / [[3], [2]])
