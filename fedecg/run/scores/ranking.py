"""How a model orders the windows of one class, and the scores that need no threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.run.scores.bootstrap import number, ratio, roc_area
from fedecg.run.scores.outcomes import DEFAULT_THRESHOLD, as_matrix
from fedecg.run.scores.types import Calibration
from fedecg.signal.arrays import Floats, Ints

_FEWEST_FOR_A_THRESHOLD = 3  # windows with the class; the best F1 on fewer is chance
_ENOUGH_TO_TRUST = 30
_CALIBRATION_BINS = 10


@dataclass(frozen=True)
class Ranking:
    """How many windows with and without a class got each probability, the lowest first."""

    probabilities: Floats
    present: Floats
    absent: Floats

    @classmethod
    def of(cls, labels: Ints, probabilities: Floats) -> "Ranking":
        """Return the ranking of the windows whose label is known."""
        levels, level = np.unique(probabilities[labels >= 0], return_inverse=True)
        has = labels[labels >= 0] > 0
        present, absent = (np.bincount(level, side, len(levels)) for side in (has, ~has))
        return cls(levels.astype(float), present.astype(float), absent.astype(float))

    @property
    def two_sided(self) -> bool:
        return bool(self.present.any() and self.absent.any())

    @property
    def auc(self) -> float:
        return float(roc_area(self.present, self.absent))

    @property
    def average_precision(self) -> float:
        """The mean, over windows with the class, of the precision at that window's probability."""
        if not self.two_sided:
            return np.nan
        return float(np.average(self.curves()[2], weights=self.present[::-1]))

    def curves(self) -> tuple[Floats, Floats, Floats]:
        """Return sensitivity, 1 − specificity and precision, as the threshold falls."""
        hits, alarms = self.present[::-1].cumsum(), self.absent[::-1].cumsum()
        return hits / hits[-1], alarms / alarms[-1], hits / (hits + alarms)

    def best_threshold(self) -> float:
        """Return the threshold with the highest F1, midway between the probabilities around it."""
        if not self.two_sided or self.present.sum() < _FEWEST_FOR_A_THRESHOLD:
            return DEFAULT_THRESHOLD
        hits, alarms = self.present[::-1].cumsum(), self.absent[::-1].cumsum()
        f1 = 2 * hits / (hits + alarms + hits[-1])
        if len(f1) == 1:
            return DEFAULT_THRESHOLD
        # Calling every window can have the best F1, but tells nobody anything.
        last = int(f1[:-1].argmax())
        best = float(self.probabilities[::-1][last : last + 2].mean())
        if hits[-1] >= _ENOUGH_TO_TRUST:
            return best
        # True probabilities have their best threshold at half their best F1 (Lipton et al. 2014),
        # and that F1 is no less than the one of calling every window.
        return max(best, float(f1[-1] / 2))


def rank_classes(truth: Ints, probabilities: Floats) -> list[Ranking]:
    """Return each class against the rest, for labels of either kind."""
    labels = as_matrix(truth, probabilities.shape[1])
    return list(map(Ranking.of, labels.T, probabilities.T))


def choose_thresholds(truth: Ints, probabilities: Floats) -> Floats:
    """Return for each class the probability above which to call it. Give it validation data."""
    return np.array([ranking.best_threshold() for ranking in rank_classes(truth, probabilities)])


def macro_auc(truth: Ints, probabilities: Floats) -> float | None:
    """Return the mean ROC area of the classes that have one, or None if none has."""
    areas = [ranking.auc for ranking in rank_classes(truth, probabilities) if ranking.two_sided]
    return float(np.mean(areas)) if areas else None


def calibrate(rankings: Sequence[Ranking]) -> Calibration:
    """Set probabilities against how often they came true, over all known labels of all classes."""
    said, present, absent = (
        np.concatenate([getattr(ranking, name) for ranking in rankings])
        for name in ("probabilities", "present", "absent")
    )
    bins = np.clip((said * _CALIBRATION_BINS).astype(int), 0, _CALIBRATION_BINS - 1)
    labels, expected, found = (
        np.bincount(bins, weights, _CALIBRATION_BINS)
        for weights in (present + absent, said * (present + absent), present)
    )
    squares = present @ (1 - said) ** 2 + absent @ said**2
    return {
        "error": number(ratio(np.abs(expected - found).sum(), labels.sum())),
        "brier": number(ratio(squares, labels.sum())),
        "bins": [
            {
                "predicted": float(hoped / count),
                "observed": float(seen / count),
                "labels": int(count),
            }
            for hoped, seen, count in zip(expected, found, labels, strict=True)
            if count
        ],
    }
