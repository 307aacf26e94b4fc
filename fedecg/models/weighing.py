"""The members' votes, from how they answer on validation data.

They are the non-negative weights of least class-balanced log loss, or one member alone if that
scores higher.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_softmax

from fedecg.data.windows import ABSENT, PRESENT
from fedecg.models.ensemble import as_logits, vote
from fedecg.signal.arrays import Floats, Ints

_LEAST_VOTE = 0.0001  # a member keeps a say, so that it can be exported by itself
_MOST_LOGITS = 400_000  # more windows would not change the votes, only the time and memory
_SHRINKAGE = 1.0  # holds the votes finite where a few windows are all answered rightly

Loss = Callable[[Floats], tuple[float, Floats]]  # logits to the loss and its gradient


def _one_class_loss(truth: Ints) -> Loss:
    """Each class counts alike, as it does in a macro score."""
    counts = np.bincount(truth)
    weights = (len(truth) / np.count_nonzero(counts) / counts[truth])[:, None]

    def loss(logits: Floats) -> tuple[float, Floats]:
        logs, true = log_softmax(logits, axis=1), truth[:, None] == np.arange(logits.shape[1])
        return float(-(weights * logs)[true].sum()), weights * (np.exp(logs) - true)

    return loss


def _several_classes_loss(truth: Ints) -> Loss:
    """Each class counts alike, and its presence as much as its absence, as they do in an AUC."""
    sides = [truth == PRESENT, truth == ABSENT]
    two_sided = sides[0].any(axis=0) & sides[1].any(axis=0)
    # A class that two or three windows have would otherwise decide the votes by chance.
    weights = sum(side * two_sided / (side.sum(axis=0) + 5) for side in sides) * len(truth) / 2

    def loss(logits: Floats) -> tuple[float, Floats]:
        logs = log_expit(np.where(sides[0], logits, -logits))
        return float(-(weights * logs).sum()), weights * (expit(logits) - sides[0])

    return loss


def _stack(truth: Ints, logits: Floats) -> Floats:
    """Return the weights of least loss, none negative (Breiman's stacking, 1996).

    Several classes each get an offset too, which is then dropped: it changes no ranking.
    """
    members, offsets = len(logits), logits.shape[2] * (truth.ndim == 2)
    loss = _several_classes_loss(truth) if truth.ndim == 2 else _one_class_loss(truth)

    def objective(values: Floats) -> tuple[float, Floats]:
        weights = values[:members]
        total, slope = loss(np.tensordot(weights, logits, 1) + (values[members:] if offsets else 0))
        slopes = np.tensordot(logits, slope, 2) + 2 * _SHRINKAGE * weights
        gradient = np.append(slopes, slope.sum(axis=0)[:offsets])
        return float(total + _SHRINKAGE * weights @ weights) / len(truth), gradient / len(truth)

    start = np.append(np.full(members, 1 / members), np.zeros(offsets))
    bounds = [(0, None)] * members + [(None, None)] * offsets
    return minimize(objective, start, jac=True, bounds=bounds, method="L-BFGS-B").x[:members]


def weigh(
    truth: Ints, members: Mapping[str, Floats], merit: Callable[[Floats], float]
) -> dict[str, float]:
    """Return votes that sum to about 1, with which no member alone has more `merit`."""
    multilabel, first = truth.ndim == 2, next(iter(members.values()))
    some = slice(None, None, 1 + first.size // _MOST_LOGITS)
    logits = np.array([as_logits(own[some], multilabel) for own in members.values()], float)
    choices = [
        {
            m: max(round(float(w / weights.sum()), 3), _LEAST_VOTE)
            for m, w in zip(members, weights, strict=True)
        }
        for weights in (_stack(truth[some], logits) + 1e-9, *np.eye(len(members)))
    ]
    return max(choices, key=lambda votes: merit(vote(members, votes, multilabel)))
