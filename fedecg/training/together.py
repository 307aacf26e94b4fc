"""The rounds of several small clients, taken in the same steps on a `Stack`.

A client's outcome is the one that it would reach alone, to rounding. Bit for bit, it depends
neither on who shares its stack nor on how many do, and so not on the number of workers.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from hashlib import sha256

import numpy as np
import torch

from fedecg.config import Recipe
from fedecg.models.device import computing_in
from fedecg.models.layers import Blueprint
from fedecg.models.members import MEMBERS
from fedecg.models.network import build_network, get_weights, sample_input, set_weights
from fedecg.models.stack import Stack
from fedecg.models.strips import STRIP_SAMPLES
from fedecg.models.views import VIEWS
from fedecg.pieces import is_own
from fedecg.strategies.halves import ClientHalf
from fedecg.training.local import LocalTrainer, Outcome, Start, correct_gradients, load, outcome_of
from fedecg.training.steps import (
    Learner,
    batch_size,
    round_rate,
    statistics_are_frozen,
    take_steps_together,
    torch_seed,
)

Pupil = tuple[LocalTrainer, Mapping[str, Start]]

_LARGEST_BATCH = 32
_WIDTHS = (16, 8, 4, 2)  # one copy alone takes other kernels, which round differently
_EXAMPLES_IN_CACHE = 128


def can_stack(recipe: Recipe, members: Collection[str]) -> bool:
    """Tell whether stacks would be faster and keep clients apart, as a user's code might not."""
    return (
        recipe.size == "compact"
        and recipe.batch_size <= _LARGEST_BATCH
        and not any(map(is_own, (recipe.loss, recipe.optimiser, recipe.strategy)))
        and all(member in MEMBERS for member in members)
        and any(MEMBERS[member].stacks for member in members)
    )


def is_small(recipe: Recipe, windows: int) -> bool:
    """Tell whether a client takes the usual batch, and not a larger one of its own."""
    return batch_size(recipe, windows) == recipe.batch_size


def best_width(recipe: Recipe, clients: int) -> int:
    """Return how many of these clients to train at once."""
    most = min(clients, _EXAMPLES_IN_CACHE // recipe.batch_size)
    return next((width for width in _WIDTHS if width <= most), clients)


def train_together(round_number: int, pupils: Sequence[Pupil]) -> list[dict[str, Outcome]]:
    """Return what `LocalTrainer.train` does for each of up to `best_width` small clients."""
    trainer, starts = pupils[0]
    recipe, members = trainer.recipe, tuple(starts)
    width = max(len(pupils), _WIDTHS[-1])
    widest = best_width(recipe, _WIDTHS[0])
    trial = partial(_trial, members, trainer.blueprint, recipe.batch_size, recipe.precision)
    if len(trial(widest)) > 1:  # on this machine, a client's place would show in its rounding
        return [trainer.train(round_number, starts) for trainer, starts in pupils]
    if trial(width) != trial(widest):
        width = widest
    with np.errstate(all="ignore"):  # divergence is reported once, by the caller
        outcomes = _train(round_number, [*pupils, *[pupils[0]] * (width - len(pupils))])
    return [
        # A kernel may multiply a neighbour's NaN by a padding of zero.
        own if len(pupils) == 1 or _is_sound(own) else train_together(round_number, [pupil])[0]
        for pupil, own in zip(pupils, outcomes, strict=False)
    ]


def _is_sound(outcomes: Mapping[str, Outcome]) -> bool:
    return all(np.isfinite(own.update).all() for own in outcomes.values())


@lru_cache(maxsize=16)
def _stacks(
    members: tuple[str, ...], blueprint: Blueprint, width: int
) -> tuple[dict[str, Stack], list[torch.Generator]]:
    generators = [torch.Generator() for _ in range(width)]
    return {member: Stack(member, blueprint, generators) for member in members}, generators


@lru_cache(maxsize=64)
def _trial(
    members: tuple[str, ...], blueprint: Blueprint, batch: int, precision: str, width: int
) -> frozenset[bytes]:
    """Return a hash of the gradients that each place of a stack gets from the same noise."""
    stacks, generators = _stacks(members, blueprint, width)
    hashes = [sha256() for _ in generators]
    for member, stack in stacks.items():
        weights = get_weights(build_network(member, blueprint))
        for network, generator in zip(stack.networks, generators, strict=True):
            set_weights(network, weights)
            generator.manual_seed(0)
        stack.train().zero_grad()
        drawn = replace(blueprint, width=STRIP_SAMPLES) if VIEWS[stack.view].strips else blueprint
        with computing_in(precision):
            logits = stack(torch.cat([sample_input(stack, drawn, batch)] * width, 1))
        logits.float().square().sum().backward()
        stack.hand_out_gradients()
        for network, own in zip(stack.networks, hashes, strict=True):
            for gradient in (each.grad for each in network.parameters() if each.grad is not None):
                own.update(gradient.numpy(force=True).tobytes())
    return frozenset(own.digest() for own in hashes)


def _train(round_number: int, pupils: Sequence[Pupil]) -> list[dict[str, Outcome]]:
    trainers = [trainer for trainer, _ in pupils]
    recipe, members = trainers[0].recipe, tuple(pupils[0][1])
    stacks, generators = _stacks(members, trainers[0].blueprint, len(pupils))
    halves = [trainer.begin(round_number, starts) for trainer, starts in pupils]
    frozen, learners = statistics_are_frozen(recipe, round_number), {}
    for member, stack in stacks.items():
        own = [each[member] for each in halves]
        for network, half in zip(stack.networks, own, strict=True):
            load(network, half)
        tensors = stack.tensors_to_step(matrices_apart=recipe.optimiser == "muon")
        correct = partial(_correct, stack, own, set() if own[0].corrects else set(tensors))
        learners[member] = Learner(stack, correct, frozen, tensors=tensors)

    rngs = [trainer.rng(round_number) for trainer in trainers]
    for generator, rng in zip(generators, rngs, strict=True):
        generator.manual_seed(torch_seed(rng))
    rates = [round_rate(recipe, round_number)] * recipe.local_steps
    losses = take_steps_together(learners, [t.sampler for t in trainers], rates, recipe, rngs)
    return [
        {
            m: outcome_of(stacks[m].networks[place], half, losses[m][place])
            for m, half in own.items()
        }
        for place, own in enumerate(halves)
    ]


def _correct(stack: Stack, halves: Sequence[ClientHalf], whole: set[torch.Tensor]) -> None:
    stack.hand_out_gradients(but=whole)
    for network, half in zip(stack.networks, halves, strict=True):
        if half.corrects:
            correct_gradients(network, half)
