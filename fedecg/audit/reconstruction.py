"""Reconstruction of what a client trained on, scored against its inputs and against controls."""

from collections import defaultdict
from functools import cached_property, partial

import numpy as np

from fedecg.audit.estimates import beside_chance, correlations
from fedecg.audit.inversion import Matcher, divide_out
from fedecg.audit.study import DENSE, ONE_STEP, Json, Study
from fedecg.audit.trial import MODES, SOURCES, Outset, Trial, Witness, as_clients, play, reading
from fedecg.audit.view import View
from fedecg.data.windows import Windows
from fedecg.federation.simulated import Client
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, view_of
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.augment import disguise
from fedecg.signal.features import WINDOW_FEATURES, rhythm_features
from fedecg.signal.scalogram import normalise

_LARGEST_COHORT = 12
_MOST_DUMMIES = 4
_CONTROL_DRAWS = 10
_CONTROL_POOL = 400


class Judge:
    """Scores guesses by the best correlation of any with any input, which favours the attacker.

    Chance is the same score for as many inputs of the same classes, from patients of no client.
    """

    def __init__(self, study: Study, *, disguised: bool = False) -> None:
        self._rng, self._disguised = study.rng(), disguised
        self._unseen, self._everyone = (
            windows[self._rng.permutation(len(windows))[:_CONTROL_POOL]]
            for windows in (study.plan.test, study.plan.dataset.windows)
        )

    @cached_property
    def _features(self) -> Floats:
        return rhythm_features(self._altered(self._everyone.signals[:]))

    def traces(self, guesses: Floats, inputs: Floats, labels: Ints) -> tuple[float, float]:
        """Return the score and its chance level."""
        draws = self._matched(labels[:, None] == self._unseen.labels)
        controls = (self._altered(self._unseen.signals[rows]) for rows in draws)
        return _best(guesses, inputs), float(np.mean([_best(guesses, c) for c in controls]))

    def features(
        self, guesses: Floats, inputs: Floats, labels: Ints, involved: Strings
    ) -> tuple[float, float]:
        """Do the same for features, as ranks, so that what all windows share earns nothing.

        Even noise resembles some patients' features more than others', so a few test patients
        would be poor controls. All serve, but those `involved` in the update.
        """
        guesses, inputs, pool = map(self._ranks, (guesses, inputs, self._features))
        alike = labels[:, None] == self._everyone.labels
        draws = self._matched(alike - 2.0 * np.isin(self._everyone.patients, involved))
        return _best(guesses, inputs), float(np.mean([_best(guesses, pool[r]) for r in draws]))

    def _ranks(self, features: Floats) -> Floats:
        these, those = (f[:, :WINDOW_FEATURES].astype(float) for f in (features, self._features))
        return np.sign(these[:, None].round(3) - those.round(3)).mean(axis=1)

    def _altered(self, signals: Floats) -> Floats:
        return disguise(signals, self._rng) if self._disguised else signals

    def _matched(self, fitness: np.ndarray) -> list[Ints]:
        """Return some draws of a control for each row, from its fittest columns."""
        draws = range(-(-_CONTROL_DRAWS // len(fitness)))
        return [(fitness + self._rng.random(fitness.shape)).argmax(axis=1) for _ in draws]


def _best(guesses: Floats, inputs: Floats) -> float:
    return float(correlations(guesses, inputs).max())


def single_windows(study: Study, count: int) -> list[Windows]:
    """Return windows one by one, from as many patients as there are."""
    windows, rng = study.training, study.rng()
    patients = np.resize(rng.permutation(np.unique(windows.patients)), count)
    return [windows[rng.choice(np.flatnonzero(windows.patients == p), 1)] for p in patients]


def judge_sum(judge: Judge, view: View, vector: np.ndarray, own: Windows) -> tuple[float, float]:
    """Return how well a vector of the dense probe gives away a client's one window."""
    return judge.traces(divide_out(view.by_layer(DENSE, vector), "1"), own.signals[:], own.labels)


def _convolutional(study: Study) -> str:
    """Return the member for gradient matching: one of the run's own, where one takes a trace."""
    blueprint = Blueprint(len(study.classes))
    models = sorted(study.settings("plain").models, key=lambda member: member != "ann-v1")
    views = {member: view_of(build_network(member, blueprint)) for member in models}
    return next((m for m in models if views[m] in ("signal", "scalogram") and m != DENSE), "ann-v1")


def reconstruct(study: Study, *, one_step: bool) -> Json:
    """Attack first rounds, of one window and one step a client, or of the run's own training."""
    size = min(len(study.plan.clients), _LARGEST_COHORT)
    if one_step:
        shares = single_windows(study, -(-study.effort.targets // size) * size)
    else:
        shares = [client.windows for client in study.plan.clients[:size]]
    members = (DENSE, "rhythm-net", _convolutional(study))
    changes = {"models": members, "clients": size} | (ONE_STEP if one_step else {})
    attack = _Attack(study, members[-1], one_step=one_step)
    for mode in MODES:
        settings = study.side(mode, **changes)
        model = Outset(settings)
        if mode != "masked":  # masks leave the model as it is
            matcher = Matcher(
                model.ensemble.holding(model.start).networks[members[-1]],
                frozen_statistics=mode == "dp",
                decoder_steps=study.effort.decoder_steps,
            )
        for first in range(0, len(shares), size):
            clients = as_clients(shares[first : first + size], members)
            trial = play(settings, model, clients, site=partial(Witness, watches=True))
            for source in (source for source, (own, _) in SOURCES.items() if own == mode):
                attack.run(source, matcher, trial, clients)
    return {
        "clients": size,
        "member": members[-1],
        "attacks": {
            name: {source: beside_chance(pairs) for source, pairs in scores.items()}
            for name, scores in attack.scores.items()
        },
        "pictures": attack.pictures,
    }


class _Attack:
    """Gathers each method's scores, and the first client's trace as each recovered it."""

    def __init__(self, study: Study, member: str, *, one_step: bool) -> None:
        self._effort, self._member, self._one_step = study.effort, member, one_step
        self._judge = Judge(study, disguised=not one_step and study.settings("plain").disguise)
        self.scores: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
        self.pictures: dict[str, Json] = defaultdict(dict)

    def run(self, source: str, matcher: Matcher, trial: Trial, clients: list[Client]) -> None:
        view, sites = trial.views[1], trial.sites
        patients = {client.name: client.windows.patients for client in clients}
        summed, matched = SOURCES[source][1], None
        for name, site in sites.items():
            if not all(name in view.included.get(member, ()) for member in view.layers):
                continue
            update = {
                m: view.by_layer(m, reading(view, m, name, summed=summed)) for m in view.layers
            }
            rows = slice(1 if self._one_step else None)  # the batch is one window twice
            labels = np.concatenate([labels for _, labels in site.batches])[rows]
            traces, features = (
                np.concatenate([batch[kind] for batch, _ in site.batches])[rows]
                for kind in ("signal", "features")
            )
            self._note("dense", source, divide_out(update[DENSE], "1"), traces[:, 0], labels)
            guesses = divide_out(update["rhythm-net"], "head.0")
            involved = np.concatenate(list(patients.values())) if summed else patients[name]
            score = self._judge.features(guesses, features, labels, involved)
            self.scores["features"][source].append(score)
            if len(self.scores["matching"][source]) < self._effort.matched_targets:
                if matched is None or not summed:
                    count = len(labels) * (len(sites) if summed else 1)
                    matched = self._match(matcher, update[self._member], count)
                self._note("matching", source, matched, traces[:, 0], labels)

    def _match(self, matcher: Matcher, update: Json, inputs: int) -> Floats:
        """Search for one input, which may outweigh the rest of a gradient, and for several."""
        counts = {min(inputs, _MOST_DUMMIES)} | ({1} if self._one_step else set())
        steps = self._effort.matching_steps
        return np.concatenate([matcher.match(update, n, steps // min(n, 2)) for n in counts])

    def _note(
        self, method: str, source: str, guesses: Floats, traces: Floats, labels: Ints
    ) -> None:
        self.scores[method][source].append(self._judge.traces(guesses, traces, labels))
        if source not in self.pictures[method]:
            fits = correlations(guesses, traces)
            guess, trace = np.unravel_index(fits.argmax(), fits.shape)
            pair = normalise(np.array([traces[trace], guesses[guess]])).round(3).tolist()
            self.pictures[method][source] = {"true": pair[0], "found": pair[1], "r": fits.max()}
