"""Simulated clients on a local Grid: their keys, their windows, their drop-outs and attacks."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fedecg.config import Settings
from fedecg.data.windows import Windows
from fedecg.errors import InputError
from fedecg.federation.assignment import Lesson
from fedecg.federation.classroom import Classroom
from fedecg.federation.client_app import build_client_app
from fedecg.federation.fleet import Fleet, Node, policy_of
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.messages import values_of
from fedecg.federation.site import Site
from fedecg.models.layout import Layout
from fedecg.pieces import ATTACK, blame
from fedecg.secagg.client import Identity
from fedecg.secagg.commons import Commons
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import ClientRound
from fedecg.strategies.halves import ClientHalf, as_vector
from fedecg.training.attacks import Attack

if TYPE_CHECKING:
    from fedecg.training.local import LocalTrainer, Outcome, Start

_STEPS_TO_UPLOAD = 3
_FIRST_NODE = 2


@dataclass(frozen=True)
class Client:
    """What one simulated client holds and trains."""

    name: str
    windows: Windows
    members: tuple[str, ...]


@dataclass(kw_only=True)
class SimulatedSite(Site):
    """A site whose windows are handed to it. `seed` decides when it drops out."""

    commons = Commons()
    held: Windows
    seed: int
    dropout: float
    _classroom: Classroom | None = None

    def windows(self) -> Windows:
        return self.held

    def next_start(self, client: ClientRound, label: str) -> Floats:
        """Return the weights that it would train from, with the memory that `label` names."""
        path = self._memory_file(client.member, label)
        client.memory = np.fromfile(path, "<f4") if path.exists() else None
        return ClientHalf(client).start()

    def __call__(self, message: Message, context: Context) -> Message:
        """Answer as a ClientApp, or fall silent at some step up to the upload."""
        header = values_of(message.content, "header")
        last = self.last_step(header["round"])
        if last is not None and (header["step"] == last or "task" in header):
            return Message(Error(0, "dropped out"), reply_to=message)
        return self._app(message, context)

    def last_step(self, round_number: int) -> int | None:
        """Return the step at which it falls silent in a round, if it does."""
        if self.dropout and (rng := self._rng(round_number)).random() < self.dropout:
            return int(rng.integers(_STEPS_TO_UPLOAD))
        return None

    def _learn(
        self, lesson: Lesson, trainer: "LocalTrainer", starts: "Mapping[str, Start]"
    ) -> "dict[str, Outcome]":
        together = self._classroom and self._classroom.train(self.identity.name, lesson)
        return together or super()._learn(lesson, trainer, starts)

    @cached_property
    def _app(self) -> ClientApp:
        return build_client_app(lambda _: self)

    def _rng(self, round_number: int, *purpose: int) -> np.random.Generator:
        name = zlib.crc32(self.identity.name.encode())
        return np.random.default_rng([self.seed, round_number, name, *purpose])


@dataclass(kw_only=True)
class Attacker(SimulatedSite):
    """It keeps to the protocol, and lies in what it trains on and sends.

    `parameters` says how many of the first values of each member's update are its change.
    """

    attack: str
    classes: tuple[str, ...]
    parameters: dict[str, int]

    @cached_property
    def _attack(self) -> Attack:
        return fresh_attack(self.attack)

    def windows(self) -> Windows:
        held = self.held
        if type(self._attack).poison is Attack.poison:
            return held
        own = np.array(held.signals[:]), held.labels.copy()
        with blame("attack", self.attack):
            signals, labels = self._attack.poison(*own, self.classes, self._rng(0, 1))
            if (np.shape(signals), np.shape(labels)) != (own[0].shape, own[1].shape):
                raise InputError("must return signals and labels in the shapes that it was given.")
            labels = np.asarray(labels, held.labels.dtype)
            if held.labels.ndim == 1 and not np.isin(labels, range(len(self.classes))).all():
                raise InputError(f"must return labels from 0 to {len(self.classes) - 1}.")
        return replace(held, signals=np.asarray(signals, np.float32), labels=labels)

    def train(self, lesson: Lesson) -> tuple[dict[str, Floats], int]:
        updates, weight = super().train(lesson)
        rng = self._rng(lesson.assignment.round, 2)
        for member, update in updates.items():
            change = update[: self.parameters[member]]
            with blame("attack", self.attack):
                change[:] = as_vector(self._attack.corrupt(change, rng), len(change), "corrupt")
            if not np.isfinite(update).all():  # no mask can carry it
                self.diverged[member] = lesson.assignment.round
        return updates, weight


def seat_together(apps: Iterable[object]) -> None:
    """Let the simulated sites among one worker's apps share their training steps."""
    sites = [app for app in apps if isinstance(app, SimulatedSite)]
    classroom = Classroom(sites)
    for site in sites:
        site._classroom = classroom


def fresh_attack(name: str) -> Attack:
    """Return a copy that no other client uses."""
    with blame("attack", name):
        attack = ATTACK.load(name)
        if not isinstance(attack, Attack):
            raise InputError("is not a subclass of fedecg.Attack. Make it one.")
        return deepcopy(attack)


def attackers_among(clients: Sequence[Client], settings: Settings) -> list[str]:
    """Return the names of those who attack. The seed chooses them."""
    order = np.random.default_rng([settings.seed, 0, 1]).permutation(len(clients))
    count = (settings.attackers or 1) if settings.attack else 0
    return [clients[index].name for index in sorted(order[:count])]


def make_sites(
    clients: Sequence[Client], settings: Settings, folder: Path, layouts: Mapping[str, Layout]
) -> list[SimulatedSite]:
    """Return a site for each client, with new keys. A strategy's memory goes under `folder`."""
    identities = [Identity.generate(client.name) for client in clients]
    roster = {identity.name: identity.public_key for identity in identities}
    plugins, attackers = settings.recipe().own_pieces().values(), attackers_among(clients, settings)
    counts = {member: int(layout.parameters) for member, layout in layouts.items()}
    sites = []
    for client, identity in zip(clients, identities, strict=True):
        site = SimulatedSite(
            identity=identity,
            roster=roster,
            policy=policy_of(settings),
            ledger=MemoryLedger(),
            members=client.members,
            folder=folder / client.name,
            plugins=tuple(plugins),
            allows_plain=not settings.masked,
            held=client.windows,
            seed=settings.seed,
            dropout=settings.dropout,
        )
        if settings.attack and client.name in attackers:
            classes = settings.the_task.classes
            site = Attacker(
                **vars(site), attack=settings.attack, classes=classes, parameters=counts
            )
        sites.append(site)
    return sites


def enrol(grid: LocalGrid, sites: Sequence[SimulatedSite], settings: Settings) -> Fleet:
    """Put the sites on the grid, and return them as the server knows them."""
    by_id = dict(enumerate(sites, _FIRST_NODE))
    grid.add_nodes(by_id)
    nodes = [Node(n, s.identity.name, s.identity.public_key, s.members) for n, s in by_id.items()]
    dropout = max(Policy().dropout, settings.dropout)
    by_name = {site.identity.name: site for site in sites}
    return Fleet(grid, nodes, replace(policy_of(settings), dropout=dropout), simulated=by_name)
