"""The thesis's three networks at compact size, on the scalograms of several leads.

Each keeps the layout of its single-lead form. Its first kernel spans every lead and frequency, so
later ones reach along time only.
"""

from torch import Tensor, nn

from fedecg.models.layers import Blueprint, OverTime, along_time, dense_head, expect_few
from fedecg.models.lead_views import ROWS, STEP
from fedecg.models.strips import over_strips


class _OnScalograms(nn.Sequential):
    view = "strip-scalogram"

    def __init__(self, blueprint: Blueprint, width: int, *layers: nn.Module) -> None:
        super().__init__(along_time(blueprint, 3 * ROWS * blueprint.leads, width, 1), *layers)
        expect_few(self)

    def forward(self, images: Tensor) -> Tensor:
        return over_strips(super().forward, images, STEP)


class AnnV1(_OnScalograms):
    """AlexNet's five convolutions and three dense layers."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(
            blueprint,
            32,
            along_time(blueprint, 32, 48, 5, 2),
            nn.MaxPool2d((1, 2)),
            along_time(blueprint, 48, 48, 5),
            along_time(blueprint, 48, 48, 5, 2),
            along_time(blueprint, 48, 64, 5),
            OverTime(),
            dense_head(128, 128, blueprint.classes, dropout=0.1),
        )


class AnnV2(_OnScalograms):
    """VGG-16's thirteen convolutions in five blocks, and three dense layers."""

    def __init__(self, blueprint: Blueprint) -> None:
        layers: list[nn.Module] = [along_time(blueprint, 32, 32, 3, 2)]
        channels = 32
        for block, (depth, width) in enumerate(((2, 32), (3, 32), (3, 48), (3, 48))):
            if block:
                layers.append(nn.MaxPool2d((1, 2)))
            for _ in range(depth):
                layers.append(along_time(blueprint, channels, width, 3))
                channels = width
        head = dense_head(2 * channels, 128, blueprint.classes, dropout=0.1)
        super().__init__(blueprint, 32, *layers, OverTime(), head)


class _InvertedResidual(nn.Module):
    """MobileNetV2's block: widen, filter each channel by itself, and narrow with no ReLU."""

    def __init__(self, blueprint: Blueprint, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        wide = 2 * inputs
        self.through = nn.Sequential(
            along_time(blueprint, inputs, wide, 1),
            along_time(blueprint, wide, wide, 5, stride, groups=wide),
            along_time(blueprint, wide, outputs, 1)[:-1],
        )
        self.skips = stride == 1 and inputs == outputs

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.through(maps) if self.skips else self.through(maps)


class _BiLSTM(nn.Module):
    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True, bidirectional=True)

    def forward(self, maps: Tensor) -> Tensor:
        states, _ = self.lstm(maps.flatten(2).transpose(1, 2))
        return states.transpose(1, 2)


def _mobile_blocks(blueprint: Blueprint) -> list[nn.Module]:
    stages = ((32, 40, 2), (40, 64, 2))
    return [nn.MaxPool2d((1, 2)), *(_InvertedResidual(blueprint, *stage) for stage in stages)]


class MobileNet(_OnScalograms):
    """The network without its LSTM."""

    def __init__(self, blueprint: Blueprint) -> None:
        head = nn.Linear(128, blueprint.classes)
        super().__init__(blueprint, 32, *_mobile_blocks(blueprint), OverTime(), head)


class MobileNetBiLSTM(_OnScalograms):
    """MobileNetV2's blocks, then a bidirectional LSTM."""

    def __init__(self, blueprint: Blueprint) -> None:
        blocks, head = _mobile_blocks(blueprint), nn.Linear(192, blueprint.classes)
        super().__init__(blueprint, 32, *blocks, _BiLSTM(64, 48), OverTime(), head)
