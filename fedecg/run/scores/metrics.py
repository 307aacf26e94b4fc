"""Scores of predictions, as plain data that is strict JSON.

A class with no test windows has no scores, and takes no part in a macro score.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedecg.run.scores.bootstrap import bounds, number
from fedecg.run.scores.outcomes import Flags, Outcomes, count_confusions, macro
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.ranking import Ranking, calibrate, rank_classes
from fedecg.run.scores.resampled import Resampled
from fedecg.run.scores.types import (
    BriefScores,
    ClassScores,
    Confusion,
    Intervals,
    MemberScores,
    Overall,
    PatientScores,
    Scores,
)
from fedecg.signal.arrays import Floats, Ints

__all__ = ["Predictions", "brief_score", "headline", "score", "score_confusions"]


@dataclass(frozen=True)
class Tally:
    """All that one model's scores follow from. Without `rankings` it has no AUC."""

    outcomes: Outcomes
    rankings: Sequence[Ranking] = ()

    @classmethod
    def of(cls, truth: Ints, probabilities: Floats, thresholds: Floats | None) -> "Tally":
        outcomes = Outcomes.of(truth, probabilities, thresholds).sum()
        return cls(outcomes, rank_classes(truth, probabilities))

    def _ranked(self, name: str) -> Floats:
        unranked = [np.nan] * len(self.outcomes.hits)
        return np.array([getattr(ranking, name) for ranking in self.rankings] or unranked)

    def overall(self) -> Overall:
        scored = self.outcomes.scored
        return {
            "accuracy": number(self.outcomes.accuracy),
            "macro_f1": number(macro(self.outcomes.f1, scored)),
            "macro_auc": number(macro(self._ranked("auc"), scored)),
            "classes_scored": int(scored.sum()),
        }

    def summary(self, classes: Sequence[str]) -> MemberScores:
        overall, precisions = self.overall(), self._ranked("average_precision")
        return {
            **overall,
            "mean_auc": overall["macro_auc"],
            "macro_average_precision": number(macro(precisions, self.outcomes.scored)),
            "sensitivity": dict(zip(classes, map(number, self.outcomes.sensitivity), strict=True)),
        }

    def per_class(self, classes: Sequence[str]) -> dict[str, ClassScores]:
        own = self.outcomes
        ranked = self._ranked("auc"), self._ranked("average_precision")
        table = np.column_stack([own.sensitivity, own.specificity, own.precision, own.f1, *ranked])
        table[own.present == 0] = np.nan
        return {
            name: {
                "sensitivity": number(row[0]),
                "specificity": number(row[1]),
                "precision": number(row[2]),
                "f1": number(row[3]),
                "auc": number(row[4]),
                "average_precision": number(row[5]),
                "windows": int(windows),
                "patients": None,
            }
            for name, row, windows in zip(classes, table, own.present, strict=True)
        }


def main_score(multilabel: bool) -> Literal["macro_auc", "macro_f1"]:
    """Return the name of the score by which models of a task are ranked."""
    return "macro_auc" if multilabel else "macro_f1"


def headline(truth: Ints, probabilities: Floats, thresholds: Floats | None = None) -> Overall:
    """Return the scores over all classes, which are None if there are no windows."""
    return Tally.of(truth, probabilities, thresholds).overall()


def brief_score(predictions: Predictions, rows: Flags) -> BriefScores:
    """Return the scores of some windows of one class each, with no AUC, patients or intervals."""
    some = predictions[rows]
    tally = Tally(Outcomes.of(some.truth, some.probabilities, None).sum())
    (confusion,) = count_confusions(some.truth, some.probabilities, np.zeros_like(some.truth), 1)
    return {**tally.overall(), **_counts(confusion), "per_class": tally.per_class(some.classes)}


def score(predictions: Predictions) -> Scores:
    """Return the `test` block of a run's result."""
    return score_resampled(Resampled.of(predictions))


def score_resampled(drawn: Resampled) -> Scores:
    """Return the `test` block, given the ensemble's resampled scores."""
    own, patients = drawn.predictions, len(drawn.patients)
    ensemble, *members = (
        Tally.of(own.truth, outputs, own.thresholds)
        for outputs in (own.probabilities, *own.members.values())
    )
    by_name = dict(zip(own.members, members, strict=True))
    block = score_tallies(own.classes, ensemble, by_name, own.thresholds)
    holders = (drawn.by_patient.present > 0).sum(axis=0)
    for scores, count in zip(block["per_class"].values(), holders, strict=True):
        scores["patients"] = int(count)
    block["patients_scored"] = patients
    block["intervals"] = _intervals(drawn, holders)
    if own.multilabel:
        return block
    confusions = count_confusions(own.truth, own.probabilities, drawn.patient, patients)
    by_patient = dict(zip(drawn.patients.tolist(), map(_patient, confusions), strict=True))
    return {**block, **_counts(confusions.sum(axis=0)), "patients": by_patient}


def score_tallies(
    classes: Sequence[str], ensemble: Tally, members: Mapping[str, Tally], thresholds: Floats | None
) -> Scores:
    """Return as much of the `test` block as needs no patients."""
    block: Scores = {
        **ensemble.summary(classes),
        "classes": list(classes),
        "multilabel": ensemble.outcomes.multilabel,
        "windows": int(ensemble.outcomes.total),
        "per_class": ensemble.per_class(classes),
        "members": {name: tally.summary(classes) for name, tally in members.items()},
        "patients": {},
        "intervals": {
            "accuracy": None,
            "macro_f1": None,
            "macro_auc": None,
            "mean_auc": None,
            "sensitivity": dict.fromkeys(classes),
            "auc": dict.fromkeys(classes),
        },
    }
    if ensemble.rankings:
        block["calibration"] = calibrate(ensemble.rankings)
    if block["multilabel"] and thresholds is not None and np.ndim(thresholds) == 1:
        for scores, threshold in zip(block["per_class"].values(), thresholds, strict=True):
            scores["threshold"] = float(threshold)
    return block


def score_confusions(
    classes: tuple[str, ...], ensemble: Ints, members: Mapping[str, Ints]
) -> Scores:
    """Return the `test` block from confusion matrices alone: no AUC, patients or intervals."""
    tallies = {name: Tally(Outcomes.of_confusion(own)) for name, own in members.items()}
    block = score_tallies(classes, Tally(Outcomes.of_confusion(ensemble)), tallies, None)
    return {**block, "confusion": ensemble.tolist()}


def _intervals(drawn: Resampled, holders: Ints) -> Intervals:
    def by_class(values: Floats) -> dict[str, list[float] | None]:
        return dict(zip(drawn.predictions.classes, map(bounds, values.T, holders), strict=True))

    patients = len(drawn.patients)
    return {
        "accuracy": bounds(drawn.accuracy, patients),
        "macro_f1": bounds(drawn.macro_f1, patients),
        "macro_auc": bounds(drawn.macro_auc, patients),
        "mean_auc": bounds(drawn.macro_auc, patients),
        "sensitivity": by_class(drawn.recall),
        "auc": by_class(drawn.auc),
    }


def _counts(confusion: Ints) -> Confusion:
    """Return the matrix of classes and, if there are any, each class's missed and false beats."""
    counts: Confusion = {"confusion": confusion[:-1, :-1].tolist()}
    if confusion[-1].any() or confusion[:, -1].any():
        counts["missed"], counts["false"] = confusion[:-1, -1].tolist(), confusion[-1, :-1].tolist()
    return counts


def _patient(confusion: Ints) -> PatientScores:
    windows, right = int(confusion.sum()), int(confusion.diagonal()[:-1].sum())
    return {"windows": windows, "accuracy": right / windows, **_counts(confusion)}
