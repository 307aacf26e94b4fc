"""One hidden layer on measurements of the typical beat.

Noise for differential privacy falls on every weight, so few weights on fixed features bear it best.
"""

from torch import nn

from fedecg.models.layers import Blueprint
from fedecg.signal.median_beat import LEAD_VALUES, SHARED_VALUES

_WIDTH = 32


class MedianNet(nn.Sequential):
    view = "median-beat"

    def __init__(self, blueprint: Blueprint) -> None:
        inputs = (blueprint.leads or 1) * LEAD_VALUES + SHARED_VALUES
        super().__init__(nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, blueprint.classes))
