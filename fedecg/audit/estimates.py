"""Figures with 95% intervals, as they go into `audit.json`."""

import numpy as np
from numpy.typing import ArrayLike

from fedecg.audit.types import Estimate
from fedecg.run.scores.bootstrap import draw_patients, interval, ratio, weighted_aucs
from fedecg.signal.arrays import Floats, Ints


def resampled(values: np.ndarray, units: int) -> Estimate:
    """Return the estimate whose value is first in `values`, and whose resamples follow."""
    value = float(values[0]) if np.isfinite(values[0]) else None
    return {"value": value, "interval": interval(values, patients=units), "n": units}


def mean_of(values: ArrayLike) -> Estimate:
    """Return the mean of one value a target."""
    each = np.asarray(values, float)
    return resampled(draw_patients(len(each)) @ each / len(each), len(each))


def beside_chance(pairs: ArrayLike) -> Estimate:
    """Return the mean score, from each target's score and that of its controls."""
    scores, controls = np.transpose(pairs)
    return {**mean_of(scores), "chance": float(controls.mean())}


def mean_auc(labels: Ints, scores: Floats, owners: Ints) -> Estimate:
    """Return the mean AUC of the columns that some have and others lack, resampling `owners`."""
    count = int(owners.max()) + 1
    areas = weighted_aucs(labels.astype(np.int8), scores, owners, draw_patients(count))
    return resampled(ratio(np.nansum(areas, axis=1), np.isfinite(areas).sum(axis=1)), count)


def correlations(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Return Pearson's r between each row of `these` and each of `those`; 0 for a flat row."""
    return _standard(these) @ _standard(those).T


def _standard(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True, dtype=float)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(norms > 0, norms, 1)
