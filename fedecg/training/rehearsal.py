"""A round of two steps on noise, so that a fault in a user's piece shows before a long run."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import nn

from fedecg.config import Recipe
from fedecg.errors import InputError
from fedecg.models.device import keeping_generators
from fedecg.models.layers import Blueprint
from fedecg.models.layout import Layout
from fedecg.models.network import (
    build_network,
    get_weights,
    layout_of,
    logits_of,
    sample_input,
    set_weights,
)
from fedecg.pieces import blame, is_own
from fedecg.signal.arrays import Floats, Ints
from fedecg.strategies.fedavg import NOTHING
from fedecg.training.local import LocalTrainer, Outcome, Start

_EXAMPLES = 4


def _noise(blueprint: Blueprint, multilabel: bool) -> tuple[Floats, Ints]:
    signals = np.random.default_rng(0).standard_normal((_EXAMPLES, *blueprint.shape), np.float32)
    labels = np.arange(_EXAMPLES) % blueprint.classes
    return signals, np.eye(blueprint.classes, dtype=np.int8)[labels] if multilabel else labels


def rehearse(
    member: str, blueprint: Blueprint, recipe: Recipe, shared: Floats = NOTHING
) -> tuple[Floats, Outcome]:
    """Train a new member, refuse one that would train wrongly, and return its start and outcome."""
    brief = {"local_steps": 2, "batch_size": min(recipe.batch_size, _EXAMPLES), "disguise": False}
    plain = {"balance": "none", "synthetic_share": 0.0, "local_epochs": 0.0, "frozen_share": 0.0}
    recipe = recipe.model_copy(update=brief | plain)
    network = build_network(member, blueprint)
    layout = layout_of(network)
    with blame("model", member):
        for count in (2, 1):  # the last batch of a test set may be one example
            _answers(member, network, blueprint, count)
        if len(layout.frozen) == layout.parameters:
            raise InputError("has no parameter that requires gradients, so nothing to train.")
        _require_same_shapes(network, layout)
    start = layout.flatten(get_weights(network))
    noise = _noise(blueprint, recipe.the_task.multilabel)
    trainer = LocalTrainer("rehearsal", *noise, blueprint.classes, (member,), recipe)
    with keeping_generators():
        outcome = trainer.train(1, {member: Start(start, shared)}, {member: network})[member]
    if is_own(member):
        with blame("model", member):
            _require_same_shapes(network, layout)
            _require_nothing_hidden(member, network, blueprint)
            if recipe.epsilon:
                _require_still_buffers(layout, start, network)
    return start, outcome


def _answers(member: str, network: nn.Module, blueprint: Blueprint, count: int = 2) -> np.ndarray:
    network.eval()
    with torch.no_grad(), keeping_generators():
        torch.manual_seed(0)
        batch = sample_input(network, blueprint, count)
        return logits_of(member, network, batch, blueprint.classes).float().cpu().numpy()


def _listed(keys: Iterable[str]) -> str:
    return ", ".join(f"'{key}'" for key in list(keys)[:3])


def _require_same_shapes(network: nn.Module, layout: Layout) -> None:
    if changed := sorted(layout_of(network).shapes.items() ^ layout.shapes.items()):
        raise InputError(
            f"makes or resizes {_listed(dict(changed))} as it runs, so clients would not agree on "
            "its weights. Give each its final shape in __init__, or make a cache persistent=False."
        )


def _require_nothing_hidden(member: str, network: nn.Module, blueprint: Blueprint) -> None:
    """A new module with the trained weights must answer as the trained one does."""
    twin = build_network(member, blueprint)
    set_weights(twin, get_weights(network))
    trained, restored = (_answers(member, each, blueprint) for each in (network, twin))
    if not np.allclose(trained, restored, rtol=1e-3, atol=1e-5, equal_nan=True):
        raise InputError(
            "answers differently once its weights are saved and loaded, so it keeps something "
            "outside its state_dict. Make that a parameter or a persistent buffer, and keep "
            "layers in an nn.ModuleList, not a list."
        )


def _require_still_buffers(layout: Layout, start: Floats, network: nn.Module) -> None:
    moved = layout.flatten(get_weights(network)) != start
    moved[: layout.parameters] = False
    if keys := [key for key, own in layout.unflatten(moved).items() if own.any()]:
        raise InputError(
            f"changes {_listed(keys)} as it trains, and under epsilon only parameters may leave "
            "a client. Make the model do without that, or leave out epsilon."
        )
