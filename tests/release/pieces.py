"""A user's own member and data set. Stored files name them as `pieces.py:Name`."""

import numpy as np
from torch import nn


class Small(nn.Sequential):
    view = "signal"

    def __init__(self, classes):
        super().__init__(
            nn.Conv1d(1, 6, 15, stride=8, bias=False),
            nn.BatchNorm1d(6),
            nn.Tanh(),
            nn.AdaptiveAvgPool1d(2),
            nn.Flatten(),
            nn.Linear(12, classes),
        )


def examples():
    """Twelve patients, each with 20 s of every class, drawn as bumps."""
    rng, time_s = np.random.default_rng(0), np.arange(20 * 128) / 128
    kinds = {"NSR": (0.02, 0.01), "AFIB": (0.02, 0.3), "PVC": (0.04, 0.1), "LBBB": (0.06, 0.01)}
    for patient in range(12):
        for label, (width_s, jitter_s) in kinds.items():
            beats_s = np.cumsum(0.8 + rng.uniform(-jitter_s, jitter_s, 30))
            bumps = np.exp(-(((time_s[:, None] - beats_s) / width_s) ** 2)).sum(axis=1)
            yield bumps + rng.normal(0, 0.01, len(time_s)), 128, label, f"p{patient}"
