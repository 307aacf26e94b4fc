"""Counts of a model's outputs, which sites can sum under masks and still be scored from.

For each model and class there is a histogram of the probabilities given to windows with the class,
and one for those without. Bins are even in log-odds, so rare classes are resolved as well as common
ones. Scores at a threshold are counted exactly; AUC, average precision and calibration take each
probability as the middle of its bin.

Like a confusion matrix, these add up to a site's class counts. Sum them once.

There are 256 bins, from -16 to 16. In the tests, macro-AUC is within 0.001 of the exact value.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.special import expit

from fedecg.errors import InputError
from fedecg.run.scores.metrics import Tally, score_tallies
from fedecg.run.scores.outcomes import Outcomes, as_matrix, count_confusions
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.ranking import Ranking
from fedecg.run.scores.types import Scores
from fedecg.signal.arrays import Floats, Ints

BINS = 256
_LOG_ODDS = np.linspace(-16, 16, BINS + 1)
_EDGES = expit(_LOG_ODDS[1:-1])
_MIDDLES = expit((_LOG_ODDS[:-1] + _LOG_ODDS[1:]) / 2)


def counts_length(classes: int, members: int, multilabel: bool) -> int:
    """Return the length of what `count_outputs` returns."""
    return (1 + members) * _model_length(classes) + (0 if multilabel else classes**2)


def count_outputs(predictions: Predictions) -> Ints:
    """Return one vector of counts. That of several sites' windows is the sum of theirs."""
    truth, classes = predictions.truth, len(predictions.classes)
    labels = as_matrix(truth, classes)
    rows, columns = np.nonzero(labels >= 0)
    parts = []
    for outputs in (predictions.probabilities, *predictions.members.values()):
        histograms = np.zeros((classes, 2, BINS), int)
        bins = np.searchsorted(_EDGES, outputs[rows, columns])
        np.add.at(histograms, (columns, labels[rows, columns], bins), 1)
        parts += [histograms, Outcomes.of(truth, outputs, predictions.thresholds).sum().pack()]
    if not predictions.multilabel:
        confusions = count_confusions(truth, predictions.probabilities, np.zeros_like(truth), 1)
        parts.append(confusions[0, :-1, :-1])
    return np.concatenate([part.ravel() for part in parts]).astype(int)


class SummedCounts:
    """The sum of sites' `count_outputs`. Raises `InputError` if no windows could have given it."""

    def __init__(
        self, total: Ints, classes: Sequence[str], members: Sequence[str], multilabel: bool
    ) -> None:
        self._classes, count = classes, len(classes)
        if len(total) != counts_length(count, len(members), multilabel):
            raise InputError("The summed counts are not of this model's classes and members.")
        *models, self._confusion = np.split(
            total, _model_length(count) * np.arange(1, len(members) + 2)
        )
        self._ensemble, *others = (_tally(own, count, multilabel) for own in models)
        self._members = dict(zip(members, others, strict=True))
        if total.min() < 0 or not all(map(_adds_up, (self._ensemble, *others))):
            raise InputError("Some site sent counts that cannot be true.")

    @property
    def rankings(self) -> Sequence[Ranking]:
        """The ensemble's, for curves."""
        return self._ensemble.rankings

    def choose_thresholds(self) -> Floats:
        """Return each class's threshold, on an edge of the bins. These must be validation data."""
        best = [ranking.best_threshold() for ranking in self.rankings]
        return _EDGES[(np.searchsorted(_MIDDLES, best) - 1).clip(0, len(_EDGES) - 1)]

    def counted_at(self, thresholds: Floats) -> "SummedCounts":
        """Return the counts at other thresholds, which is exact on the edges of the bins.

        Accuracy is lost, since no histogram tells which windows had every class right.
        """
        other = copy(self)
        other._ensemble = _recounted(self._ensemble, thresholds)
        other._members = {name: _recounted(own, thresholds) for name, own in self._members.items()}
        return other

    def score(self, thresholds: Floats | None = None) -> Scores:
        """Return the `test` block, which records the `thresholds` that the sites counted with."""
        block = score_tallies(self._classes, self._ensemble, self._members, thresholds)
        if len(self._confusion):
            block["confusion"] = self._confusion.reshape(len(self._classes), -1).tolist()
        return block


def _model_length(classes: int) -> int:
    return classes * 2 * BINS + 4 * classes + 2


def _tally(counts: Ints, classes: int, multilabel: bool) -> Tally:
    histograms, packed = np.split(counts.astype(float), [classes * 2 * BINS])
    rankings = [
        Ranking(_MIDDLES[used], present[used], absent[used])
        for absent, present in histograms.reshape(classes, 2, BINS)
        for used in [present + absent > 0]
    ]
    return Tally(Outcomes.unpack(packed, multilabel), rankings)


def _recounted(tally: Tally, thresholds: Floats) -> Tally:
    hits, alarms = np.transpose(
        [
            (own.present[called].sum(), own.absent[called].sum())
            for own, threshold in zip(tally.rankings, thresholds, strict=True)
            for called in [own.probabilities > threshold]
        ]
    )
    outcomes = replace(tally.outcomes, hits=hits, calls=hits + alarms, right=np.array(np.nan))
    return Tally(outcomes, tally.rankings)


def _adds_up(tally: Tally) -> bool:
    own = tally.outcomes
    present, absent = np.transpose([(r.present.sum(), r.absent.sum()) for r in tally.rankings])
    return bool(
        0 < own.total >= own.right
        and np.array_equal([present, present + absent], [own.present, own.known])
        and (own.hits <= np.minimum(own.present, own.calls)).all()
        and (own.calls - own.hits <= absent).all()
    )
