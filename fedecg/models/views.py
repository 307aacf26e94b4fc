"""Views: the forms in which members see a batch of cleaned windows, or of beats.

On one lead, a window is scaled so that a typical QRS is 1 tall, so the recorder's unit does not
matter. Its scalogram has three channels: the log magnitude, and the real and imaginary parts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch.nn import functional

from fedecg.models import lead_views
from fedecg.models.lead_views import IMAGE_SIDE
from fedecg.models.wavelets import make_bank
from fedecg.signal.arrays import Floats
from fedecg.signal.features import rhythm_features
from fedecg.signal.filters import WINDOW_SAMPLES
from fedecg.signal.median_beat import median_beat_values
from fedecg.signal.scalogram import WaveletBank, normalise, scalogram


@dataclass(frozen=True)
class View:
    """What is made of one series an example, and what of several leads; a view may lack either.

    A `slow` view is made once for a client's windows; others afresh for every batch. In training,
    a view of `strips` is made of a strip of each window.
    """

    of_series: Callable[[Floats], Floats] | None = None
    of_leads: Callable[[Floats], Floats] | None = None
    slow: bool = False
    strips: bool = False

    def fits(self, leads: bool) -> bool:
        return bool(self.of_leads if leads else self.of_series)

    def make(self, windows: Floats) -> Floats:
        """Return a batch of cleaned windows, or of beats, in this view."""
        make = self.of_leads if windows.ndim == 3 else self.of_series
        if make is None:
            raise ValueError(f"the view takes no examples of shape {windows.shape[1:]}")
        return make(windows)


@cache
def wavelet_bank(rows: int, step: int) -> WaveletBank:
    """Return the bank of `rows` wavelets, spaced evenly in octaves from 32 Hz down to 2.5 Hz."""
    return make_bank(np.geomspace(32, 2.5, rows), WINDOW_SAMPLES, step)


def _image(windows: Floats) -> Floats:
    detailed = torch.from_numpy(scalogram(windows, wavelet_bank(48, 2)))
    size = (IMAGE_SIDE, IMAGE_SIDE)
    return functional.interpolate(detailed, size, mode="bilinear", antialias=True).numpy()


VIEWS = {
    "scalogram": View(
        lambda windows: scalogram(windows, wavelet_bank(8, 2)), lead_views.lead_scalograms
    ),
    "image": View(_image, lead_views.lead_sheet),
    "features": View(rhythm_features, slow=True),
    "signal": View(lambda windows: normalise(windows)[:, None, :], np.ascontiguousarray),
    "beat": View(np.ascontiguousarray),  # as the task describes it
    "median-beat": View(
        lambda windows: median_beat_values(normalise(windows)[:, None]),
        median_beat_values,
        slow=True,
    ),
    "upright": View(lambda windows: lead_views.upright(windows[:, None]), lead_views.upright),
    "strip": View(of_leads=lambda windows: lead_views.level(windows)[:, :, None], strips=True),
    "strip-scalogram": View(of_leads=lead_views.folded_scalograms, strips=True),
}
