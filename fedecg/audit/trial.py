"""One federation on the real strategy, ClientApp and masks, with the truth kept for scoring."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import numpy as np

from fedecg.audit.recorder import Recorder
from fedecg.audit.view import View
from fedecg.config import Recipe, Settings
from fedecg.data.windows import Windows
from fedecg.federation.messages import Request
from fedecg.federation.network import policy_of
from fedecg.federation.site import Site
from fedecg.federation.strategy import SecureAggregation
from fedecg.federation.task import Task
from fedecg.models.ensemble import Ensemble
from fedecg.progress import Progress, show_progress
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.clients import Client, run_server
from fedecg.run.engine import Job
from fedecg.run.inline import InlineGrid
from fedecg.secagg.client import Identity
from fedecg.secagg.ledger import MemoryLedger
from fedecg.signal.arrays import Floats, Ints
from fedecg.simulation.single import check_something_trained, show_pretraining
from fedecg.strategies.layout import Layout
from fedecg.training.initial import describe_model, initial_weights
from fedecg.training.local import LocalTrainer, layout_of

MODES = ("plain", "masked", "dp")
# What an attack is given: the mode, and whether it is the unmasked sum or one client's upload.
SOURCES = {
    "plain": ("plain", False),
    "masked": ("masked", False),
    "sum": ("masked", True),
    "dp": ("dp", False),
    "dp_sum": ("dp", True),
}


class Start(Protocol):
    """What a server needs of a model."""

    classes: tuple[str, ...]
    layouts: dict[str, Layout]
    start: dict[str, Floats]


class Model:
    """An ensemble, and the vectors that a run with these settings starts from."""

    def __init__(
        self, settings: Settings, classes: tuple[str, ...], progress: Progress | None = None
    ) -> None:
        self.classes = classes
        self.ensemble = Ensemble(describe_model(settings, classes, "audit"))
        self.layouts = {m: layout_of(network) for m, network in self.ensemble.networks.items()}
        report = partial(show_pretraining, progress) if progress else lambda *_: None
        weights = initial_weights(settings, self.ensemble.description, 1, report)
        self.start = {m: layout.flatten(weights[m]) for m, layout in self.layouts.items()}

    def holding(self, vectors: Mapping[str, Floats]) -> Ensemble:
        """Return the ensemble with these weights."""
        self.ensemble.load({m: layout.unflatten(vectors[m]) for m, layout in self.layouts.items()})
        return self.ensemble


@dataclass
class Witness(Site):
    """A site that remembers what it `sent` before masking, and the `batches` that it trained on.

    Attacks never read either. They are scored against them, and colluders hand over the first.
    """

    rounds: Container[int] = ()
    watches: bool = False
    sent: dict[int, dict[str, Floats]] = field(default_factory=dict)
    batches: list[tuple[dict[str, Floats], Ints]] = field(default_factory=list)

    def prepare(self, recipe: Recipe, classes: int) -> list[LocalTrainer]:
        fresh = not self._trainers
        trainers = super().prepare(recipe, classes)
        for trainer in trainers if fresh and self.watches else ():
            trainer.sampler.draw = self._watched(trainer.sampler.draw)  # type: ignore[method-assign]
        return trainers

    def train(self, request: Request, task: Task) -> tuple[dict[str, Floats], int]:
        vectors, weight = super().train(request, task)
        if task.round in self.rounds:
            self.sent[task.round] = vectors
        return vectors, weight

    def _watched(self, draw: Callable) -> Callable:
        def watched(*arguments: Any) -> tuple[dict[str, Floats], Ints]:
            batch, labels = draw(*arguments)
            self.batches.append(({v: batch[v] for v in batch if batch[v].ndim < 4}, labels))
            return batch, labels

        return watched


@dataclass(frozen=True)
class Trial:
    """The recorded `views` by round, the `sites` by name, and the server's `state` at the end."""

    views: dict[int, View]
    sites: dict[str, Witness]
    state: Checkpoint


def mode_of(settings: Settings) -> str:
    return "dp" if settings.epsilon else "masked" if settings.masked else "plain"


def make_sites(
    settings: Settings,
    clients: Sequence[Client],
    folder: Path,
    site: Callable[..., Witness] = Witness,
) -> list[Witness]:
    """Return a site for each client, with new keys. A strategy's memory goes under `folder`."""
    identities = [Identity.generate(client.name) for client in clients]
    roster = {identity.name: identity.public_key for identity in identities}
    return [
        site(
            identity,
            roster,
            policy_of(settings),
            MemoryLedger(),
            client.members,
            lambda _, own=client.windows: (own.signals, own.labels),
            folder / client.name,
            allows_plain=not settings.masked,
            load_patients=lambda own=client.windows: own.patients,
        )
        for client, identity in zip(clients, identities, strict=True)
    ]


def play(
    settings: Settings,
    model: Start,
    clients: Sequence[Client],
    *,
    rounds: Container[int] = (1,),
    site: Callable[..., Witness] = Witness,
) -> Trial:
    """Run a federation from `model.start`, and record the `rounds`."""
    recorder = Recorder(mode_of(settings), model.layouts, rounds)
    state = Checkpoint("", dict(model.start))
    with TemporaryDirectory() as folder, show_progress(quiet=True) as progress:
        sites = make_sites(settings, clients, Path(folder), partial(site, rounds=rounds))
        grid = InlineGrid(sites, settings)
        network = replace(grid.network, on_message=recorder.on_message, on_sum=recorder.on_sum)
        strategy = SecureAggregation(settings, model.classes, model.layouts, network)
        run_server(
            grid, Job(strategy, state, lambda _: {"accuracy": None}, lambda _: None, progress)
        )
        check_something_trained(state, progress)
    return Trial(recorder.views, {site.identity.name: site for site in sites}, state)


def reading(view: View, member: str, client: str, *, summed: bool) -> np.ndarray:
    """Return what the server has that bears on one client."""
    return view.means[member] if summed else view.uploads[member][client]


def as_clients(shares: Iterable[Windows], members: tuple[str, ...]) -> list[Client]:
    """Return a client for each set of windows."""
    return [Client(f"client-{number}", own, members) for number, own in enumerate(shares)]
