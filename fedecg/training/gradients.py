"""The gradient of each window of each patient, for differential privacy with many patients.

A row may depend on nothing but its own patient, or that patient's absence would move more than its
own rows. Not even rounding may differ, since a server chooses weights that could magnify it. So
batches have one shape, a window's place in them follows from its patient's name, and the loss is
not told the site's class shares.

A patient gives k windows, 16 at most, drawn anew each round, and each gradient is clipped to a k-th
of the bound. There are no copies, disguise or dropout, and a strategy may have only a server's
half. Past 32,768 patients a sum can outgrow its lanes, and that round is abandoned.
"""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from fedecg.config import Recipe
from fedecg.data.windows import Windows
from fedecg.models.device import device, seed_generators, with_plain_kernels
from fedecg.models.layers import Blueprint
from fedecg.models.members import MEMBERS
from fedecg.models.network import (
    build_network,
    layout_of,
    logits_of,
    sample_input,
    set_weights,
    view_of,
)
from fedecg.models.views import VIEWS
from fedecg.pieces import blame
from fedecg.signal.arrays import Floats, Ints
from fedecg.training.steps import loss_of

MOST_WINDOWS = 16  # of one patient in one round
_MOST_PLACES = 64
_VALUES_A_BATCH = 1 << 22
_EMPTY = -1


class _Member:
    """A network, as it is when the model is used: with no dropout, and with fixed statistics."""

    def __init__(self, name: str, recipe: Recipe, classes: int) -> None:
        task = recipe.the_task
        blueprint = Blueprint(classes, recipe.size, recipe.norm, task.width, len(task.leads))
        self._name, self._classes = name, classes
        self.network = build_network(name, blueprint).eval()
        self.view, self.layout = view_of(self.network), layout_of(self.network)
        self._loss = loss_of(recipe, np.full(classes, 1 / classes), task)
        labels = torch.zeros((2, classes) if task.multilabel else 2, dtype=torch.long)
        try:  # on noise, so that the choice tells nothing of the data
            self._at_once(sample_input(self.network, blueprint, 2), labels.to(device()))
            self._maps = True
        except Exception:  # such as a recurrent layer; a true fault shows again one by one
            self._maps = False

    def gradients(self, inputs: Tensor, labels: Tensor, seeds: Ints) -> Floats:
        """Return a row for each input. Those whose seed is `_EMPTY` are of no interest."""
        if self._maps:
            return self._at_once(inputs, labels).numpy(force=True)
        rows = np.zeros((len(inputs), self.layout.parameters), np.float32)
        for row in np.flatnonzero(seeds != _EMPTY):
            seed_generators(int(seeds[row]))
            rows[row] = self._of_one(inputs[row][None], labels[row][None]).numpy(force=True)
        return rows

    def _fresh(self) -> nn.Module:
        """A user's network might remember the batch before."""
        return self.network if self._name in MEMBERS else deepcopy(self.network)

    def _at_once(self, inputs: Tensor, labels: Tensor) -> Tensor:
        network = self._fresh()
        named = dict(network.named_parameters())

        def loss(parameters: Mapping[str, Tensor], one: Tensor, label: Tensor) -> Tensor:
            logits = functional_call(network, dict(parameters), one[None].clone())
            return self._loss(logits, label[None])

        trained = {key: own.detach() for key, own in named.items() if own.requires_grad}
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            found = vmap(grad(loss), (None, 0, 0))(trained, inputs.contiguous(), labels)
        parts = (
            found[key] if key in found else own.new_zeros(len(inputs), *own.shape)
            for key, own in named.items()
        )
        return torch.cat([part.reshape(len(inputs), -1).float() for part in parts], dim=1)

    def _of_one(self, one: Tensor, label: Tensor) -> Tensor:
        network = self._fresh()
        network.zero_grad()
        with with_plain_kernels(), blame("model", self._name):
            self._loss(logits_of(self._name, network, one, self._classes), label).backward()
        parts = (torch.zeros_like(p) if p.grad is None else p.grad for p in network.parameters())
        return torch.cat([part.reshape(-1).float() for part in parts])


class PatientGradients:
    """One client's windows, made ready to take gradients of `members` on."""

    def __init__(
        self, windows: Windows, classes: int, members: tuple[str, ...], recipe: Recipe
    ) -> None:
        self.recipe, self._windows = recipe, windows
        self._members = {name: _Member(name, recipe, classes) for name in members}
        size = sum(member.layout.parameters for member in self._members.values())
        self._places = int(np.clip(_VALUES_A_BATCH // size, 1, _MOST_PLACES))
        order = np.argsort(windows.patients, kind="stable")
        names, firsts = np.unique(windows.patients[order], return_index=True)
        keys = (zlib.crc32(name.encode()) for name in names)
        self._patients = list(zip(keys, np.split(order, firsts[1:]), strict=True))
        self._slow = {
            view: np.concatenate([self._make(view, np.array([row])) for row in range(len(order))])
            for view in {
                member.view for member in self._members.values() if VIEWS[member.view].slow
            }
        }

    def batches(
        self, round_number: int, weights: Mapping[str, Floats]
    ) -> Iterator[tuple[dict[str, Floats], Ints]]:
        """Yield a row of each member's gradient for some windows, and how many each patient has.

        The count is 0 for a row that only fills its batch.
        """
        members = {name: self._members[name] for name in weights}
        for name, member in members.items():
            set_weights(member.network, member.layout.unflatten(weights[name]))
        for rows, counts, seeds in self._seating(round_number):
            labels = torch.tensor(self._windows.labels[rows], dtype=torch.long, device=device())
            views = {
                view: self._slow[view][rows] if view in self._slow else self._make(view, rows)
                for view in {member.view for member in members.values()}
            }
            found = {
                name: own.gradients(torch.tensor(views[own.view], device=device()), labels, seeds)
                for name, own in members.items()
            }
            yield found, counts

    def _make(self, view: str, rows: Ints) -> Floats:
        return VIEWS[view].make(self._windows.signals[rows][..., : self.recipe.the_task.width])

    def _seating(self, round_number: int) -> Ints:
        """Return for each batch its windows' rows, their patients' counts, and a seed for each."""
        queues: list[list[tuple[int, int, int]]] = [[] for _ in range(self._places)]
        for key, rows in self._patients:
            if len(rows) > MOST_WINDOWS:
                rng = np.random.default_rng([self.recipe.seed, round_number, key])
                rows = rng.choice(rows, MOST_WINDOWS, replace=False)
            for number, row in enumerate(rows.tolist(), key):
                queues[number % self._places].append((row, len(rows), number + round_number))
        longest, spare = max(map(len, queues)), (0, 0, _EMPTY)
        filled = np.array([queue + [spare] * (longest - len(queue)) for queue in queues])
        return filled.transpose(1, 2, 0)
