"""Gradient steps on several members at once, which share each batch and its views."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from fedecg.config import Recipe
from fedecg.data.tasks import Task
from fedecg.errors import InputError
from fedecg.models.device import computing_in, device, seed_generators
from fedecg.models.network import as_input, logits_of, view_of
from fedecg.pieces import LOSS, OPTIMISER, blame, offering
from fedecg.signal.arrays import Floats
from fedecg.training.examples import Sampler
from fedecg.training.losses import without_unknowns

_USUAL_MOMENTUM = 0.1


@dataclass(frozen=True)
class Learner:
    """A network, what a strategy does to its gradients before each step, and its most steps.

    `tensors` are what the optimiser steps on, if not the network's parameters.
    """

    network: nn.Module
    correct_gradients: Callable[[], None] | None = None
    frozen_statistics: bool = False
    steps: int | None = None
    tensors: Sequence[Tensor] = ()


class _Descent:
    """One member's optimiser, for one round."""

    def __init__(self, member: str, learner: Learner, recipe: Recipe, steps: int) -> None:
        self._member, self._learner, self._recipe = member, learner, recipe
        self.steps, network = learner.steps or steps, learner.network
        self.losses: list[list[float]] = []
        self._parameters = [each for each in network.parameters() if each.requires_grad]
        network.train()
        norms = [layer for layer in network.modules() if isinstance(layer, _NormBase)]
        for layer in norms if learner.frozen_statistics else ():
            layer.eval()
        self._usual_norms = [layer for layer in norms if layer.momentum == _USUAL_MOMENTUM]
        with blame("optimiser", recipe.optimiser):
            self._optimiser = offering(
                OPTIMISER.find(recipe.optimiser),
                lr=recipe.learning_rate,
                weight_decay=recipe.weight_decay,
            )(list(learner.tensors or self._parameters))
            # An optimiser that chose its own rates keeps them, and follows the schedule from there.
            self._gains = [g["lr"] / recipe.learning_rate for g in self._optimiser.param_groups]

    def forward(self, step: int, inputs: Mapping[str, Tensor], classes: int) -> Tensor:
        network = self._learner.network
        # Statistics start afresh, or a few steps would leave them mostly those of old weights.
        self._set_momentum(max(1 / (step + 1), 0.05))
        with computing_in(self._recipe.precision):
            logits = logits_of(self._member, network, inputs[view_of(network)], classes)
        self._set_momentum(_USUAL_MOMENTUM)
        return logits.float()

    def _set_momentum(self, momentum: float) -> None:
        for layer in self._usual_norms:
            layer.momentum = momentum

    def descend(self, losses: Sequence[Tensor], rate: float) -> None:
        for parameter in self._parameters:
            parameter.grad = None
        with blame("model", self._member):
            torch.autograd.backward(losses)
        if self._learner.correct_gradients:
            self._learner.correct_gradients()
        for group, gain in zip(self._optimiser.param_groups, self._gains, strict=True):
            group["lr"] = gain * rate
        with blame("model", self._member), blame("optimiser", self._recipe.optimiser):
            self._optimiser.step()
        self.losses.append([loss.item() / self.steps for loss in losses])


def loss_of(recipe: Recipe, shares: Floats, task: Task) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the recipe's loss of logits and labels, for a client with these class `shares`."""
    with blame("loss", recipe.loss):
        made = LOSS.load(recipe.loss)
        if isinstance(made, nn.Module):
            if any(parameter.requires_grad for parameter in made.parameters()):
                raise InputError(
                    "has parameters, which nothing would train. Put them in the model."
                )
            made.to(device())  # it may hold class weights
        function = offering(made, shares=shares, task=task)

    def checked(logits: Tensor, labels: Tensor) -> Tensor:
        with blame("loss", recipe.loss):
            loss = function(*without_unknowns(logits, labels))
            if not isinstance(loss, Tensor) or loss.requires_grad < logits.requires_grad:
                raise InputError("must return a tensor that is computed from the logits.")
            return loss.mean() if loss.dim() else loss

    return checked


def take_steps(
    learners: Mapping[str, Learner],
    sampler: Sampler,
    rates: Sequence[float],
    recipe: Recipe,
    rng: Generator,
) -> dict[str, float]:
    """Take one step at each learning rate, and return each member's mean loss."""
    seed_generators(torch_seed(rng))
    losses = take_steps_together(learners, [sampler], rates, recipe, [rng])
    return {member: loss for member, (loss,) in losses.items()}


def torch_seed(rng: Generator) -> int:
    """Return the seed of a round's dropout. It is the first thing drawn."""
    return int(rng.integers(2**63))


def take_steps_together(
    learners: Mapping[str, Learner],
    samplers: Sequence[Sampler],
    rates: Sequence[float],
    recipe: Recipe,
    rngs: Sequence[Generator],
) -> dict[str, list[float]]:
    """Do as `take_steps` for clients with batches of one size. Several need a `Stack` to learn."""
    descents = {m: _Descent(m, learner, recipe, len(rates)) for m, learner in learners.items()}
    views = sorted({view_of(learner.network) for learner in learners.values()})
    functions = [loss_of(recipe, sampler.class_shares, sampler.task) for sampler in samplers]
    size, classes = batch_size(recipe, samplers[0].window_count), len(samplers[0].class_shares)
    sources = (s.batches(len(rates), size, views, r) for s, r in zip(samplers, rngs, strict=True))
    for step, (rate, *drawn) in enumerate(zip(rates, *sources, strict=True)):
        inputs = {view: _side_by_side([batch[view] for batch, _ in drawn]) for view in views}
        targets = [torch.from_numpy(labels).to(device(), torch.long) for _, labels in drawn]
        for descent in descents.values():
            if step < descent.steps:
                logits = descent.forward(step, inputs, classes)
                parts = logits.chunk(len(samplers), 1) if len(samplers) > 1 else [logits]
                own = zip(functions, parts, targets, strict=True)
                descent.descend([loss(part, labels) for loss, part, labels in own], rate)
    return {
        member: [sum(own) for own in zip(*descent.losses, strict=True)] or [0.0] * len(samplers)
        for member, descent in descents.items()
    }


def _side_by_side(batches: Sequence[Floats]) -> Tensor:
    return as_input(batches[0] if len(batches) == 1 else np.concatenate(batches, axis=1))


def batch_size(recipe: Recipe, windows: int) -> int:
    """Return a client's batch: large enough for its steps to make `local_epochs` passes.

    A large client takes larger batches, not more steps. With more, it would both move further and
    weigh more in the mean, and so count twice. No client needs another's size for this.
    """
    grown = round(windows * recipe.local_epochs / recipe.local_steps)
    return min(max(recipe.batch_size, grown), recipe.largest_batch)


def statistics_are_frozen(recipe: Recipe, round_number: int) -> bool:
    """Tell whether BatchNorm keeps the global statistics, as it will when the model is used."""
    return bool(recipe.epsilon) or recipe.rounds - round_number < int(
        recipe.frozen_share * recipe.rounds
    )


def round_rate(recipe: Recipe, round_number: int) -> float:
    """Return the learning rate of a round; the first is round 1."""
    if recipe.schedule == "constant":
        return recipe.learning_rate
    if recipe.schedule == "linear":
        left = (recipe.rounds - round_number + 1) / recipe.rounds
        return recipe.learning_rate * min(round_number / 2, left / 0.7, 1)
    fall = (1 + np.cos(np.pi * (round_number - 1) / recipe.rounds)) / 2
    return float(recipe.learning_rate * (0.05 + 0.95 * fall))
