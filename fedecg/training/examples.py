"""The examples that a client trains on: its windows, balanced by copies and synthetic ones."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from fedecg.data.tasks import RHYTHM, Task
from fedecg.data.windows import PRESENT, UNKNOWN, Signals
from fedecg.models.strips import cut_strips
from fedecg.models.views import VIEWS
from fedecg.signal import pursuit
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.augment import disguise
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.training.entries import EntryRows

Balance = Literal["pursuit", "duplicate", "none"]

# A class with a handful of windows would otherwise fill its share of every batch with them.
MOST_COPIES = 10

_TINY_BATCH, _DRAWN_AT_ONCE = 8, 32


@dataclass(frozen=True)
class Examples:
    """Windows and labels, with the slow views of them already made."""

    signals: Signals | EntryRows
    labels: Ints
    slow_views: Mapping[str, Floats | EntryRows]


def make_examples(
    signals: Signals | EntryRows,
    labels: Ints,
    views: Iterable[str],
    rng: Generator,
    *,
    augment: bool,
) -> Examples:
    """Return the windows with those of `views` that are too slow to make for every batch."""
    slow: dict[str, list[Floats]] = {view: [] for view in sorted(views) if VIEWS[view].slow}
    for start in range(0, len(signals) if slow else 0, 256):
        part = signals[start : start + 256]
        if augment and part.ndim == 2:
            part = np.where(rng.random((len(part), 1)) < 0.7, disguise(part, rng), part)
        for view, parts in slow.items():
            parts.append(VIEWS[view].make(part))
    return Examples(signals, labels, {view: np.concatenate(parts) for view, parts in slow.items()})


def balance_classes(
    signals: Floats, labels: Ints, rng: Generator, *, method: Balance, size: int = 0
) -> tuple[Floats, Ints]:
    """Return the windows followed by copies, and the row that each came from.

    Copies fill every class towards `size`, or towards the largest class when `size` is 0.
    """
    rows = np.arange(len(labels))
    if method == "none":
        return signals, rows
    size = size or int(np.bincount(labels).max())
    wanted = []
    for label in np.unique(labels):
        own = rng.permutation(rows[labels == label])
        wanted.append(np.resize(own, np.clip(size - len(own), 0, MOST_COPIES * len(own))))
    sources = np.concatenate(wanted)
    copies = signals[sources]
    if method == "pursuit" and len(sources):
        distinct, repeats = np.unique(sources, return_inverse=True)
        copies = pursuit.perturb(pursuit.decompose(signals[distinct], MODEL_FS_HZ)[repeats], rng)
    return np.concatenate([signals, copies]), np.concatenate([rows, sources])


class Sampler:
    """Draws batches from a client's own examples and, where given, copies and synthetic ones.

    Synthetic examples take `synthetic_share` of the commonest class, and bring the other classes
    up to it. So a client that lacks a class does not teach the model to forget it.
    """

    def __init__(
        self,
        own: Examples,
        classes: int,
        *,
        augment: bool,
        synthetic: Examples | None = None,
        synthetic_share: float = 0.0,
        task: Task = RHYTHM,
        copies: Examples | None = None,
    ) -> None:
        self._augment, self.task = augment, task
        self._sources = [own] if copies is None else [own, copies]
        self.window_count = len(own.labels)
        labels = np.concatenate([source.labels for source in self._sources])
        chances = [np.ones(len(labels))]
        if labels.ndim == 2:
            known = (labels != UNKNOWN).sum(axis=0)
            self.class_shares = (labels == PRESENT).sum(axis=0) / known.clip(min=1)
            self._cumulative, self._never_coded = np.cumsum(chances[0]), known == 0
            return
        counts = np.bincount(labels, minlength=classes).astype(float)
        if synthetic is not None:
            offered = np.bincount(synthetic.labels, minlength=classes)
            missing = (counts.max() / (1 - synthetic_share) - counts) * (offered > 0)
            self._sources.append(synthetic)
            chances.append((missing / offered.clip(min=1))[synthetic.labels])
            counts += missing
        self._cumulative = np.cumsum(np.concatenate(chances))
        self.class_shares = counts / counts.sum()

    def batches(
        self, steps: int, size: int, views: Collection[str], rng: Generator
    ) -> Iterator[tuple[dict[str, Floats], Ints]]:
        """Yield a batch for each step. Tiny ones are drawn several at once, as that is cheaper."""
        at_once = _DRAWN_AT_ONCE // size if size < _TINY_BATCH else 1
        for done in range(0, steps, at_once):
            count = min(at_once, steps - done)
            drawn, labels = self.draw(count * size, views, rng)
            for first in range(count):  # a draw is sorted by source, so each takes from all over
                rows = slice(first, None, count)
                yield {view: values[rows] for view, values in drawn.items()}, labels[rows].copy()

    def draw(
        self, size: int, views: Iterable[str], rng: Generator
    ) -> tuple[dict[str, Floats], Ints]:
        """Return one batch in each of `views`, and its labels."""
        rows = np.searchsorted(self._cumulative, rng.random(size) * self._cumulative[-1])
        picks = []
        for source in self._sources:
            count = len(source.labels)
            picks.append((source, rows[rows < count]))
            rows = rows[rows >= count] - count
        signals = np.concatenate([source.signals[part] for source, part in picks])
        labels = np.concatenate([source.labels[part] for source, part in picks])
        if self._augment and self.task.plant and not any(VIEWS[view].slow for view in views):
            self.task.plant(signals, labels, self.task.classes, rng)
            labels[:, self._never_coded] = UNKNOWN
        fresh = [VIEWS[view] for view in views if not VIEWS[view].slow]
        only_strips = bool(fresh) and all(view.strips for view in fresh)
        if only_strips:  # cutting first saves three quarters of the augmenting
            signals = cut_strips(signals, rng)
        if self._augment and fresh:
            signals = self.task.augment(signals, rng)
        signals = strips = signals[..., : self.task.width]
        if not only_strips and any(view.strips for view in fresh):
            strips = cut_strips(signals, rng)
        batch = {
            view: np.concatenate([source.slow_views[view][part] for source, part in picks])
            if VIEWS[view].slow
            else VIEWS[view].make(strips if VIEWS[view].strips else signals)
            for view in views
        }
        return batch, labels
