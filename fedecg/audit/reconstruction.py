"""Reconstruction of what a client trained on, by the built-in attacks or by a user's.

There are two cases: one SGD step on one undisguised window, and the run's own batches, steps and
optimiser. A score is the best correlation of any guess with any of the client's inputs. Chance is
the same score for as many windows of the same classes, from other patients.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fedecg.audit.attacks import Adversary
from fedecg.audit.estimates import beside_chance, correlations
from fedecg.audit.inversion import Division, Matching
from fedecg.audit.judge import Judge, single_windows
from fedecg.audit.probe import DENSE
from fedecg.audit.study import FEATURE_MEMBER, ONE_STEP, Study
from fedecg.audit.trial import MODES, SOURCES, Outset, Trial, Witness, as_clients, play, reading
from fedecg.audit.types import Case, Picture
from fedecg.config import SMALLEST_COHORT
from fedecg.data.windows import Windows
from fedecg.pieces import is_own
from fedecg.pieces.loading import short_name
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.features import WINDOW_FEATURES

CASES = ("one_step", "as_trained")
_LARGEST_COHORT = 12
_MOST_WITH_LEADS = 640  # windows of a client; all that a larger one draws would fill the memory


@dataclass(frozen=True)
class _Attempt:
    """An attack's guesses from one source, beside what one client trained on."""

    attack: str
    source: str
    guesses: Floats
    inputs: Floats
    labels: Ints
    involved: Strings  # the patients behind the update


def by_built_in_attacks(study: Study, case: str) -> Case:
    """Divide on the probe and on rhythm features, and match gradients on one of the run's own."""
    attacks, members = [Adversary("dense", Division(DENSE, "1"))], list[str]([DENSE])
    if study.has_features:
        attacks.append(Adversary("features", Division(FEATURE_MEMBER, "head.0", WINDOW_FEATURES)))
        members.append(FEATURE_MEMBER)
    if target := Matching.target(study):
        attacks.append(Adversary("matching", Matching(target, study.effort, case == "one_step")))
        members.append(target)
    return {**_reconstruct(study, case, members, attacks), "member": target}


def by_own_attack(study: Study, name: str) -> dict[str, Case]:
    """Try a user's attack on the probe and on all the run's members, in each case."""
    members = (DENSE, *study.settings("plain").models)
    return {case: _reconstruct(study, case, members, [Adversary.of_user(name)]) for case in CASES}


def try_own_attack(study: Study, name: str) -> None:
    """Call a user's attack once, so that a fault shows before any long stage."""
    members, shares = (DENSE, *study.settings("plain").models), single_windows(study, 3)
    next(_attempts(study, CASES[0], members, [Adversary.of_user(name)], shares, SMALLEST_COHORT))


def _reconstruct(
    study: Study, case: str, members: Sequence[str], attacks: Sequence[Adversary]
) -> Case:
    """Attack first rounds, of one window and one step a client, or of the run's own training."""
    size = min(len(study.plan.clients), _LARGEST_COHORT)
    if case == "one_step":
        shares = single_windows(study, -(-study.effort.targets // size) * size)
    else:
        shares = [client.windows for client in study.plan.clients[:size]]
        if study.task.leads:
            shares = [own[study.rng().permutation(len(own))[:_MOST_WITH_LEADS]] for own in shares]
    judge = Judge(study, disguised=case != "one_step" and study.settings("plain").disguise)
    scores: dict[str, dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    pictures: dict[str, dict[str, Picture]] = defaultdict(dict)
    for own in _attempts(study, case, members, attacks, shares, size):
        name = short_name(own.attack) if is_own(own.attack) else own.attack
        if own.attack == "features":
            score = judge.features(own.guesses, own.inputs, own.labels, own.involved)
        else:
            score = judge.traces(own.guesses, own.inputs, own.labels)
            pictures[name].setdefault(own.source, _picture(own, study.task.leads))
        scores[name][own.source].append(score)
    found = {n: {s: beside_chance(pairs) for s, pairs in own.items()} for n, own in scores.items()}
    return {"clients": size, "member": None, "attacks": found, "pictures": pictures}


def _attempts(
    study: Study,
    case: str,
    members: Sequence[str],
    attacks: Sequence[Adversary],
    shares: Sequence[Windows],
    size: int,
) -> Iterator[_Attempt]:
    members = tuple(dict.fromkeys(members))
    changes = {"models": members, "clients": size} | (ONE_STEP if case == "one_step" else {})
    for mode in MODES:
        settings = study.side(mode, **changes)
        model = Outset(settings)
        for first in range(0, len(shares), size):
            clients = as_clients(shares[first : first + size], members)
            trial = play(settings, model, clients, site=partial(Witness, watches=True))
            for attack in attacks:
                most = max(study.effort.matched_targets - first, 0) if attack.slow else size
                for source in (source for source, (own, _) in SOURCES.items() if own == mode):
                    yield from _attack(attack, source, model, trial, case, most)


def _attack(
    attack: Adversary, source: str, model: Outset, trial: Trial, case: str, most: int
) -> Iterator[_Attempt]:
    """Attack the `most` first clients. A sum is the same for all, and so are the guesses."""
    view, summed, guesses = trial.views[1], SOURCES[source][1], None
    networks = model.ensemble.holding(model.start).networks
    of_features = attack.name == "features"
    form, columns = ("features", WINDOW_FEATURES) if of_features else (networks[DENSE].view, None)
    sites = [
        site
        for name, site in trial.sites.items()
        if all(name in view.included.get(member, ()) for member in view.layers)
    ]
    rows = slice(1 if case == "one_step" else None)  # the batch is one window twice
    for site in sites[:most]:
        inputs, labels = site.trained_on(str(form))
        inputs, labels = inputs[rows, :columns], labels[rows]
        behind = sites if summed else [site]
        if guesses is None or not summed:
            vectors = {m: reading(view, m, site.identity.name, summed=summed) for m in view.layers}
            update = {member: view.by_layer(member, vector) for member, vector in vectors.items()}
            count = len(labels) * len(behind)
            guesses = attack.guess(update, view, networks, count, inputs.shape[1:])
        involved = np.concatenate([each.held.patients for each in behind])
        flat = inputs.reshape(len(inputs), -1)
        yield _Attempt(attack.name, source, guesses, flat, labels, involved)


def _picture(attempt: _Attempt, leads: tuple[str, ...]) -> Picture:
    """Return the best guess beside its input. Of several leads, only the tallest is drawn."""
    fits = correlations(attempt.guesses, attempt.inputs)
    guess, trace = np.unravel_index(fits.argmax(), fits.shape)
    pair = np.array([attempt.inputs[trace], attempt.guesses[guess]])
    pair = pair.reshape(2, len(leads) or 1, -1)
    pair = pair[:, pair[0].std(axis=1).argmax()]
    pair -= np.median(pair, axis=1, keepdims=True)
    heights = np.quantile(np.abs(pair), 0.995, axis=1, keepdims=True)
    true, found = (pair / np.where(heights > 0, heights, 1)).round(3).tolist()
    return {"true": true, "found": found, "r": float(fits.max())}
