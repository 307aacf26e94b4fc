"""The convolutional part of MobileNetV2 (Sandler et al. 2018).

Its weights have torchvision's names, so that ImageNet's fit, and a seed gives the same ones as
there. torchvision itself would load torch's compiler into every process: a second, and 160 MB.
"""

from torch import Tensor, nn

from fedecg.models.layers import Blueprint, convolution

# The first layer's channels, and then each stage's expansion, channels, repeats and stride.
_PUBLISHED = 32, (
    *((1, 16, 1, 1), (6, 24, 2, 2), (6, 32, 3, 2), (6, 64, 4, 2)),
    *((6, 96, 3, 1), (6, 160, 3, 2), (6, 320, 1, 1)),
)  # fmt: skip
_COMPACT = 8, ((1, 16, 1, 2), (3, 24, 1, 2), (3, 32, 2, 2), (3, 40, 1, 2))
_WIDEST, _IMAGENET_CLASSES = 1280, 1000


def _capped(
    blueprint: Blueprint, inputs: int, outputs: int, side: int, stride: int = 1, groups: int = 1
) -> nn.Sequential:
    layers = convolution(blueprint, inputs, outputs, (side, side), (stride, stride), groups)
    layers[-1] = nn.ReLU6(inplace=True)
    return layers


class _Bottleneck(nn.Module):
    """Widen, filter each channel by itself, and narrow with no ReLU."""

    def __init__(
        self, blueprint: Blueprint, inputs: int, outputs: int, expansion: int, stride: int
    ) -> None:
        super().__init__()
        wide = expansion * inputs
        self.conv = nn.Sequential(
            *([_capped(blueprint, inputs, wide, 1)] if expansion > 1 else []),
            _capped(blueprint, wide, wide, 3, stride, groups=wide),
            *_capped(blueprint, wide, outputs, 1)[:-1],
        )
        self.skips = stride == 1 and inputs == outputs

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.conv(maps) if self.skips else self.conv(maps)


def mobilenet_features(blueprint: Blueprint) -> tuple[nn.Sequential, int]:
    """Return the layers and the channels that they give. The compact ones end before the widest."""
    published = blueprint.size == "thesis"
    channels, stages = _PUBLISHED if published else _COMPACT
    layers = nn.Sequential(_capped(blueprint, 3, channels, 3, stride=2))
    for expansion, outputs, repeats, stride in stages:
        for step in (stride, *[1] * (repeats - 1)):
            layers.append(_Bottleneck(blueprint, channels, outputs, expansion, step))
            channels = outputs
    layers.append(_capped(blueprint, channels, _WIDEST, 1))
    # The layers that are left out draw their weights too, or a seed would give others to the rest.
    classifier = nn.Linear(_WIDEST, _IMAGENET_CLASSES)
    for layer in layers.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, mode="fan_out")
    nn.init.normal_(classifier.weight)
    return (layers, _WIDEST) if published else (layers[:-1], channels)
