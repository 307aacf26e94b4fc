import numpy as np
import pytest
import pywt
import torch

from fedecg.models.network import as_input
from fedecg.models.views import VIEWS
from fedecg.models.wavelets import WAVELET, make_bank


@pytest.mark.parametrize("onednn", {False, torch.backends.mkldnn.is_available()})
@pytest.mark.parametrize(
    ("count", "rows", "samples", "step"),
    [(101, 8, 1280, 2), (2, 19, 1001, 2), (30, 4, 320, 4), (1, 1, 50, 3)],
)
def test_images_are_pywavelets_coefficients_compressed(
    monkeypatch, onednn, count, rows, samples, step
):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: onednn)
    windows = np.random.default_rng(0).normal(size=(count, samples))
    bank = make_bank(np.geomspace(32, 2.5, rows), samples, step)
    exact = pywt.cwt(windows, bank.scales, WAVELET, method="fft")[0].swapaxes(0, 1)[..., ::step]
    exact *= 12 / np.sqrt(bank.scales)[:, None]
    height = np.log1p(np.abs(exact))
    turned = height * np.exp(1j * np.angle(exact))
    expected = np.stack([height, turned.real, turned.imag], axis=1)
    np.testing.assert_allclose(bank.images(windows), expected, atol=3e-5)


@pytest.mark.parametrize(
    ("view", "shape"),
    [("scalogram", (1280,)), ("strip-scalogram", (12, 320)), ("strip-scalogram", (1, 1280))],
)
def test_an_image_is_the_same_to_the_bit_in_any_batch_and_precision(view, shape):
    windows = np.random.default_rng(0).standard_normal((101, *shape), np.float32)
    windows[2] = np.nan
    together = VIEWS[view].make(windows)
    assert np.isfinite(together[3:]).all()
    for count in (1, 2, 7, 32):
        with torch.autocast("cpu", torch.bfloat16):
            apart = VIEWS[view].make(windows[3 : 3 + count])
        np.testing.assert_array_equal(apart, together[3 : 3 + count])


@pytest.mark.parametrize("shape", [(2, 3, 8, 5), (1, 12, 1, 5), (2, 1, 4, 5), (2, 3, 5)])
def test_an_input_keeps_its_values_and_an_image_has_its_channels_last(shape):
    view = np.random.default_rng(0).standard_normal(shape, np.float32)
    expected = torch.from_numpy(view)
    if len(shape) == 4:
        expected = expected.contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(as_input(view).cpu(), expected, rtol=0, atol=0, check_stride=True)
