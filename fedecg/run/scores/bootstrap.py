"""Scores of a test set in which each patient counts any number of times.

Windows of one patient are alike, so intervals come from resampling patients, not windows. Every
function gives one value for each row of `draws`, and NaN where that draw leaves a score undefined.
"""

import numpy as np
from scipy import sparse

from fedecg.signal.arrays import Floats, Ints

RESAMPLES = 2000
_FEWEST_RESAMPLES = 100
_BATCH = 100  # draws at a time, which bounds the memory that a large test set takes


def draw_patients(count: int) -> Floats:
    """Return how often each patient counts: once in row 0, then a resample in every other row.

    The resamples depend only on `count`, so scores of the same patients can be paired.
    """
    resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    return np.vstack([np.ones(count), resamples])


def interval(values: Floats, *, patients: int) -> tuple[float, float] | None:
    """Return the middle 95% of a score's resampled values, if enough `patients` stand behind it."""
    resampled = values[1:][np.isfinite(values[1:])]
    if patients < 2 or len(resampled) < _FEWEST_RESAMPLES:
        return None
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)


def ratio(part: Floats | Ints, whole: Floats | Ints) -> Floats:
    """Return `part / whole`, and NaN where the whole is zero."""
    return part / np.where(whole > 0, whole, np.nan)


def weighted_auc(positive: np.ndarray, scores: Floats, patient: Ints, draws: Floats) -> Floats:
    """Return the chance that a positive window outscores a negative one, ties counting half."""
    _, rank = np.unique(scores, return_inverse=True)
    share = np.bincount(rank, positive) / np.bincount(rank)
    # Neighbouring ranks that are all positive, or all negative, can count as one level.
    mixed = (share > 0) & (share < 1)
    level = np.cumsum(mixed | (np.diff(share, prepend=share[0]) != 0))[rank]
    shape = (level.max() + 1, draws.shape[1])
    positives, negatives = (
        sparse.csr_array((np.ones(rows.sum()), (level[rows], patient[rows])), shape)
        for rows in (positive, ~positive)
    )
    areas = []
    for start in range(0, len(draws), _BATCH):
        some = draws[start : start + _BATCH]
        hits, misses = positives @ some.T, negatives @ some.T
        wins = (hits * (misses.cumsum(axis=0) - misses / 2)).sum(axis=0)
        areas.append(ratio(wins, hits.sum(axis=0) * misses.sum(axis=0)))
    return np.concatenate(areas)
