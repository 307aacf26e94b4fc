"""Whether a window, or a patient, was trained on, judged from the global model's confidence.

Clients hold back a quarter of their windows as controls for windows, and test patients are the
controls for patients. Controls are weighted to the members' classes. An overfitted model shows that
the attack works.
"""

import numpy as np
from scipy.special import logit

from fedecg.audit.estimates import resampled
from fedecg.audit.types import Separation
from fedecg.data.windows import ABSENT, PRESENT, Windows
from fedecg.run.scores.bootstrap import draw_patients, ratio
from fedecg.signal.arrays import Floats, Ints

FALSE_POSITIVES = 0.01
_RESAMPLES = 500
_CURVE = np.geomspace(0.005, 1, 40)


def confidence(probabilities: Floats, labels: Ints) -> Floats:
    """Return the log odds of each true label (Yeom et al. 2018; Carlini et al. 2022).

    Of several findings, it is the mean over those that are known.
    """
    odds = logit(probabilities.astype(float).clip(1e-9, 1 - 1e-9))
    if labels.ndim == 1:
        return odds[np.arange(len(labels)), labels]
    signs = np.select([labels == PRESENT, labels == ABSENT], [1, -1])
    return (signs * odds).sum(axis=1) / np.abs(signs).sum(axis=1).clip(min=1)


def of_windows(windows: Windows, scores: Floats, trained: np.ndarray) -> Separation | None:
    """Tell the windows that were `trained` on from others of the same patients."""
    owners = np.unique(windows.patients, return_inverse=True)[1]
    labels = _classes(windows)
    return _separate(_within_class(scores, labels), trained, labels, owners)


def of_patients(windows: Windows, scores: Floats, trained: np.ndarray) -> Separation | None:
    """Tell patients apart by the mean over their windows. A patient's class is its commonest."""
    owners = np.unique(windows.patients, return_inverse=True)[1]
    sizes, each, labels = np.bincount(owners), np.arange(owners.max() + 1), _classes(windows)
    means = np.bincount(owners, _within_class(scores, labels)) / sizes
    classes = np.array([np.bincount(labels[owners == p]).argmax() for p in each])
    return _separate(means, np.bincount(owners, trained) > 0, classes, each)


def _classes(windows: Windows) -> Ints:
    """Each combination of findings counts as a class."""
    return np.unique(windows.labels, axis=0, return_inverse=True)[1].ravel()


def _within_class(scores: Floats, labels: Ints) -> Floats:
    """Standardise each class, since some are simply easier."""
    result = np.zeros(len(scores))
    for label in np.unique(labels):
        own = scores[labels == label]
        result[labels == label] = (own - own.mean()) / (own.std() or 1)
    return result


def _separate(scores: Floats, member: np.ndarray, classes: Ints, owners: Ints) -> Separation | None:
    """Return AUC and sensitivity, or None if no class has both members and controls.

    Intervals resample patients. Chance comes from shuffling membership within each class.
    """
    kept = np.isin(classes, np.intersect1d(classes[member], classes[~member]))
    if not kept.any():
        return None
    scores, member, classes = scores[kept], member[kept], classes[kept]
    owners = np.unique(owners[kept], return_inverse=True)[1]
    ranks, patients = np.unique(-scores, return_inverse=True)[1], owners.max() + 1
    draws = draw_patients(patients)[: _RESAMPLES + 1]
    curves = [_roc(ranks, member, classes, draw[owners]) for draw in draws]
    found = np.array([_summary(*curve) for curve in curves])

    rng, by_class = np.random.default_rng(0), np.argsort(classes)
    shuffled, nulls = member.copy(), []
    for _ in range(_RESAMPLES):
        shuffled[by_class] = member[np.lexsort((rng.random(len(member)), classes))]
        nulls.append(_summary(*_roc(ranks, shuffled, classes, np.ones(len(member))))[1])
    return {
        "members": int(member.sum()),
        "controls": int((~member).sum()),
        "auc": {**resampled(found[:, 0], int(patients)), "chance": 0.5},
        "tpr_at_1pct": {**resampled(found[:, 1], int(patients)), "chance": float(np.mean(nulls))},
        "roc": {"fpr": _CURVE.round(4).tolist(), "tpr": _at(*curves[0], _CURVE).round(4).tolist()},
    }


def _roc(ranks: Ints, member: np.ndarray, classes: Ints, counts: Floats) -> tuple[Floats, Floats]:
    """Return false and true positive rates, with controls weighted to the members' classes."""
    members, controls = (np.bincount(classes, counts * side) for side in (member, ~member))
    weights = counts * np.where(
        member, (controls > 0)[classes], np.nan_to_num(ratio(members, controls))[classes]
    )
    false, true = (np.r_[0, np.bincount(ranks, weights * s).cumsum()] for s in (~member, member))
    return ratio(false, false[-1]), ratio(true, true[-1])


def _at(false: Floats, true: Floats, rates: Floats) -> Floats:
    return true[np.searchsorted(false, rates + 1e-12, "right") - 1]


def _summary(false: Floats, true: Floats) -> tuple[float, float]:
    return float(np.trapezoid(true, false)), float(_at(false, true, np.array(FALSE_POSITIVES)))
