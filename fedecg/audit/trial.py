"""One federation on the real strategy, ClientApp and masks, with the truth kept for scoring."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

import numpy as np

from fedecg.audit.recorder import Recorder
from fedecg.audit.view import View
from fedecg.config import Recipe, Settings
from fedecg.data.windows import Windows
from fedecg.federation.assignment import Lesson
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.simulated import Client, SimulatedSite, enrol, make_sites
from fedecg.models.ensemble import Ensemble
from fedecg.models.layout import Layout
from fedecg.progress import Progress, show_progress
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.engine import first_weights
from fedecg.run.preflight import check_pieces
from fedecg.run.rounds import Rounds
from fedecg.secagg.graph import Policy
from fedecg.signal.arrays import Floats, Ints
from fedecg.training.examples import Sampler
from fedecg.training.initial import describe_model
from fedecg.training.local import LocalTrainer

MODES = ("plain", "masked", "dp")
# What an attack is given: the mode, and whether it is the unmasked sum or one client's upload.
SOURCES = {
    "plain": ("plain", False),
    "masked": ("masked", False),
    "sum": ("masked", True),
    "dp": ("dp", False),
    "dp_sum": ("dp", True),
}


class Playable(Protocol):
    """What a server needs of a model."""

    layouts: dict[str, Layout]
    start: dict[str, Floats]


class Outset:
    """An ensemble, and the vectors that a run with these settings starts from.

    With `progress`, it also tries the user's pieces, and shows any pre-training.
    """

    def __init__(self, settings: Settings, progress: Progress | None = None) -> None:
        self.ensemble = Ensemble(describe_model(settings, settings.the_task.classes, "audit"))
        self.layouts = self.ensemble.layouts
        if progress:
            check_pieces(settings, self.ensemble, progress)
        with show_progress(quiet=True) as quiet:
            self.start = first_weights(settings, self.ensemble, 1, progress or quiet)

    def predict(self, vectors: Mapping[str, Floats], windows: Windows) -> Floats:
        """Return the probabilities of the ensemble with these weights."""
        return self.ensemble.combine(self.ensemble.holding(vectors).answer(windows.signals))


@dataclass(kw_only=True)
class Witness(SimulatedSite):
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
            trainer.sampler.draw = partial(self._draw, trainer.sampler)  # type: ignore[method-assign]
        return trainers

    def train(self, lesson: Lesson) -> tuple[dict[str, Floats], int]:
        vectors, weight = super().train(lesson)
        if lesson.assignment.round in self.rounds:
            self.sent[lesson.assignment.round] = vectors
        return vectors, weight

    def trained_on(self, view: str) -> tuple[Floats, Ints]:
        """Return all that the site drew, in one view, and its labels."""
        batches, labels = zip(*self.batches, strict=True)
        return np.concatenate([batch[view] for batch in batches]), np.concatenate(labels)

    def _draw(
        self, sampler: Sampler, size: int, views: Iterable[str], rng: np.random.Generator
    ) -> tuple[dict[str, Floats], Ints]:
        batch, labels = Sampler.draw(sampler, size, views, rng)
        self.batches.append(({v: batch[v] for v in batch if batch[v].ndim < 4}, labels))
        return batch, labels


@dataclass(frozen=True)
class Trial:
    """The recorded `views` by round, the `sites` by name, and the server's `state` at the end."""

    views: dict[int, View]
    sites: dict[str, Witness]
    state: Checkpoint


def mode_of(settings: Settings) -> str:
    return "dp" if settings.epsilon else "masked" if settings.masked else "plain"


def play(
    settings: Settings,
    model: Playable,
    clients: Sequence[Client],
    *,
    rounds: Container[int] = (1,),
    site: Callable[..., Witness] = Witness,
    trusting: bool = False,
) -> Trial:
    """Run a federation from `model.start`, and record the `rounds`.

    `trusting` clients fear no colluder and no drop-out, so each masks with only a few others. The
    sums are the same, and a large cohort takes far less time.
    """
    recorder = Recorder(mode_of(settings), model.layouts, rounds)
    state = Checkpoint("", dict(model.start))
    with TemporaryDirectory() as folder, show_progress(quiet=True) as progress:
        made = make_sites(clients, settings, Path(folder), model.layouts)
        sites = [site(**vars(each), rounds=rounds) for each in made]
        fleet = replace(enrol(LocalGrid(), sites, settings), listener=recorder)
        if trusting:
            fleet.policy = _trusting(fleet.policy)
            for each in sites:
                each.policy = fleet.policy
        Rounds(settings, model.layouts, state, progress).play(fleet)
    return Trial(recorder.views, {site.identity.name: site for site in sites}, state)


def _trusting(policy: Policy) -> Policy:
    return replace(policy, corrupt=0, dropout=0, security_bits=20)


def reading(view: View, member: str, client: str, *, summed: bool) -> np.ndarray:
    """Return what the server has that bears on one client."""
    return view.means[member] if summed else view.uploads[member][client]


def as_clients(shares: Iterable[Windows], members: tuple[str, ...]) -> list[Client]:
    """Return a client for each set of windows."""
    return [Client(f"client-{number}", own, members) for number, own in enumerate(shares)]
