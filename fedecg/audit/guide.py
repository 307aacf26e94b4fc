"""A first guess for gradient matching, from a convolution whose update gives its input away.

Gradients hardly change when beats swap places, so matching them from noise goes nowhere. But the
rows of a convolution's gradient span the patches that it saw, if it has more filters than
positions. Only one input has such overlapping patches, up to scale. A small decoder, which the
server trains on synthetic ECG, turns that input into a trace.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor, nn
from torch.nn import functional

from fedecg.data.synthetic import synthesize_windows
from fedecg.models.device import device, keeping_generators
from fedecg.signal.augment import disguise
from fedecg.signal.filters import WINDOW_SAMPLES, Filters
from fedecg.signal.scalogram import normalise

_WIDTH = 128
_BATCH = 16
_DISGUISES = 4


class Guide:
    """It watches one layer of a network that `run` takes traces through. `seen` is its input."""

    def __init__(self, name: str, layer: nn.Conv2d, run: Callable[[Tensor], Tensor]) -> None:
        self._name, self._layer, self._run = name, layer, run
        self._padding = (0, layer.kernel_size[1] // 2)
        layer.register_forward_pre_hook(self._see)

    @classmethod
    def find(cls, network: nn.Module, run: Callable[[Tensor], Tensor]) -> "Guide | None":
        """Return a guide for the first layer that allows one."""
        names = {layer: n for n, layer in network.named_modules() if isinstance(layer, nn.Conv2d)}
        shapes: dict[nn.Module, torch.Size] = {}
        hooks = [
            layer.register_forward_pre_hook(lambda own, x: shapes.update({own: x[0].shape}))
            for layer in names
        ]
        run(torch.ones(1, WINDOW_SAMPLES, device=device()))
        for hook in hooks:
            hook.remove()
        for layer in (layer for layer in names if layer in shapes):
            (height, width), (channels, rows, positions) = layer.kernel_size, shapes[layer][1:]
            form = (rows, height, layer.groups, layer.stride, layer.padding, width % 2)
            fits = 1 < width < positions < min(layer.out_channels, channels * width)
            if fits and form == (1, 1, 1, (1, 1), (0, width // 2), 1):
                return cls(names[layer], layer, run)
        return None

    def learn(self, steps: int) -> None:
        """Train the decoder."""
        rng = np.random.default_rng(0)
        windows, _ = synthesize_windows(max(steps // 2, _BATCH), Filters())
        traces = torch.from_numpy(normalise(disguise(np.tile(windows, (_DISGUISES, 1)), rng)))
        traces, inputs = traces.to(device()), []
        with torch.no_grad():
            for trace in traces:  # one by one, as BatchNorm saw the client's
                self._run(trace[None])
                inputs.append(self.seen)
        maps = torch.cat(inputs)
        with keeping_generators():
            torch.manual_seed(0)
            self._decoder = _decoder(*maps.shape[1:]).to(device())
        optimiser = torch.optim.Adam(self._decoder.parameters(), fused=True)
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
            rows = rng.integers(len(maps), size=_BATCH)
            guesses = self._decoder(maps[rows])[:, :WINDOW_SAMPLES]
            optimiser.zero_grad()
            (-functional.cosine_similarity(guesses, traces[rows]).mean()).backward()
            optimiser.step()
        self._decoder.eval()

    def read(self, update: Mapping[str, np.ndarray]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the layer's input, the loss's gradient there, and the trace that it decodes to."""
        layer, change = self._layer, update[f"{self._name}.weight"].astype(float)
        found = torch.from_numpy(_overlapping(change[:, :, 0], self.seen.shape[-1]))
        patches = functional.unfold(found[None, :, None], layer.kernel_size, 1, self._padding)[0]
        errors = -torch.from_numpy(change).flatten(1) @ torch.linalg.pinv(patches).T
        errors = _standard(errors)[None, :, None].to(layer.weight)
        maps = _standard(found)[None].to(layer.weight)
        with torch.no_grad():
            pull = functional.conv_transpose2d(errors, layer.weight, padding=self._padding)
            return maps, pull[:, :, 0], self._decoder(maps)[:, :WINDOW_SAMPLES]

    def _see(self, _: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self.seen = _standard(inputs[0][:, :, 0])


def _standard(maps: Tensor) -> Tensor:
    return maps / maps.square().mean().clamp(min=1e-20).sqrt()


def _decoder(channels: int, positions: int) -> nn.Module:
    stride = -(-WINDOW_SAMPLES // positions)
    return nn.Sequential(
        *(nn.Conv1d(channels, _WIDTH, 3, padding=1), nn.BatchNorm1d(_WIDTH), nn.GELU()),
        *(nn.Conv1d(_WIDTH, _WIDTH, 1), nn.BatchNorm1d(_WIDTH), nn.GELU()),
        nn.ConvTranspose1d(_WIDTH, 1, 3 * stride, stride, stride),
        nn.Flatten(),
    )


def _overlapping(change: np.ndarray, positions: int) -> np.ndarray:
    """Return the input whose patches, less their mean, lie nearest to the span of `change`."""
    filters, channels, width = change.shape
    span = np.linalg.svd(change.reshape(filters, -1).astype(float), False)[2][:positions]
    outside = np.eye(channels * width) - span.T @ span
    size = channels * positions
    padding = ((0, 0), (width // 2, width // 2))
    places = np.pad(np.arange(size).reshape(channels, -1), padding, constant_values=size)
    misfit, mean = np.zeros((size + 1, size + 1)), np.zeros((len(outside), size + 1))
    for start in range(positions):
        patch = places[:, start : start + width].ravel()
        misfit[np.ix_(patch, patch)] += outside
        mean[np.arange(len(patch)), patch] += 1 / positions
    misfit -= positions * mean.T @ outside @ mean
    best = eigh(misfit[:size, :size], subset_by_index=(0, 0))[1][:, 0]
    return best.reshape(channels, -1) * np.sign(best.sum())  # it came out of a ReLU
