"""A site's ECG: what it trains on, what it holds out, and how a model scores on that.

A site with one patient (under four, in a multilabel task), or without every member, trains on all
its data and does not score. It keeps its only patient with some class for training if it can, so a
rare class may go unscored.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fedecg.data.combining import scorable_rows
from fedecg.data.sources import load_dataset
from fedecg.data.splits import hold_out
from fedecg.data.windows import Dataset, Windows
from fedecg.deployment.terms import Terms
from fedecg.errors import InputError
from fedecg.run.scores import site_sums
from fedecg.run.scores.predictions import Predictions
from fedecg.signal.arrays import Floats, Ints

if TYPE_CHECKING:
    from fedecg.models.ensemble import Ensemble

_ONE_VALIDATES_IN = 3
_ROWS_AT_ONCE = 64  # leads count singly, or scoring twelve would take 200 MB more than training


@dataclass(frozen=True)
class Holdings:
    """A site that lacks one of the run's members cannot score, and so holds nothing out.

    In a multilabel task, `held_out` is divided into `validation`, for thresholds, and `test`.
    """

    terms: Terms
    dataset: Dataset
    training_rows: Ints
    held_out: Windows

    @classmethod
    def load(
        cls, data: str | Sequence[str], terms: Terms, *, scores: bool, vocabulary: str | None = None
    ) -> "Holdings":
        dataset = load_dataset(data, terms.recipe.filters, terms.recipe.the_task, vocabulary)
        held = scorable_rows(dataset) if scores else np.arange(0)
        if len(held):
            held = held[_held_rows(dataset.windows[held], terms)]
        training = np.setdiff1d(np.arange(len(dataset.windows)), held)
        return cls(terms, dataset, training, dataset.windows[held])

    def training(self) -> Windows:
        """Return the windows to train on, in the data set's order."""
        windows = self.dataset.windows
        return windows[self.training_rows] if len(self.held_out) else windows

    @cached_property
    def _validates(self) -> NDArray[np.bool_]:
        held = self.held_out
        if not self.terms.recipe.the_task.multilabel:
            return np.zeros(len(held), bool)
        units = _units(held, self.terms)
        chosen = np.random.default_rng(0).permutation(np.unique(units))[::_ONE_VALIDATES_IN]
        return np.isin(units, chosen)

    @property
    def validation(self) -> Windows:
        return self.held_out[self._validates]

    @property
    def test(self) -> Windows:
        return self.held_out[~self._validates]

    def round_values(self, vectors: Mapping[str, Floats]) -> Floats:
        """Return this site's part of the sum of a round before the last."""
        return site_sums.round_values(predict(self.ensemble.holding(vectors), self.test))

    def last_values(self, vectors: Mapping[str, Floats], start: Mapping[str, Floats]) -> Ints:
        """Return its part of the last sum. `start` is the model before round 1, or empty."""
        initial = predict(self.ensemble.holding(start), self.test) if start else None
        ensemble, validation = self.ensemble.holding(vectors), self.validation
        tuning = predict(ensemble, validation) if len(validation) else None
        return site_sums.last_values(predict(ensemble, self.test), tuning, initial)

    @cached_property
    def ensemble(self) -> "Ensemble":
        """The run's members, which hold whatever weights they were last given."""
        from fedecg.config import Settings
        from fedecg.models.ensemble import Ensemble
        from fedecg.training.initial import describe_model

        settings = Settings(**dict(self.terms.recipe), models=self.terms.models)
        return Ensemble(describe_model(settings, self.terms.classes, self.dataset.name))


def predict(ensemble: "Ensemble", windows: Windows) -> Predictions:
    """Return what an ensemble and its members say of some windows."""
    description = ensemble.description
    members = ensemble.answer(
        windows.signals, _ROWS_AT_ONCE // (len(description.the_task.leads) or 1) or 1
    )
    return Predictions(
        *(description.classes, windows.labels, ensemble.combine(members), members),
        patients=windows.patients,
        traits=windows.traits,
        thresholds=np.array(description.thresholds) if description.thresholds else None,
    )


def _units(windows: Windows, terms: Terms) -> NDArray[Any]:
    return windows.patients if terms.split == "patient" else np.arange(len(windows))


def _held_rows(windows: Windows, terms: Terms) -> Ints:
    """The seed is not the run's, so that a coordinator cannot choose who is held out."""
    rows, units = np.arange(len(windows)), _units(windows, terms)
    # Every site in a sum must add to each of its parts, or the others' would stand out.
    fewest = 2 if terms.recipe.the_task.multilabel else 1
    with suppress(InputError):
        held = hold_out(windows, rows, by=terms.split, share=terms.held_out, seed=0)[1]
        if not terms.held_out or len(np.unique(units[held])) >= fewest:
            return held
    # The share is too small, or each patient is this site's only one with some class.
    patients, sizes = np.unique(windows.patients, return_counts=True)
    smallest = patients[sizes.argsort(kind="stable")[:fewest]]
    return rows[np.isin(windows.patients, smallest)] if len(sizes) >= 2 * fewest else rows[:0]
