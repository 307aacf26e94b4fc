"""What every architecture is built from, and what it is told."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fedecg.signal.filters import WINDOW_SAMPLES


@dataclass(frozen=True)
class Blueprint:
    """The number of classes, the run's `size` and `norm` settings, and an example's shape.

    `leads` is 0 where an example is one series, with no axis for leads.
    """

    classes: int
    size: str = "compact"
    norm: str = "batch"
    width: int = WINDOW_SAMPLES
    leads: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.leads, self.width) if self.leads else (self.width,)

    @property
    def scalogram_view(self) -> str:
        return "scalogram" if self.size == "compact" else "image"

    def norm_layer(self, channels: int) -> nn.Module:
        """Return a normalisation layer for a convolution with `channels` outputs."""
        return nn.BatchNorm2d(channels) if self.norm == "batch" else nn.GroupNorm(4, channels)


def convolution(
    blueprint: Blueprint,
    inputs: int,
    outputs: int,
    kernel: tuple[int, int] = (3, 3),
    stride: tuple[int, int] = (1, 1),
    groups: int = 1,
) -> nn.Sequential:
    """Return a convolution, its normalisation and a ReLU."""
    padding = (kernel[0] // 2, kernel[1] // 2)
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding, groups=groups, bias=False),
        blueprint.norm_layer(outputs),
        nn.ReLU(inplace=True),
    )


def along_time(
    blueprint: Blueprint, inputs: int, outputs: int, kernel: int, stride: int = 1, groups: int = 1
) -> nn.Sequential:
    """Return the same for maps one row high, on which a CPU is faster than on 1-D layers."""
    return convolution(blueprint, inputs, outputs, (1, kernel), (1, stride), groups)


def dense_head(inputs: int, width: int, classes: int, dropout: float) -> nn.Sequential:
    """Return the three dense layers that end AlexNet and VGG."""
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.ReLU(),
        nn.Dropout(dropout),
        nn.Linear(width, width),
        nn.ReLU(),
        nn.Linear(width, classes),
    )


def expect_few(network: nn.Module) -> None:
    """Start the last layer at about one class a window, so that no steps go into learning that."""
    *_, bias = network.parameters()
    nn.init.constant_(bias, -math.log(len(bias)))


class OverTime(nn.Module):
    """Summarise (batch, channel, ...) by each channel's mean and maximum.

    A rhythm shows in the mean; one ectopic beat, wherever it falls, shows in the maximum.
    """

    def forward(self, maps: Tensor) -> Tensor:
        series = maps.flatten(2)
        return torch.cat([series.mean(dim=2), series.amax(dim=2)], dim=1)
