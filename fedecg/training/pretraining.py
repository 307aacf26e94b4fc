"""Pre-training on synthetic ECG. It sees no patient and no run's seed, so all runs share it."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from subprocess import Popen
from tempfile import TemporaryFile
from time import sleep

import numpy as np
from torch import nn

from fedecg.config import Recipe
from fedecg.errors import InputError
from fedecg.models.layers import Blueprint
from fedecg.models.network import Weights, build_network, get_weights, view_of
from fedecg.processes import child, follow_parent
from fedecg.progress import Progress
from fedecg.storage import cache_folder, cache_root
from fedecg.training.entries import make_once, read_entry
from fedecg.training.examples import Sampler
from fedecg.training.steps import Learner, take_steps
from fedecg.training.synthetic import cache_entry, synthetic_examples, task_key

_PEAK_RATE = 0.004
_WARM_UP_STEPS = 50


def _network(member: str, recipe: Recipe) -> nn.Module:
    task = recipe.the_task
    return build_network(member, Blueprint(len(task.classes), recipe.size, recipe.norm, task.width))


def _entry(member: str, recipe: Recipe, steps: int) -> Path:
    task = task_key(recipe.the_task)
    return cache_entry(member, recipe.size, recipe.norm, recipe.filters, steps, *task)


def _pretrain(member: str, recipe: Recipe, steps: int) -> Weights:
    network, task = _network(member, recipe), recipe.the_task
    examples = synthetic_examples(recipe.filters, {view_of(network)}, task=task)
    sampler = Sampler(examples, len(task.classes), augment=True, task=task)
    rates = [_PEAK_RATE * min((s + 1) / _WARM_UP_STEPS, 1 - s / steps) for s in range(steps)]
    take_steps({member: Learner(network)}, sampler, rates, Recipe(), np.random.default_rng(0))
    return get_weights(network)


def _unwritable(cause: object) -> InputError:
    return InputError(
        f"{cache_root()}: cannot take the pre-trained weights: {cause}. "
        "Set FEDECG_CACHE to a folder that can, or set pretrain_steps = 0."
    )


def pretrained_weights(
    members: Sequence[str],
    recipe: Recipe,
    steps: int,
    workers: int,
    progress: Progress,
) -> dict[str, Weights]:
    """Return each member's weights after `steps` steps, training those not yet in the cache."""
    entries = {member: _entry(member, recipe, steps) for member in members}
    waiting = [member for member, entry in entries.items() if read_entry(entry) is None]
    if waiting:  # children hand their weights over through the cache
        try:
            TemporaryFile(dir=cache_folder("pretraining")).close()
        except OSError as error:
            raise _unwritable(error.strerror) from None
        progress.warn("Pre-training on synthetic ECG. It takes minutes, and later runs reuse it.")
    total = len(waiting)
    started: list[Popen] = []
    running: list[Popen] = []
    with ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < workers:
                arguments = (waiting.pop(0), recipe.model_dump_json(), str(steps))
                started.append(stack.enter_context(child(__name__, *arguments)))
                running.append(started[-1])
            sleep(0.1)
            running = [process for process in running if process.poll() is None]
            progress.advance("Pre-training", total - len(waiting) - len(running), total)
    found = {member: read_entry(entry) for member, entry in entries.items()}
    if failed := [member for member, weights in found.items() if weights is None]:
        if not any(process.returncode for process in started):
            raise _unwritable("the disk may be full")
        raise RuntimeError(f"Pre-training of {failed[0]} stopped before its end.")
    return {member: weights for member, weights in found.items() if weights is not None}


def _main(member: str, recipe_json: str, steps: str) -> None:
    follow_parent()
    recipe = Recipe.model_validate_json(recipe_json)
    make_once(_entry(member, recipe, int(steps)), lambda: _pretrain(member, recipe, int(steps)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
