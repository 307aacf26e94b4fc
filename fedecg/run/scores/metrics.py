"""Scores of predictions, as plain data that is strict JSON.

A class with no test windows has no scores, and takes no part in macro-F1 or mean AUC.

Within this file, a confusion matrix has one more row, for false beats, and one more column, for
missed ones. Both count as errors in every score.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedecg.run.scores.bootstrap import draw_patients, interval, ratio, weighted_auc
from fedecg.run.scores.predictions import Predictions
from fedecg.signal.arrays import Floats, Ints, Strings

__all__ = ["Predictions", "Resampled", "brief_score", "headline", "score", "score_confusions"]


class Resampled:
    """The scores of the ensemble, or of one member, with a row for each row of `draws`.

    `patients` is sorted, and names the columns of `draws`. Row 0 is the test set itself. A draw
    that loses a class has no macro-F1 or mean AUC: a mean over the other classes would look
    better just when the hardest class is left out.
    """

    def __init__(
        self, predictions: Predictions, patients: Strings, draws: Floats, member: str | None = None
    ) -> None:
        self._truth, self._draws = predictions.truth, draws
        self._outputs = predictions.probabilities if member is None else predictions.members[member]
        self._patient = np.searchsorted(patients, predictions.patients)
        self.whole = _confusions(self._truth, self._outputs, self._patient, len(patients))
        self.by_patient = self.whole[:, :-1, :-1]
        confusions = np.tensordot(draws, self.whole, 1)
        self._present = _windows(confusions[0]) > 0
        self.accuracy = _accuracy(confusions)
        self.macro_f1 = _f1(confusions)[:, self._present].mean(axis=1)
        self.recall = ratio(_hits(confusions), _windows(confusions))

    @cached_property
    def auc(self) -> Floats:
        """Each class against the rest, a column a class."""
        return np.column_stack(
            [
                weighted_auc(self._truth == index, scores, self._patient, self._draws)
                for index, scores in enumerate(self._outputs.T)
            ]
        )

    @property
    def mean_auc(self) -> Floats:
        return self.auc[:, self._present].mean(axis=1)


def headline(truth: Ints, probabilities: Floats) -> dict[str, float | None]:
    """Return accuracy and macro-F1, which are None if there are no windows."""
    if len(truth) == 0:
        return {"accuracy": None, "macro_f1": None}
    (confusion,) = _confusions(truth, probabilities, np.zeros(len(truth), int), 1)
    return _headline(confusion)


def _headline(confusion: Ints) -> dict[str, float | None]:
    return {
        "accuracy": float(_accuracy(confusion)),
        "macro_f1": float(_f1(confusion)[_windows(confusion) > 0].mean()),
    }


def brief_score(predictions: Predictions, rows: NDArray[np.bool_]) -> dict[str, Any]:
    """Return the scores of some rows, with no AUC, patients or intervals."""
    truth, classes = predictions.truth[rows], predictions.classes
    (confusion,) = _confusions(truth, predictions.probabilities[rows], np.zeros_like(truth), 1)
    return {
        **_headline(confusion),
        **_counts(confusion),
        "per_class": _per_class(classes, confusion, np.full(len(classes), np.nan), None),
    }


def _counts(confusion: Ints) -> dict[str, list]:
    """Return the matrix of classes and, if there are any, each class's missed and false beats."""
    counts = {"confusion": confusion[:-1, :-1].tolist()}
    if confusion[-1].any() or confusion[:, -1].any():
        counts |= {"missed": confusion[:-1, -1].tolist(), "false": confusion[-1, :-1].tolist()}
    return counts


def score(predictions: Predictions) -> dict[str, Any]:
    """Return the `test` block of a run's result. Confusion matrices have true classes as rows."""
    classes, patients = predictions.classes, np.unique(predictions.patients)
    draws = draw_patients(len(patients))
    ensemble = Resampled(predictions, patients, draws)
    holders = ensemble.by_patient.any(axis=2).sum(axis=0)
    return {
        **_summary(ensemble, classes),
        "classes": list(classes),
        **_counts(ensemble.whole.sum(axis=0)),
        "per_class": _per_class(classes, ensemble.whole.sum(axis=0), ensemble.auc[0], holders),
        "members": {
            name: _summary(Resampled(predictions, patients, draws[:1], name), classes)
            for name in predictions.members
        },
        "patients": {
            str(patient): {
                "windows": int(confusion.sum()),
                "accuracy": float(_accuracy(confusion)),
                **_counts(confusion),
            }
            for patient, confusion in zip(patients, ensemble.whole, strict=True)
        },
        "intervals": {
            "accuracy": _bounds(ensemble.accuracy, len(patients)),
            "macro_f1": _bounds(ensemble.macro_f1, len(patients)),
            "mean_auc": _bounds(ensemble.mean_auc, len(patients)),
            "sensitivity": {
                name: _bounds(ensemble.recall[:, c], holders[c]) for c, name in enumerate(classes)
            },
        },
    }


def score_confusions(
    classes: tuple[str, ...], ensemble: Ints, members: Mapping[str, Ints]
) -> dict[str, Any]:
    """Return the `test` block from confusion matrices alone: no AUC, patients or intervals."""

    def summary(confusion: Ints) -> dict[str, Any]:
        confusion = np.pad(confusion, (0, 1))
        recall = ratio(_hits(confusion), _windows(confusion))
        sensitivity = dict(zip(classes, map(_number, recall), strict=True))
        return {**_headline(confusion), "mean_auc": None, "sensitivity": sensitivity}

    return {
        **summary(ensemble),
        "classes": list(classes),
        "confusion": ensemble.tolist(),
        "per_class": _per_class(
            classes, np.pad(ensemble, (0, 1)), np.full(len(classes), np.nan), None
        ),
        "members": {name: summary(confusion) for name, confusion in members.items()},
        "patients": {},
        "intervals": dict.fromkeys(("accuracy", "macro_f1", "mean_auc"))
        | {"sensitivity": dict.fromkeys(classes)},
    }


def _summary(scores: Resampled, classes: tuple[str, ...]) -> dict[str, Any]:
    return {
        "accuracy": _number(scores.accuracy[0]),
        "macro_f1": _number(scores.macro_f1[0]),
        "mean_auc": _number(scores.mean_auc[0]),
        "sensitivity": dict(zip(classes, map(_number, scores.recall[0]), strict=True)),
    }


def _per_class(
    classes: tuple[str, ...], confusion: Ints, auc: Floats, holders: Ints | None
) -> dict[str, dict[str, float | None]]:
    hits, windows, calls = _hits(confusion), _windows(confusion), _calls(confusion)
    columns = {
        "sensitivity": ratio(hits, windows),
        "specificity": 1 - ratio(calls - hits, confusion.sum() - windows),
        "precision": ratio(hits, calls),
        "f1": _f1(confusion),
        "auc": auc,
    }
    return {
        classes[c]: {
            **{name: _number(column[c]) if count else None for name, column in columns.items()},
            "windows": int(count),
            "patients": None if holders is None else int(holders[c]),
        }
        for c, count in enumerate(windows)
    }


def _confusions(truth: Ints, probabilities: Floats, patient: Ints, patients: int) -> Ints:
    side = probabilities.shape[1] + 1
    said = np.where(probabilities.any(axis=1), probabilities.argmax(axis=1), -1)
    confusions = np.zeros((patients, side, side), int)
    np.add.at(confusions, (patient, truth, said), 1)
    return confusions


def _hits(confusions: np.ndarray) -> np.ndarray:
    return confusions.diagonal(axis1=-2, axis2=-1)[..., :-1]


def _windows(confusions: np.ndarray) -> np.ndarray:
    return confusions.sum(axis=-1)[..., :-1]


def _calls(confusions: np.ndarray) -> np.ndarray:
    return confusions.sum(axis=-2)[..., :-1]


def _accuracy(confusions: np.ndarray) -> Floats:
    return ratio(_hits(confusions).sum(axis=-1), confusions.sum(axis=(-2, -1)))


def _f1(confusions: np.ndarray) -> Floats:
    windows, calls = _windows(confusions), _calls(confusions)
    return ratio(2 * _hits(confusions), np.where(windows > 0, windows + calls, 0))


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _bounds(values: Floats, patients: int) -> list[float] | None:
    bounds = interval(values, patients=patients)
    return None if bounds is None else list(bounds)
