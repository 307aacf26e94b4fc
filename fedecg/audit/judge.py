"""Scoring guesses against a client's inputs, and against controls."""

from functools import cached_property

import numpy as np

from fedecg.audit.estimates import correlations
from fedecg.audit.inversion import divide_out
from fedecg.audit.probe import DENSE
from fedecg.audit.study import Study
from fedecg.audit.view import View
from fedecg.data.tasks import BeatTask
from fedecg.data.windows import Windows
from fedecg.models.views import VIEWS
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.features import WINDOW_FEATURES, rhythm_features

_CONTROL_DRAWS = 10
_CONTROL_POOL = 400


class Judge:
    """Scores guesses by the best correlation of any with any input, which favours the attacker.

    Chance is the same score for as many inputs of the same classes, from patients of no client.
    """

    def __init__(self, study: Study, *, disguised: bool = False) -> None:
        self._rng, self._disguised, self._task = study.rng(), disguised, study.task
        self._unseen, self._everyone = (
            windows[self._rng.permutation(len(windows))[:_CONTROL_POOL]]
            for windows in (study.test, study.plan.dataset.windows)
        )

    @cached_property
    def _features(self) -> Floats:
        return rhythm_features(self._altered(self._everyone.signals[:]))

    def traces(self, guesses: Floats, inputs: Floats, labels: Ints) -> tuple[float, float]:
        """Return the score and its chance level."""
        draws = self._matched(_likeness(labels, self._unseen.labels))
        controls = (self.as_input(self._altered(self._unseen.signals[rows])) for rows in draws)
        return _best(guesses, inputs), float(np.mean([_best(guesses, c) for c in controls]))

    def features(
        self, guesses: Floats, inputs: Floats, labels: Ints, involved: Strings
    ) -> tuple[float, float]:
        """Do the same for features, as ranks, so that what all windows share earns nothing.

        Even noise resembles some patients' features more than others', so a few test patients
        would be poor controls. All serve, but those `involved` in the update.
        """
        guesses, inputs, pool = map(self._ranks, (guesses, inputs, self._features))
        alike = _likeness(labels, self._everyone.labels)
        draws = self._matched(alike - 1e6 * np.isin(self._everyone.patients, involved))
        return _best(guesses, inputs), float(np.mean([_best(guesses, pool[r]) for r in draws]))

    def as_input(self, signals: Floats) -> Floats:
        """Return a row for each example, as the probe sees it."""
        view = VIEWS["beat" if isinstance(self._task, BeatTask) else "signal"]
        return view.make(signals[..., : self._task.width]).reshape(len(signals), -1)

    def _ranks(self, features: Floats) -> Floats:
        these, those = (f[:, :WINDOW_FEATURES].astype(float) for f in (features, self._features))
        return np.sign(these[:, None].round(3) - those.round(3)).mean(axis=1)

    def _altered(self, signals: Floats) -> Floats:
        return self._task.augment(signals, self._rng) if self._disguised else signals

    def _matched(self, fitness: np.ndarray) -> list[Ints]:
        """Return some draws of a control for each row, from its fittest columns."""
        draws = range(-(-_CONTROL_DRAWS // len(fitness)))
        return [(fitness + self._rng.random(fitness.shape)).argmax(axis=1) for _ in draws]


def _likeness(these: Ints, those: Ints) -> Ints:
    """Return in how many labels each of `these` agrees with each of `those`."""
    same = these[:, None] == those
    return same.reshape(len(these), len(those), -1).sum(axis=2)


def _best(guesses: Floats, inputs: Floats) -> float:
    return float(correlations(guesses, inputs).max())


def single_windows(study: Study, count: int) -> list[Windows]:
    """Return windows one by one, from as many patients as there are."""
    windows, rng = study.training, study.rng()
    patients = np.resize(rng.permutation(np.unique(windows.patients)), count)
    return [windows[rng.choice(np.flatnonzero(windows.patients == p), 1)] for p in patients]


def judge_sum(judge: Judge, view: View, vector: np.ndarray, own: Windows) -> tuple[float, float]:
    """Return how well a vector of the dense probe gives away a client's one window."""
    guesses = divide_out(view.by_layer(DENSE, vector), "1")
    return judge.traces(guesses, judge.as_input(own.signals[:]), own.labels)
