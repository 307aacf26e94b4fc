"""Lennox and Mahmud's network, 300-128-19, which is meant for a microcontroller.

A fixed linear filter before the first layer, which the paper lacks, speeds training.
"""

from torch import Tensor, nn
from torch.nn import functional

from fedecg.models.layers import Blueprint


class BeatMlp(nn.Sequential):
    """One hidden layer."""

    view = "beat"

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(
            nn.Linear(blueprint.width, 128), nn.ReLU(), nn.Linear(128, blueprint.classes)
        )

    def forward(self, beats: Tensor) -> Tensor:
        # Damping the slow waves speeds training. It is linear, so the first layer could absorb it.
        centred = beats - beats.mean(dim=1, keepdim=True)
        slow = functional.avg_pool1d(centred[:, None], 31, stride=1, padding=15)[:, 0]
        return super().forward(16 * (centred - 0.8 * slow))
