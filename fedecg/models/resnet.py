"""A residual network along time (He et al. 2016), on the leads themselves."""

from torch import Tensor, nn

from fedecg.models.layers import Blueprint, OverTime, along_time, expect_few
from fedecg.models.strips import over_strips

_WIDTHS = (48, 64, 96, 128)
_KERNELS = (3, 5, 3, 3)


class _Block(nn.Module):
    """Two convolutions and a way around them. A block that widens also halves the rate."""

    def __init__(self, blueprint: Blueprint, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.through = nn.Sequential(
            along_time(blueprint, inputs, outputs, kernel, stride),
            along_time(blueprint, outputs, outputs, kernel)[:-1],
        )
        self.around = nn.Sequential()
        if stride > 1:
            self.around.extend([nn.AvgPool2d((1, 2)), nn.Conv2d(inputs, outputs, 1, bias=False)])

    def forward(self, maps: Tensor) -> Tensor:
        return (self.through(maps) + self.around(maps)).relu_()


class ResNet(nn.Sequential):
    """The first layer goes down to 32 Hz at once, which saves most of the work."""

    def __init__(self, blueprint: Blueprint) -> None:
        stages = zip((_WIDTHS[0], *_WIDTHS), _WIDTHS, _KERNELS, strict=False)
        super().__init__(
            along_time(blueprint, blueprint.leads or 1, _WIDTHS[0], 9, 4),
            *(_Block(blueprint, *stage) for stage in stages),
            OverTime(),
            nn.Dropout(0.2),
            nn.Linear(2 * _WIDTHS[-1], blueprint.classes),
        )
        self.view = "strip" if blueprint.leads else "signal"
        expect_few(self)

    def forward(self, leads: Tensor) -> Tensor:
        if self.view == "signal":
            return super().forward(leads[:, :, None])
        return over_strips(super().forward, leads)
