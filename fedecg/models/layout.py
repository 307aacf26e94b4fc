"""A member's weights as one vector, and an update as the vector that is summed.

This is the one rule for every strategy, for differential privacy and for the model file:

- A parameter that requires gradients is *trained*. One with several names counts once.
- A frozen parameter is *constant*: no step and no noise reaches it.
- A buffer is *averaged*: it moves by the mean of the clients' changes, rounded if it holds whole
  numbers. So a buffer that training leaves alone stays exactly as it is.

BatchNorm's statistics travel as means and second moments, so the global ones are those of all
clients' data together. At the default momentum they start afresh each round, since a few steps
would leave them mostly those of old weights. Otherwise, one client and a round of FedAvg end where
a bare PyTorch loop does. Weights travel as float32, and whatever else a module holds is made anew
for each client and round.

A module is refused if it resizes its state as it runs, if its answers depend on something outside
its `state_dict`, if that holds anything but dense real tensors, or if it changes a buffer under
`epsilon`, where only parameters may leave a client.
"""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from fedecg.errors import InputError, suggest
from fedecg.signal.arrays import Floats


class Layout:
    """Where each weight of a member lies in its vector.

    The first `parameters` values are its parameters. Running means, running variances and other
    buffers follow, up to `size`. `in_norm_layer` marks the values of normalisation layers.
    """

    def __init__(
        self,
        weights: Mapping[str, np.ndarray],
        parameters: Collection[str],
        normalising: Collection[str] = (),
        frozen: Collection[str] = (),
        aliases: Mapping[str, str] = {},
    ) -> None:
        buffers = [key for key in weights if key not in parameters and key not in aliases]
        variance_of = {
            key: variance
            for key in buffers
            if key.endswith("running_mean")
            and (variance := key.removesuffix("mean") + "var") in buffers
            and weights[variance].shape == weights[key].shape
        }
        statistics = [*variance_of, *variance_of.values()]
        self._aliases = dict(aliases)
        self.shapes = {key: weights[key].shape for key in (*parameters, *statistics, *buffers)}
        self._sizes = np.array([weights[key].size for key in self.shapes], int)
        self.size = int(self._sizes.sum())
        self.parameters = sum(weights[key].size for key in parameters)
        channels = sum(weights[key].size for key in variance_of)
        self._means, self._variances = slice(0, channels), slice(channels, 2 * channels)
        self._others = slice(2 * channels, None)
        self.in_norm_layer = self._marking([*normalising, *statistics])
        self.frozen = np.flatnonzero(self._marking(frozen))
        whole = [key for key in buffers if weights[key].dtype.kind != "f"]
        self._whole = np.flatnonzero(self._marking(whole)[self.parameters :])

    def _marking(self, keys: Collection[str]) -> NDArray[np.bool_]:
        return np.repeat([key in keys for key in self.shapes], self._sizes)

    def mask(self, *layers: str) -> NDArray[np.bool_]:
        """Return which values of the vector belong to these layers or weights, such as `"head"`."""
        keys = []
        for layer in layers:
            names = [*self.shapes, *self._aliases]
            found = [name for name in names if name == layer or name.startswith(f"{layer}.")]
            if not found:
                known = dict.fromkeys(name.partition(".")[0] for name in names)
                raise InputError(f"the member has no layer '{layer}'. {suggest(layer, known)}")
            keys += [self._aliases.get(name, name) for name in found]
        return self._marking(keys)

    def flatten(self, weights: Mapping[str, np.ndarray]) -> Floats:
        """Return the weights as one float32 vector."""
        return np.concatenate([weights[key].ravel() for key in self.shapes], dtype=np.float32)

    def unflatten(self, vector: Floats) -> dict[str, Floats]:
        """Return the vector's parts by name, in their shapes. They share its memory."""
        parts = zip(self.shapes.items(), np.split(vector, self._sizes.cumsum()[:-1]), strict=True)
        named = {key: part.reshape(shape) for (key, shape), part in parts}
        return named | {alias: named[key] for alias, key in self._aliases.items()}

    @property
    def tail(self) -> int:
        """How many values end an update, after the change and the extra: buffers and the loss."""
        return self.size - self.parameters + 1

    def update_size(self, extra: int) -> int:
        """Return the length of an update with `extra` values of a strategy's own."""
        return self.size + extra + 1

    def pack_update(
        self, change: Floats, extra: Floats, start: Floats, trained: Floats, loss: float
    ) -> Floats:
        """Return what a client uploads. Large values go last, where they share a fixed-point scale.

        Variances travel as second moments. The mean of those gives the variance of all clients'
        data together, which a mean of variances understates when clients differ.
        """
        buffers, before = trained[self.parameters :].copy(), start[self.parameters :][self._others]
        buffers[self._variances] += buffers[self._means] ** 2
        after = buffers[self._others]
        buffers[self._others] = np.where(after == before, 0, after - _finite(before))
        return np.concatenate([change, extra, buffers, [loss]], dtype=np.float32)

    def unpack_mean(self, mean: Floats, start: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return the change of parameters, the extra values, the new buffers and the loss."""
        tail = len(mean) - self.tail
        buffers, before = mean[tail:-1].copy(), start[self.parameters :][self._others]
        spread = buffers[self._variances] - buffers[self._means] ** 2
        buffers[self._variances] = np.maximum(spread, 0)
        moved = buffers[self._others]
        buffers[self._others] = np.where(moved == 0, before, _finite(before) + moved)
        buffers[self._whole] = np.rint(buffers[self._whole])
        return mean[: self.parameters], mean[self.parameters : tail], buffers, float(mean[-1])

    def stepped(self, start: Floats, step: Floats, buffers: Floats) -> Floats:
        """Return the weights after a round."""
        weights = np.concatenate([start[: self.parameters] + step, buffers], dtype=np.float32)
        weights[self.frozen] = start[self.frozen]
        return weights


def _finite(values: Floats) -> Floats:
    """A running minimum starts at infinity, and its first change is counted from zero."""
    return np.where(np.isfinite(values), values, 0)
