"""Networks that learn from 2.5 s strips, and read a window strip by strip.

A strip holds most of what its window shows, for a quarter of the work, and is cut anew each time.
Strodthoff et al. 2021 train so on PTB-XL.

A window is read as the mean odds of seven overlapping strips.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fedecg.signal.arrays import Floats

STRIP_SAMPLES = 320


def cut_strips(windows: Floats, rng: Generator) -> Floats:
    """Return a strip from anywhere in each window."""
    starts = rng.integers(windows.shape[-1] - STRIP_SAMPLES + 1, size=len(windows))
    return np.stack([w[..., s : s + STRIP_SAMPLES] for w, s in zip(windows, starts, strict=True)])


def over_strips(network: Callable[[Tensor], Tensor], maps: Tensor, step: int = 1) -> Tensor:
    """Return the logits of (batch, channel, 1, time), pooled over strips that overlap by half.

    A column of `maps` stands for `step` samples. Odds are averaged, not logits, so that one
    ectopic beat is not outvoted by the strips that lack it.
    """
    columns = STRIP_SAMPLES // step
    if maps.shape[-1] == columns:
        return network(maps)
    starts = range(0, maps.shape[-1] - columns + 1, columns // 2)
    logits = torch.stack([network(maps[..., start : start + columns]) for start in starts])
    return logits.logsumexp(dim=0) - math.log(len(starts))
