"""The members' wavelet banks, whose products go to PyTorch's convolution."""

import numpy as np
import torch

from fedecg.signal.arrays import Floats
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.signal.scalogram import WaveletBank, correlate

WAVELET = "cgau2"  # barely two cycles long, so a QRS keeps its width in the image


def _as_row(blocks: Floats) -> torch.Tensor:
    """Return channels-last images one row high, with a block's samples as channels; no copy."""
    return torch.from_numpy(blocks.reshape(len(blocks), 1, *blocks.shape[1:]).transpose(0, 3, 1, 2))


def _convolve(blocks: Floats, filters: Floats) -> Floats:
    """Do what `correlate` does, without its copy of the signal for each block of a filter."""
    series, kernels, padding = _as_row(blocks), _as_row(filters), (0, filters.shape[1] // 2)
    # conv2d would choose its method, and so its rounding, by the size of the batch.
    made = torch.mkldnn_convolution(series, kernels, None, padding, (1, 1), (1, 1), 1)
    return np.ascontiguousarray(made.numpy()[:, :, 0].swapaxes(1, 2))


def make_bank(frequencies_hz: Floats, samples: int, step: int) -> WaveletBank:
    """Return the bank for cleaned windows of this length."""
    fastest = _convolve if torch.backends.mkldnn.is_available() else correlate
    return WaveletBank(WAVELET, frequencies_hz, MODEL_FS_HZ, samples, step, correlate=fastest)
