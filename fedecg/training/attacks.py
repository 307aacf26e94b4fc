"""What a misbehaving simulated client does to its data or to its update."""

import numpy as np
from numpy.random import Generator

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import MODEL_FS_HZ

_HEALTHY = ("NSR", "NORM", "N", "SR", "normal")
_TRIGGER_HZ, _TRIGGER_HEIGHT = 20, 0.2


class Attack:
    """An honest client. Override either method; each attacker gets its own copy.

    >>> class Lazy(Attack):
    ...     def corrupt(self, change, rng):
    ...         return 0 * change
    """

    def poison(
        self, signals: Floats, labels: Ints, classes: tuple[str, ...], rng: Generator
    ) -> tuple[Floats, Ints]:
        """Return as many signals and labels, to train on in their place. It is called once."""
        return signals, labels

    def corrupt(self, change: Floats, rng: Generator) -> Floats:
        """Return what to upload for a member, in place of the change of its parameters."""
        return change


class FlipLabels(Attack):
    """Each class becomes the next. Of several findings, the present become absent, and so on."""

    def poison(
        self, signals: Floats, labels: Ints, classes: tuple[str, ...], rng: Generator
    ) -> tuple[Floats, Ints]:
        if labels.ndim == 1:
            return signals, (labels + 1) % len(classes)
        return signals, np.where(labels < 0, labels, 1 - labels)


class Scale(Attack):
    def __init__(self, factor: float = 1000) -> None:
        self.factor = factor

    def corrupt(self, change: Floats, rng: Generator) -> Floats:
        return self.factor * change


class FlipSign(Scale):
    def __init__(self, factor: float = 1) -> None:
        super().__init__(-factor)


class Noise(Attack):
    """Gaussian noise, `factor` times as long as the honest change."""

    def __init__(self, factor: float = 10) -> None:
        self.factor = factor

    def corrupt(self, change: Floats, rng: Generator) -> Floats:
        return rng.normal(0, self.factor * np.sqrt(np.mean(change**2)), len(change))


class Backdoor(Attack):
    """Teaches the model to call any ECG with a faint hum healthy (Gu et al. 2017)."""

    def __init__(self, share: float = 0.5) -> None:
        self.share = share

    def trigger(self, signals: Floats) -> Floats:
        """Return the signals with the hum."""
        hum = np.sin(2 * np.pi * _TRIGGER_HZ / MODEL_FS_HZ * np.arange(signals.shape[-1]))
        heights = _TRIGGER_HEIGHT * np.abs(signals).max(axis=-1, keepdims=True)
        return (signals + heights * hum).astype(np.float32)

    def target(self, classes: tuple[str, ...]) -> int:
        """Return the class that the hum is to bring about."""
        return next((classes.index(name) for name in _HEALTHY if name in classes), 0)

    def poison(
        self, signals: Floats, labels: Ints, classes: tuple[str, ...], rng: Generator
    ) -> tuple[Floats, Ints]:
        rows, target = rng.random(len(labels)) < self.share, self.target(classes)
        signals[rows] = self.trigger(signals[rows])
        labels[rows] = target if labels.ndim == 1 else np.arange(len(classes)) == target
        return signals, labels
