"""A site's ECG: what it trains on, what it holds out, and how a model scores on that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fedecg.data.sources import load_dataset
from fedecg.data.splits import hold_out
from fedecg.data.windows import Dataset, Windows
from fedecg.deployment.terms import Terms
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

if TYPE_CHECKING:
    from fedecg.models.ensemble import Ensemble


@dataclass(frozen=True)
class Holdings:
    """A site that lacks one of the run's members cannot score, and so holds nothing out."""

    terms: Terms
    dataset: Dataset
    training_rows: Ints
    held_out: Windows

    @classmethod
    def load(
        cls, data: str | Sequence[str], terms: Terms, *, scores: bool, vocabulary: str | None = None
    ) -> "Holdings":
        dataset = load_dataset(data, terms.recipe.filters, terms.recipe.the_task, vocabulary)
        held = _held_rows(dataset.windows, terms) if scores else np.arange(0)
        training = np.setdiff1d(np.arange(len(dataset.windows)), held)
        return cls(terms, dataset, training, dataset.windows[held])

    def training(self) -> Windows:
        """Return the windows to train on, in the data set's order."""
        windows = self.dataset.windows
        return windows[self.training_rows] if len(self.held_out) else windows

    def confusions(self, vectors: Mapping[str, Floats]) -> Ints:
        """Return the confusion matrix of the ensemble on the held-out data, then each member's."""
        ensemble, held = self._ensemble.holding(vectors), self.held_out
        members = ensemble.answer(held.signals)
        classes = len(self.terms.classes)
        found = np.zeros((1 + len(members), classes, classes), int)
        for matrix, said in zip(found, [ensemble.combine(members), *members.values()], strict=True):
            np.add.at(matrix, (held.labels, said.argmax(axis=1)), 1)
        return found

    @cached_property
    def _ensemble(self) -> "Ensemble":
        from fedecg.config import Settings
        from fedecg.models.ensemble import Ensemble
        from fedecg.training.initial import describe_model

        settings = Settings(**dict(self.terms.recipe), models=self.terms.models)
        return Ensemble(describe_model(settings, self.terms.classes, self.dataset.name))


def _held_rows(windows: Windows, terms: Terms) -> Ints:
    """The seed is not the run's, so that a coordinator cannot choose who is held out."""
    rows = np.arange(len(windows))
    try:
        return hold_out(windows, rows, by=terms.split, share=terms.held_out, seed=0)[1]
    except InputError:
        # Each patient is this site's only one with some class; other sites may have more.
        patients, sizes = np.unique(windows.patients, return_counts=True)
        return rows[windows.patients == patients[sizes.argmin()]] if len(sizes) > 1 else rows[:0]
