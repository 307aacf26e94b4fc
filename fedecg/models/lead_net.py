"""A network for any leads of a whole window, whatever their names, order, gain and polarity.

Every lead goes through the same first layers. Their maps are then averaged beat by beat, with
most weight on the leads that show most, and the rest of the network follows the rhythm.
"""

import torch
from torch import Tensor, nn

from fedecg.models.layers import Blueprint, OverTime, along_time, expect_few

_LEAD_WIDTH = 48
_ROUND_ROWS = 32
_WIDTHS = (64, 64, 96, 96)  # at 16, 8, 4 and 2 columns a second


class _Block(nn.Module):
    """Two convolutions and a way around them."""

    def __init__(self, blueprint: Blueprint, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = along_time(blueprint, inputs, outputs, 3)
        self.second = along_time(blueprint, outputs, outputs, 5)[:-1]

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.first(maps)
        return (self.second(maps) + maps).relu_()


class LeadNet(nn.Module):
    """Its weights do not depend on the task's leads, so it can start a model for any others."""

    view = "upright"

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.lead = nn.Sequential(
            along_time(blueprint, 1, 24, 15, 4),
            along_time(blueprint, 24, _LEAD_WIDTH, 5),
            nn.MaxPool2d((1, 2)),
        )
        self.worth = nn.Sequential(OverTime(), nn.Linear(2 * _LEAD_WIDTH, _LEAD_WIDTH))
        layers: list[nn.Module] = []
        for inputs, outputs in zip((_LEAD_WIDTH, *_WIDTHS), _WIDTHS, strict=False):
            layers += [nn.MaxPool2d((1, 2)), _Block(blueprint, inputs, outputs)]
        self.rhythm = nn.Sequential(
            *layers[1:], OverTime(), nn.Dropout(0.1), nn.Linear(2 * _WIDTHS[-1], blueprint.classes)
        )
        expect_few(self)

    def forward(self, leads: Tensor) -> Tensor:
        present = leads.abs().amax(dim=2) > 0
        if torch.compiler.is_compiling():  # an exported graph has fixed shapes
            return self.rhythm(self._mean_of_all(leads, present))
        present[:, 0] |= ~present.any(dim=1)
        owners = present.nonzero()[:, 0]
        series = leads[present]
        if len(series) == len(leads):  # one lead each, so there is nothing to weigh
            return self.rhythm(self._maps(series))
        # The CPU's library keeps a plan for every size of batch it meets, which would fill 2 GB.
        filling = -len(series) % _ROUND_ROWS if self.training else 0
        rows = torch.arange(len(series) + filling, device=leads.device) % len(series)
        maps, worth = (own[: len(series)] for own in self._each(series[rows]))
        shares = (
            worth / worth.new_zeros(len(leads), _LEAD_WIDTH).index_add(0, owners, worth)[owners]
        )
        # With channels last, as the convolutions keep them, nothing here is copied.
        parts = maps.permute(0, 2, 3, 1) * shares[:, None, None].to(maps.dtype)
        mean = parts.new_zeros(len(leads), *parts.shape[1:]).index_add(0, owners, parts)
        return self.rhythm(mean.permute(0, 3, 1, 2))

    def _maps(self, series: Tensor) -> Tensor:
        return self.lead(series[:, None, None].contiguous(memory_format=torch.channels_last))

    def _each(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """Return the maps of each lead, and how much each of their channels is to count."""
        maps = self._maps(series)
        return maps, self.worth(maps).float().sigmoid() + 1e-3

    def _mean_of_all(self, leads: Tensor, present: Tensor) -> Tensor:
        maps, worth = (
            own.unflatten(0, (-1, leads.shape[1])) for own in self._each(leads.flatten(0, 1))
        )
        worth = worth * (present[..., None] + 1e-12)
        return (maps * (worth / worth.sum(dim=1, keepdim=True))[..., None, None]).sum(dim=1)
