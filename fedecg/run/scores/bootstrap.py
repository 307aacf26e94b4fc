"""Scores of a test set in which each patient counts any number of times.

Windows of one patient are alike, so intervals come from resampling patients, not windows. Every
function gives one value for each row of `draws`, and NaN where that draw leaves a score undefined.

Intervals are percentiles of 2,000 resamples. Where a window has one class, a resample that loses a
class has no macro score. Among findings, most resamples lose some rare one, which then keeps its
score on the test set, so intervals over many rare classes are too narrow.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from fedecg.run.scores.types import Interval
from fedecg.signal.arrays import Floats, Ints

RESAMPLES = 2000
_FEWEST_RESAMPLES = 100
_BATCH = 100  # draws at a time, which bounds the memory that a large test set takes


def draw_patients(count: int, dtype: DTypeLike = float) -> Floats:
    """Return how often each patient counts: once in row 0, then a resample in every other row.

    The resamples depend only on `count`, so scores of the same patients can be paired. With many
    patients, ask for `np.uint8` and use the draws through `in_batches`.
    """
    rng, draws = np.random.default_rng(0), np.ones((1 + RESAMPLES, count), dtype)
    for start in range(1, len(draws), _BATCH):
        draws[start : start + _BATCH] = rng.multinomial(count, np.full(count, 1 / count), _BATCH)
    return draws


def in_batches(draws: Floats) -> Iterator[Floats]:
    """Yield some draws at a time, as floats with a row a patient."""
    for start in range(0, len(draws), _BATCH):
        yield np.ascontiguousarray(draws[start : start + _BATCH].T, float)


def interval(values: Floats, *, patients: int) -> tuple[float, float] | None:
    """Return the middle 95% of a score's resampled values, if enough `patients` stand behind it."""
    resampled = values[1:][np.isfinite(values[1:])]
    if patients < 2 or len(resampled) < _FEWEST_RESAMPLES:
        return None
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)


def bounds(values: Floats, patients: int) -> Interval:
    """Return `interval` as JSON has it."""
    found = interval(values, patients=patients)
    return None if found is None else list(found)


def number(value: float | Floats) -> float | None:
    """Return a score as JSON has it: None where it is undefined."""
    return float(value) if np.isfinite(value) else None


def ratio(part: Floats | Ints, whole: Floats | Ints) -> Floats:
    """Return `part / whole`, and NaN where the whole is zero."""
    return part / np.where(whole > 0, whole, np.nan)


def roc_area(present: Floats, absent: Floats) -> Floats:
    """Return the chance that a window with the class outscores one without, ties counting half.

    The first axis of both counts is the score, from low to high.
    """
    wins = (present * (absent.cumsum(axis=0) - absent / 2)).sum(axis=0)
    return ratio(wins, present.sum(axis=0) * absent.sum(axis=0))


def weighted_auc(positive: np.ndarray, scores: Floats, patient: Ints, draws: Floats) -> Floats:
    """Return the ROC area of one class."""
    return weighted_aucs(positive[:, None].astype(np.int8), scores[:, None], patient, draws)[:, 0]


def weighted_aucs(labels: Ints, scores: Floats, patient: Ints, draws: Floats) -> Floats:
    """Return the ROC area of each column, leaving out the labels that are -1."""
    areas = np.full((labels.shape[1], len(draws)), np.nan)
    levels = {
        column: _by_level(own[own >= 0] > 0, said[own >= 0], patient[own >= 0], draws.shape[1])
        for column, (own, said) in enumerate(zip(labels.T, scores.T, strict=True))
        if (own > 0).any()
    }
    for start, some in zip(range(0, len(draws), _BATCH), in_batches(draws), strict=True):
        for column, (has, lacks) in levels.items():
            areas[column, start : start + _BATCH] = roc_area(has @ some, lacks @ some)
    return areas.T


def _by_level(
    positive: np.ndarray, scores: Floats, patient: Ints, patients: int
) -> list[sparse.csr_array]:
    """Return each patient's positive windows at each level of score, and the negative ones."""
    _, rank = np.unique(scores, return_inverse=True)
    share = np.bincount(rank, positive) / np.bincount(rank)
    # Neighbouring ranks that are all positive, or all negative, can count as one level.
    mixed = (share > 0) & (share < 1)
    level = np.cumsum(mixed | (np.diff(share, prepend=share[0]) != 0))[rank]
    shape = (level.max() + 1, patients)
    return [
        sparse.csr_array((np.ones(rows.sum()), (level[rows], patient[rows])), shape)
        for rows in (positive, ~positive)
    ]
