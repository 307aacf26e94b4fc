"""Robust means. A row is a client's update or, under masks, a fixed group's mean.

Every row counts alike, since a weight is only what a client claims.

Under masks, a round needs three sums, and leaves out a group in which a site insists on larger
ones. Groups that fail the server's screening are dropped first.
"""

from abc import ABC, abstractmethod

import numpy as np

from fedecg.errors import InputError
from fedecg.signal.arrays import Floats


class Defence(ABC):
    @abstractmethod
    def combine(self, rows: Floats, parameters: int) -> Floats:
        """Return one row for all. The first `parameters` values of each are its change."""


class TrimmedMean(Defence):
    """Drops a `share` of the highest and of the lowest values of each weight (Yin et al. 2018)."""

    def __init__(self, share: float = 0.3) -> None:
        if not 0 <= share <= 0.5:
            raise InputError(f"trimmed-mean takes a share from 0 to 0.5, not {share:g}.")
        self.share = share

    def combine(self, rows: Floats, parameters: int) -> Floats:
        dropped = min(int(np.ceil(self.share * len(rows) - 1e-9)), (len(rows) - 1) // 2)
        return np.sort(rows, axis=0)[dropped : len(rows) - dropped].mean(axis=0)


class Median(TrimmedMean):
    def __init__(self) -> None:
        super().__init__(0.5)


class Krum(Defence):
    """Takes the row that is closest to its neighbours (Blanchard et al. 2017).

    It allows for so many `attackers`, or else for as many as the proof does.
    """

    def __init__(self, attackers: float | None = None) -> None:
        if attackers is not None and (attackers < 0 or attackers % 1):
            raise InputError(f"krum takes a whole number of attackers, not {attackers:g}.")
        self.attackers = attackers

    def combine(self, rows: Floats, parameters: int) -> Floats:
        changes = rows[:, :parameters]
        attackers = (len(rows) - 3) // 2 if self.attackers is None else int(self.attackers)
        distances = np.array([np.square(changes - own).sum(axis=1) for own in changes])
        neighbours = max(len(rows) - attackers - 2, 1)
        return rows[np.sort(distances, axis=1)[:, : neighbours + 1].sum(axis=1).argmin()]


class Clip(Defence):
    """Shortens each change to `norm`, or else to the median one's (Sun et al. 2019)."""

    def __init__(self, norm: float | None = None) -> None:
        if norm is not None and norm <= 0:
            raise InputError(f"clip takes a norm above 0, not {norm:g}.")
        self.norm = norm

    def combine(self, rows: Floats, parameters: int) -> Floats:
        changes = rows[:, :parameters]
        norms = np.linalg.norm(changes, axis=1, keepdims=True)
        limit = self.norm or np.median(norms)
        clipped = changes * np.minimum(1, limit / np.maximum(norms, 1e-300))
        return np.concatenate([clipped.mean(axis=0), np.median(rows[:, parameters:], axis=0)])
