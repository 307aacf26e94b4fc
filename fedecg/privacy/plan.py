"""A run's privacy settings: their defaults, which never depend on data, and their account.

A release is counted on disk before clients are asked for it, so a run that has lost its checkpoint
cannot be resumed.
"""

import math
from typing import TYPE_CHECKING

from scipy.stats import binom

from fedecg.config import SMALLEST_COHORT, Settings
from fedecg.errors import InputError
from fedecg.privacy.mechanism import mechanism_of, noise_multiplier
from fedecg.secagg.graph import Policy

if TYPE_CHECKING:
    from fedecg.run.scores.types import Privacy

_ROUNDS_THAT_FINISH = 0.99
# On each weight, over a whole run. A model that starts at random has less to lose.
_NOISE_IF_PRETRAINED, _NOISE_FROM_SCRATCH = 0.01, 0.03
_LARGEST_CLIP = 2.0


def with_privacy_defaults(settings: Settings) -> Settings:
    """Return the settings with `honest_clients`, `clip` and `norm` chosen where they were not."""
    if settings.epsilon is None:
        return settings
    policy, cohort = Policy(), min(map(settings.cohort_size, settings.models))
    trusted = cohort - policy.colluders(cohort)
    # A client that drops out takes its group with it.
    size, stays = settings.group_size, 1 - max(settings.dropout, policy.dropout)
    lost = size * int(binom.ppf(_ROUNDS_THAT_FINISH, cohort // size, 1 - stays**size))
    if settings.defence:  # each group is a sum of its own, which must hold all of the noise
        trusted, lost = size - policy.colluders(size), 0
    honest = settings.honest_clients or max(SMALLEST_COHORT, trusted - lost)
    if honest > trusted:
        raise InputError(
            f"honest_clients is {honest}, but a cohort of {cohort} is trusted to hold only "
            f"{trusted}. Lower it, or use more clients."
        )
    multiplier = noise_multiplier(settings.epsilon, settings.delta, settings.rounds)
    noise = multiplier * math.sqrt(settings.rounds / (cohort * honest)) / settings.units_per_client
    public_start = settings.pretrain_steps or settings.imagenet_weights or settings.init
    bearable = _NOISE_IF_PRETRAINED if public_start else _NOISE_FROM_SCRATCH
    clip = settings.clip or float(f"{min(bearable / noise, _LARGEST_CLIP):.3g}")
    chosen: dict[str, object] = {"honest_clients": honest, "clip": clip}
    # Statistics are frozen, so BatchNorm is of use only where public data has set them.
    if not public_start and "norm" not in settings.model_fields_set:
        chosen["norm"] = "group"
    return settings.model_copy(update=chosen)


def describe_budget(settings: Settings) -> str:
    """Return the promise in words."""
    if settings.epsilon is None:
        return ""
    return (
        f"ε = {settings.epsilon:g} at δ = {settings.delta:g} for each {settings.privacy_unit}, "
        f"if {settings.honest_clients} clients in each sum are honest; clip {settings.clip:g}"
        + f". It covers only the training after the start from {settings.init}"
        * bool(settings.init)
    )


def account(settings: Settings, releases: int) -> "Privacy | None":
    """Return the `privacy` block of a result."""
    if not (mechanism := mechanism_of(settings)):
        return None
    return {
        "unit": settings.privacy_unit,
        "epsilon": mechanism.epsilon(releases),
        "delta": settings.delta,
        "budget": settings.epsilon,
        "releases": releases,
        "noise_multiplier": mechanism.multiplier,
        "clip": mechanism.clip,
        "honest_clients": mechanism.honest,
    }
