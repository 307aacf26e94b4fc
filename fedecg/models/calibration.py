"""Turning a model's outputs into true probabilities, class by class (Platt 1999)."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from fedecg.data.windows import PRESENT, UNKNOWN
from fedecg.models.ensemble import as_logits, vote
from fedecg.signal.arrays import Floats, Ints

_UNCHANGED = np.array([1.0, 0.0])
_STIFFNESS = np.array([20.0, 0.5])  # a class that few windows have keeps about its own scale
_LEAST_SLOPE = 0.2  # so that no class is turned round or flattened, and its AUC stays


def _fit(has: Floats, logits: Floats, weights: Floats) -> tuple[float, float]:
    columns = np.array([logits, np.ones_like(logits)])

    def objective(line: Floats) -> tuple[float, Floats]:
        odds, away = line @ columns, line - _UNCHANGED
        loss = _STIFFNESS @ away**2 / 2 - weights @ log_expit(np.where(has, odds, -odds))
        return float(loss), _STIFFNESS * away + columns @ (weights * (expit(odds) - has))

    bounds = [(_LEAST_SLOPE, None), (None, None)]
    slope, offset = minimize(objective, _UNCHANGED, jac=True, bounds=bounds).x.round(4).tolist()
    return slope, offset


def calibrated(probabilities: Floats, lines: Sequence[tuple[float, float]]) -> Floats:
    """Return the probabilities, a column a class, as the `lines` of a calibration make them."""
    return vote({"": probabilities}, {"": 1}, True, lines)


def fit_calibration(
    truth: Ints, probabilities: Floats, weights: Floats | None = None
) -> tuple[tuple[float, float], ...]:
    """Return a slope and an offset for each column of a label matrix. Give it validation data."""
    counts = np.ones(len(truth)) if weights is None else weights
    logits, lines = as_logits(probabilities, multilabel=True).astype(float), []
    for labels, own in zip(truth.T, logits.T, strict=True):
        known = labels != UNKNOWN
        has = (labels[known] == PRESENT).astype(float)
        lines.append(_fit(has, own[known], counts[known]) if 0 < has.sum() < len(has) else (1, 0))
    return tuple(lines)
