"""What a run's clients train on, and one plain PyTorch step, for the other side of a benchmark."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedecg.config import Settings
from fedecg.data.sources import load_dataset
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.federation.simulated import Client
from fedecg.models.layers import Blueprint
from fedecg.models.network import as_input
from fedecg.run.plan import make_plan
from fedecg.training.examples import Sampler, balance_classes, make_examples

Batch = dict[str, Tensor]


def blueprint_of(settings: Settings) -> Blueprint:
    return Blueprint(len(RHYTHM_CLASSES), settings.size, settings.norm)


def clients_of(settings: Settings) -> list[Client]:
    return make_plan(load_dataset(settings.data, settings.filters), settings).clients


class Batches:
    """A client's batches for a round, made by the code that makes them in a run."""

    def __init__(self, client: Client, views: set[str], settings: Settings) -> None:
        self._views, self._settings, self._rng = views, settings, np.random.default_rng(0)
        signals, labels = client.windows.signals, client.windows.labels
        signals, sources = balance_classes(signals, labels, self._rng, method=settings.balance)
        examples = make_examples(signals, labels[sources], views, self._rng, augment=True)
        self._sampler = Sampler(examples, len(RHYTHM_CLASSES), augment=settings.disguise)

    def __iter__(self) -> Iterator[Batch]:
        steps, size = self._settings.local_steps, self._settings.batch_size
        for views, labels in self._sampler.batches(steps, size, self._views, self._rng):
            inputs = {view: as_input(values) for view, values in views.items()}
            yield inputs | {"labels": torch.from_numpy(labels).long()}


def loss_of(network: nn.Module, batch: Batch) -> Tensor:
    return functional.cross_entropy(network(batch[network.view]), batch["labels"])
