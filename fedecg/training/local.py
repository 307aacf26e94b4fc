"""A client's round: from the global weights and its own windows to the updates it uploads."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import torch
from torch import nn

from fedecg.config import Recipe
from fedecg.data.windows import Signals
from fedecg.models.layers import Blueprint
from fedecg.models.layout import Layout
from fedecg.models.members import MEMBERS
from fedecg.models.network import build_network, layout_of, load_vector, read_vector, view_of
from fedecg.signal.arrays import Floats, Ints
from fedecg.strategies.fedavg import NOTHING, ClientRound
from fedecg.strategies.halves import ClientHalf
from fedecg.training.copies import pursuit_copies, rows_to_copy
from fedecg.training.examples import Sampler, balance_classes, make_examples
from fedecg.training.steps import Learner, round_rate, statistics_are_frozen, take_steps
from fedecg.training.synthetic import synthetic_examples


@dataclass(frozen=True)
class Start:
    """What a member's round starts from. See `ClientRound`."""

    weights: Floats
    shared: Floats = field(default_factory=lambda: NOTHING)
    memory: Floats | None = None


@dataclass(frozen=True)
class Outcome:
    """The vector to be summed, whose first values are the `change`, and what the client keeps."""

    update: Floats
    change: Floats
    memory: Floats | None


def _build(member: str, blueprint: Blueprint) -> tuple[nn.Module, Layout]:
    network = build_network(member, blueprint)
    return network, layout_of(network)


_build_once = lru_cache(maxsize=16)(_build)


def _workbench(member: str, blueprint: Blueprint) -> tuple[nn.Module, Layout]:
    """Clients take turns on a built-in network. A user's might remember the one before."""
    return (_build_once if member in MEMBERS else _build)(member, blueprint)


def load(network: nn.Module, half: ClientHalf) -> None:
    """Give a network the weights that the client's strategy starts from."""
    load_vector(half.client.member, network, half.client.layout, half.start())


def outcome_of(network: nn.Module, half: ClientHalf, loss: float) -> Outcome:
    """Return what the client's strategy makes of a trained network."""
    client = half.client
    update = half.finish(read_vector(client.member, network, client.layout), loss)
    return Outcome(update, update[: client.layout.parameters], client.memory)


def correct_gradients(network: nn.Module, half: ClientHalf) -> None:
    """Put the strategy's gradients in place of the network's."""
    parameters = list(network.parameters())
    gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
    values, gradient = (
        torch.cat([tensor.detach().reshape(-1) for tensor in tensors]).cpu().numpy()
        for tensors in (parameters, gradients)
    )
    corrected = torch.from_numpy(half.correct(values, gradient).copy())
    for own, part in zip(gradients, corrected.split([p.numel() for p in parameters]), strict=True):
        own.copy_(part.view(own.shape))


class LocalTrainer:
    """One client's windows, made ready to train `members` on."""

    def __init__(
        self,
        name: str,
        signals: Signals,
        labels: Ints,
        classes: int,
        members: tuple[str, ...],
        recipe: Recipe,
    ) -> None:
        self.name, self.recipe = name, recipe
        self.window_count = len(labels)
        self._seed = [recipe.seed, zlib.crc32(name.encode())]
        task = recipe.the_task
        self.blueprint = Blueprint(classes, recipe.size, recipe.norm, task.width, len(task.leads))
        benches = {member: _workbench(member, self.blueprint) for member in members}
        self._layouts = {member: layout for member, (_, layout) in benches.items()}
        views = {view_of(network) for network, _ in benches.values()}
        rng = np.random.default_rng([*self._seed, 0])
        examples = partial(make_examples, views=views, rng=rng, augment=recipe.disguise)
        copies = None
        if not (task.leads or task.multilabel):
            signals, sources = balance_classes(
                signals[:], labels, rng, method=recipe.balance, size=recipe.class_size
            )
            labels = labels[sources]
        elif recipe.balance != "none" and len(rows := rows_to_copy(labels, rng, recipe.class_size)):
            altered = recipe.balance == "pursuit"
            made = pursuit_copies(signals, rows, rng) if altered else signals[rows]
            copies = examples(made, labels[rows])
        rehearses = recipe.synthetic_share
        self.sampler = Sampler(
            examples(signals, labels),
            classes,
            augment=recipe.disguise,
            synthetic=synthetic_examples(recipe.filters, views, task=task) if rehearses else None,
            synthetic_share=recipe.synthetic_share or 0.0,
            task=task,
            copies=copies,
        )

    def train(
        self, round_number: int, starts: Mapping[str, Start], networks: Mapping[str, nn.Module] = {}
    ) -> dict[str, Outcome]:
        """Return each member's outcome. It depends on the arguments, the windows and the seed.

        `networks` are trained in place of the usual ones, for a caller that wants to look at them.
        """
        recipe, halves, learners = self.recipe, self.begin(round_number, starts), {}
        frozen = statistics_are_frozen(recipe, round_number)
        for member, half in halves.items():
            network = (
                networks[member] if member in networks else _workbench(member, self.blueprint)[0]
            )
            load(network, half)
            correct = partial(correct_gradients, network, half) if half.corrects else None
            learners[member] = Learner(network, correct, frozen, half.client.steps)

        steps = max((half.client.steps for half in halves.values()), default=0)
        rates = [round_rate(recipe, round_number)] * steps
        with np.errstate(all="ignore"):  # divergence is reported once, by the caller
            losses = take_steps(learners, self.sampler, rates, recipe, self.rng(round_number))
            return {m: outcome_of(learners[m].network, halves[m], losses[m]) for m in losses}

    def begin(self, round_number: int, starts: Mapping[str, Start]) -> dict[str, ClientHalf]:
        """Return the client's half of the strategy for each member."""
        halves, recipe = {}, self.recipe
        for member, start in starts.items():
            client = ClientRound(
                *(self.name, round_number, member, recipe, self._layouts[member]),
                examples=self.window_count,
                weights=start.weights,
                shared=start.shared,
                trained=NOTHING,
                steps=recipe.local_steps,
                memory=start.memory,
            )
            halves[member] = ClientHalf(client)
        return halves

    def rng(self, round_number: int) -> np.random.Generator:
        """Return the source of all that is random in a round."""
        return np.random.default_rng([*self._seed, round_number])

    def changes(self, round_number: int, starts: Mapping[str, Start]) -> dict[str, Floats]:
        """Return the change of each member's parameters, and nothing else of its outcome."""
        return {member: own.change for member, own in self.train(round_number, starts).items()}
