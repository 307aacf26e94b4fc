"""A model's scores on the test set and on each resample of its patients."""

from functools import cached_property

import numpy as np

from fedecg.run.scores.bootstrap import draw_patients, in_batches, weighted_aucs
from fedecg.run.scores.outcomes import Outcomes, as_matrix, macro
from fedecg.run.scores.predictions import Predictions
from fedecg.signal.arrays import Floats, Strings


class Resampled:
    """The scores of the ensemble, or of one member, with a row for each row of `draws`.

    `patients` is sorted, and names the columns of `draws`. Row 0 is the test set itself.

    A mean over the classes that a draw kept would look better just when the hardest is left out.
    So where a window has one class, a draw that loses a class has no macro score. Among dozens of
    findings nearly every draw loses a rare one, which then keeps its score on the test set.
    """

    def __init__(
        self, predictions: Predictions, patients: Strings, draws: Floats, member: str | None = None
    ) -> None:
        self.predictions, self.patients, self._draws = predictions, patients, draws
        self._outputs = predictions.probabilities if member is None else predictions.members[member]
        self.patient = np.searchsorted(patients, predictions.patients)
        by_window = Outcomes.of(predictions.truth, self._outputs, predictions.thresholds)
        self.by_patient = by_window.by_group(self.patient, len(patients))
        counts = self.by_patient.pack()
        drawn = np.vstack([some.T @ counts for some in in_batches(draws)])
        outcomes = Outcomes.unpack(drawn, predictions.multilabel)
        self._scored = outcomes.scored[0]
        self.accuracy, self.recall = outcomes.accuracy, outcomes.sensitivity
        self.macro_f1 = self._macro(outcomes.f1)

    @classmethod
    def of(cls, predictions: Predictions) -> "Resampled":
        """Return the ensemble's scores over its own patients."""
        patients = np.unique(predictions.patients)
        return cls(predictions, patients, draw_patients(len(patients), np.uint8))

    def beside(self, other: Predictions) -> "Resampled":
        """Return another model's scores on the same resamples."""
        return Resampled(other, self.patients, self._draws)

    @cached_property
    def auc(self) -> Floats:
        """Each class against the rest, a column a class."""
        labels = as_matrix(self.predictions.truth, len(self.predictions.classes))
        return weighted_aucs(labels, self._outputs, self.patient, self._draws)

    @property
    def macro_auc(self) -> Floats:
        return self._macro(self.auc)

    def _macro(self, by_class: Floats) -> Floats:
        if self.predictions.multilabel:
            by_class = np.where(np.isnan(by_class), by_class[0], by_class)
        return macro(by_class, self._scored)
