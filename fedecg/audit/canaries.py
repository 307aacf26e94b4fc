"""A lower bound on ε, from canaries that go through the real clipping, noise and masks.

A canary is a protected unit, present by the toss of a coin, whose update is far too long and lies
along a coordinate of its own in two members. The cohort is the smallest that the noise allows for.
So the bound tests clipping, the shares of noise and their composition (Nasr et al. 2021).

Clopper–Pearson bounds on guessing the coins prove it. A second bound assumes Gaussian noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from scipy.optimize import brentq
from scipy.stats import beta, norm

from fedecg.audit.study import Study, in_mode
from fedecg.audit.trial import Witness, as_clients, mode_of, play
from fedecg.audit.types import Bounds, Canaries, Claim
from fedecg.config import SMALLEST_COHORT, Recipe, Settings
from fedecg.models.layout import Layout
from fedecg.signal.arrays import Floats, Ints
from fedecg.training.local import LocalTrainer, Outcome

_MEMBERS = ("canary:one", "canary:two")
_PER_RUN = 1500
_ROUNDS = 3
_LENGTH = 100.0  # in clipping norms
_DOUBT = 0.025  # for each of two error rates, so that a bound holds with 95% confidence


class _Blank:
    """Two members that are nothing but a coordinate for each canary."""

    def __init__(self) -> None:
        self.start: dict[str, Floats] = dict.fromkeys(_MEMBERS, np.zeros(_PER_RUN, np.float32))
        self.layouts = {m: Layout({"all": zeros}, ["all"], []) for m, zeros in self.start.items()}


@dataclass(frozen=True)
class _Unit:
    """Stands in for a trainer. Its update marks `places`."""

    places: Ints
    window_count = 1

    def changes(self, *_: object) -> dict[str, Floats]:
        vector = np.zeros(_PER_RUN, np.float32)
        vector[self.places] = _LENGTH
        return dict.fromkeys(_MEMBERS, vector)

    def train(self, *_: object) -> dict[str, Outcome]:
        return {m: Outcome(np.r_[change, 0], change, None) for m, change in self.changes().items()}


@dataclass(kw_only=True)
class _Cage(Witness):
    """A site whose units are its share of the canaries `present`."""

    present: Ints

    def prepare(self, recipe: Recipe, classes: int) -> list[LocalTrainer]:
        own = self.present[sorted(self.roster).index(self.identity.name) :: len(self.roster)]
        units = [_Unit(places) for places in (own[:, None] if recipe.epsilon else [own])]
        return cast("list[LocalTrainer]", units)


def bound_epsilon(study: Study) -> Canaries:
    """Return the bound with no noise, at the audit's ε, and at a small ε, which it nears more."""
    private = study.settings("dp")
    table = {"models": _MEMBERS, "clients": SMALLEST_COHORT, "rounds": 1, "delta": private.delta}
    table |= {"screening": False, "optimiser": "sgd"}  # or an unclipped canary is refused as absurd
    rows = [_measure(study, in_mode(table, mode)) for mode in ("plain", "masked")]
    for epsilon in dict.fromkeys([private.epsilon, 1.0]):
        keys = table | {"epsilon": epsilon, "clip": 1.0, "rounds": _ROUNDS}
        rows.append(_measure(study, in_mode(keys, "dp")))
    return {"canaries": study.effort.canary_runs * _PER_RUN, "rounds": _ROUNDS, "rows": rows}


def _measure(study: Study, settings: Settings) -> Claim:
    clients = as_clients([study.training[:0]] * settings.clients, _MEMBERS)
    coins = study.rng().random((study.effort.canary_runs, _PER_RUN)) < 0.5
    scores, rounds = [], range(1, settings.rounds + 1)
    for tossed in coins:
        cage = partial(_Cage, present=np.flatnonzero(tossed))
        views = play(settings, _Blank(), clients, rounds=rounds, site=cage).views.values()
        scores.append(sum(view.means[m][:_PER_RUN] for view in views for m in _MEMBERS))
    bounds = lower_bounds(np.concatenate(scores), coins.ravel(), settings.delta)
    if not settings.epsilon:
        bounds["if_gaussian"] = None
    return {"mode": mode_of(settings), "epsilon": settings.epsilon, **bounds}


def lower_bounds(scores: Floats, present: np.ndarray, delta: float) -> Bounds:
    """Return ε that the guesses prove, and ε that they imply if the noise is Gaussian.

    A fifth of the canaries choose each threshold, and the rest are guessed at it. `ceiling` is what
    faultless guesses would prove.
    """
    choosing = np.arange(len(scores)) % 5 == 0
    choice, test = ((scores[rows], present[rows]) for rows in (choosing, ~choosing))
    thresholds = np.quantile(scores[choosing & ~present], 1 - np.geomspace(1e-4, 0.5, 100))

    def proven(hits: Floats, alarms: Floats) -> Floats:
        return np.log(np.maximum((hits - delta) / alarms, 1))

    def separation(hits: Floats, alarms: Floats) -> Floats:
        return np.maximum(norm.ppf(hits) - norm.ppf(alarms), 0)

    def best(measure: Callable[[Floats, Floats], Floats]) -> float:
        threshold = thresholds[[measure(*_rates(*choice, thresholds)).argmax()]]
        return float(measure(*_rates(*test, threshold))[0])

    return {
        "lower_bound": best(proven),
        "if_gaussian": _gaussian_epsilon(best(separation), delta),
        "ceiling": float(proven(*_rates(test[1], test[1], np.array([0.5])))[0]),
    }


def _rates(scores: np.ndarray, present: np.ndarray, thresholds: Floats) -> tuple[Floats, Floats]:
    """Return Clopper and Pearson's lowest rate of hits, and highest rate of false alarms."""

    def lowest(right: np.ndarray) -> Floats:
        count = right.sum(axis=1)
        return np.nan_to_num(beta.ppf(_DOUBT, count, right.shape[1] - count + 1))

    called = scores > thresholds[:, None]
    return lowest(called[:, present]), 1 - lowest(~called[:, ~present])


def _gaussian_epsilon(separation: float, delta: float) -> float:
    """Return the exact ε of two Gaussians so many deviations apart (Balle and Wang 2018)."""

    def excess(epsilon: float) -> float:
        middle, half = -epsilon / separation, separation / 2
        return norm.cdf(middle + half) - np.exp(epsilon + norm.logcdf(middle - half)) - delta

    return float(brentq(excess, 0, 1000)) if separation and excess(0) > 0 else 0.0
