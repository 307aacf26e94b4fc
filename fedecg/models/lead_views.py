"""Views of windows with several leads, shaped (window, lead, time).

They keep the millivolts, since hypertrophy and low voltage are read from heights.
"""

from functools import cache

import numpy as np
import torch
from torch.nn import functional

from fedecg.models.wavelets import make_bank
from fedecg.signal.arrays import Floats
from fedecg.signal.scalogram import WaveletBank, normalise

IMAGE_SIDE = 227
ROWS = 4  # the wavelet is over an octave wide, so these few leave no gap
STEP = 4  # samples to a column

LARGEST_MV = 8.0  # only a loose electrode or a pacing spike goes beyond
TALLEST = 4.0  # the same, in typical QRS complexes


def level(windows: Floats) -> Floats:
    """Return the windows scaled up where leads are missing, so that few weigh as much as all."""
    present = windows.any(axis=-1).sum(axis=-1).clip(min=1)
    gains = np.sqrt(windows.shape[1] / present, dtype=np.float32)
    return windows.clip(-LARGEST_MV, LARGEST_MV) * gains[:, None, None]


def upright(windows: Floats) -> Floats:
    """Return each lead with a typical QRS of 1 that points up. A missing lead stays zeros."""
    present, result = windows.any(axis=-1), np.zeros(windows.shape, np.float32)
    if present.any():
        leads = normalise(windows[present]).clip(-TALLEST, TALLEST)
        skew = np.einsum("lt,lt,lt->l", leads, leads, leads)
        result[present] = np.where(skew[:, None] < 0, -leads, leads)
    return result


@cache
def lead_bank(rows: int, samples: int) -> WaveletBank:
    return make_bank(np.geomspace(20, 2, rows), samples, STEP)


def lead_scalograms(windows: Floats, rows: int = ROWS) -> Floats:
    """Return images shaped (window, 3 × lead, frequency, time): three channels for each lead."""
    count, leads, samples = windows.shape
    images = lead_bank(rows, samples).images(level(windows).reshape(-1, samples))
    return images.reshape(count, 3 * leads, *images.shape[2:])


def folded_scalograms(windows: Floats) -> Floats:
    """Return the scalograms one row high, with each frequency as channels of its own."""
    images = lead_scalograms(windows)
    return images.reshape(len(images), -1, 1, images.shape[-1])


def lead_sheet(windows: Floats) -> Floats:
    """Return one square image a window, with its leads' scalograms one under another."""
    count, leads, _ = windows.shape
    images = torch.from_numpy(lead_scalograms(windows, 16)).unflatten(1, (leads, 3))
    sheet, size = images.transpose(1, 2).reshape(count, 3, 16 * leads, -1), (IMAGE_SIDE, IMAGE_SIDE)
    return functional.interpolate(sheet, size, mode="bilinear", antialias=True).numpy()
