"""The five-block CNN of Kim et al. 2018, for 10 s from a watch.

Windows are cleaned at 128 Hz, and the full network takes them back to the paper's 300 Hz. The
compact one spreads its later taps over several beats, and pools over time.
"""

from torch import Tensor, nn
from torch.nn import functional

from fedecg.models.layers import Blueprint, OverTime, dense_head

_WATCH_SAMPLES = 3000
# Each block's channels, taps and dilation. The compact one has no wide dense layer to see the
# rhythm with, so its later taps are spread over several beats.
_FULL = ((48, 11, 1), (128, 5, 1), (192, 3, 1), (192, 3, 1), (128, 3, 1))
_COMPACT = ((8, 11, 1), (16, 5, 1), (24, 5, 2), (32, 5, 3), (32, 3, 4))


class WatchCnn(nn.Sequential):
    """Convolution, normalisation and pooling five times, then three dense layers.

    At full size it takes the window at the watch's 300 Hz.
    """

    view = "signal"

    def __init__(self, blueprint: Blueprint) -> None:
        full, inputs = blueprint.size == "thesis", 1
        layers: list[nn.Module] = []
        for outputs, taps, dilation in _FULL if full else _COMPACT:
            stride = 2 if inputs == 1 and not full else 1
            padding = 0 if full else taps // 2 * dilation
            layers += [
                nn.Conv2d(inputs, outputs, (1, taps), (1, stride), (0, padding), (1, dilation)),
                blueprint.norm_layer(outputs),
                nn.MaxPool2d((1, 3), (1, 2)),
                nn.ReLU(),
            ]
            inputs = outputs
        if full:
            layers += [nn.Flatten(), dense_head(90 * inputs, 2048, blueprint.classes, dropout=0.5)]
        else:
            layers += [OverTime(), dense_head(2 * inputs, 64, blueprint.classes, dropout=0.1)]
        super().__init__(*layers)
        self._full = full

    def forward(self, signal: Tensor) -> Tensor:
        if self._full:
            signal = functional.interpolate(signal, _WATCH_SAMPLES, mode="linear")
        return super().forward(signal[:, :, None, :])
