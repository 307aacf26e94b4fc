"""Seeded schedules of drop-outs, restarts and rewinds: is any mean ever wrong?

    python experiments/secagg_schedules.py [--first 0] [--count 10000]

Each is a run of the real engine, checkpoints, ClientApp and masks, in which only training is stood
in for. Messages and replies get lost, clients restart, and the server is killed and then resumed or
rewound. Every sum is compared with the plain mean of what its clients should have sent.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedecg.config import Recipe, Settings
from fedecg.data.windows import Windows
from fedecg.errors import InputError
from fedecg.federation.assignment import Assignment
from fedecg.federation.checks import Check
from fedecg.federation.client_app import answer
from fedecg.federation.fleet import Fleet, Listener, Node
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.messages import Request
from fedecg.federation.site import Site
from fedecg.models.layout import Layout
from fedecg.progress import Progress, show_progress
from fedecg.run.callbacks import Callback, Round
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.run.rewind import kept_rounds, rewind_run
from fedecg.run.rounds import Rounds
from fedecg.secagg.client import Identity
from fedecg.secagg.context import Context
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger
from fedecg.training.local import Outcome, Start

# isort: split
from flwr.app import Error, Message

MEMBER = "ann-v1"
FAULTS = ("lost message", "lost reply", "client restart", "server restart")
_SHAPES = [
    (3, 1),
    *[(4, 1)] * 5,
    (5, 1),
    (5, 1),
    (6, 2),
    (6, 3),
]  # clients, and the size of a group


class Killed(Exception):
    """The server's process ends."""


def change_of(seed: int, client: int, number: int, weights: np.ndarray) -> np.ndarray:
    """Return a client's change. It depends on the model, so training from a stale one shows."""
    noise = np.random.default_rng([seed, client, number]).normal(0, 0.01, len(weights))
    return (noise - weights / 10).astype(np.float32)


@dataclass(kw_only=True)
class Client(Site):
    """It keeps a real site's rule on memories. With `remembers`, it has one: its last round."""

    seed: int
    number: int
    remembers: bool
    recalled: int = 0

    @property
    def window_count(self) -> int:
        return 10 * self.number + 1

    def windows(self) -> Windows:
        raise NotImplementedError("nothing is trained on ECG here")

    def vet(self, assignment: Assignment, exchanges: Mapping[str, Context]) -> None:
        told = exchanges[MEMBER]
        assert assignment.starts_alike(self.identity.name, told, self.policy), Check.HISTORY.value

    def prepare(self, recipe: Recipe, classes: int) -> list:
        return [_Trainer(self)]


class _Trainer:
    def __init__(self, client: Client) -> None:
        self.client, self.window_count = client, client.window_count

    def train(self, number: int, starts: Mapping[str, Start]) -> dict[str, Outcome]:
        client, start = self.client, starts[MEMBER]
        client.recalled = 0 if start.memory is None else int(start.memory[0])
        change = change_of(client.seed, client.number, number, start.weights)
        memory = np.array([number], np.float32) if client.remembers else None
        return {MEMBER: Outcome(np.append(change, np.float32(1)), change, memory)}


class Schedule(LocalGrid, Listener, Callback):
    """`models` has the checked weights after each round, and `current` those due to be sent."""

    def __init__(self, seed: int, folder: Path, tally: Counter[str]) -> None:
        super().__init__()
        self.seed, self.folder, self.tally = seed, RunFolder(folder), tally
        self.rng = rng = np.random.default_rng(seed)
        count, size = _SHAPES[rng.integers(len(_SHAPES))]
        self.rate, rounds = rng.choice([0.02, 0.04, 0.07]), int(rng.choice([2, 2, 3]))
        self.settings = Settings(models=(MEMBER,), clients=count, rounds=rounds, group_size=size)
        weights = rng.normal(0, 0.1, 1030 if rng.random() < 0.1 else 8).astype(np.float32)
        self.layout, self.models = Layout({"w": weights}, ["w"]), {0: weights}
        identities = [Identity.generate(f"site-{number}") for number in range(count)]
        strictest, remembers = count if rng.random() < 0.2 else 3, rng.random() < 0.3
        self.clients = [
            Client(
                identity=identity,
                roster={each.name: each.public_key for each in identities},
                policy=Policy(min_cohort=3 if number else strictest, group_size=size),
                ledger=MemoryLedger(),
                members=(MEMBER,),
                folder=folder / identity.name,
                seed=seed,
                number=number,
                remembers=remembers,
            )
            for number, identity in enumerate(identities)
        ]
        self.states: list[dict[str, bytes]] = [{} for _ in identities]
        self.summed: dict[int, list[str]] = {}
        self.counted: dict[str, int] = {}
        self.done, self.current, self.expected = 0, weights, weights

    def answer(self, message: Message) -> Message:
        number = message.metadata.dst_node_id
        fault = FAULTS[self.rng.integers(len(FAULTS))] if self.rng.random() < self.rate else ""
        self.tally[fault] += bool(fault)
        if fault == "server restart":
            raise Killed
        if fault == "client restart":
            self.states[number] = {}
        if fault != "lost message":
            request = Request.from_records(message.content)
            reply = answer(request, self.clients[number], self.states[number])
            if fault != "lost reply":
                return Message(reply.to_records(), reply_to=message)
        return Message(Error(0, fault), reply_to=message)

    def on_sum(self, member, result) -> None:
        number, before = self.done + 1, self.current
        held = [c for c in self.clients if c.identity.name in result.included]
        changes = [change_of(self.seed, c.number, number, before) for c in held]
        plain = np.average(np.array(changes, float), 0, [c.window_count for c in held])
        assert np.abs(result.mean[:-1] - plain).max() <= result.error_bound + 1e-7, "a wrong mean"
        assert self.summed.setdefault(number, result.included) == result.included, "a second sum"
        assert all(len(held) >= client.policy.min_cohort for client in held), "too small a sum"
        for group in self.fleet.groups:
            assert len(set(group) & set(result.included)) in (0, len(group)), "a broken group"
        assert all(c.recalled in (0, self.counted.get(c.identity.name)) for c in held), "a memory"
        self.expected = (before + plain).astype(np.float32)
        self.tally["sums"] += 1
        self.tally["sums short of a client"] += len(held) < len(self.clients)

    def on_round(self, round: Round) -> None:
        expected = self.expected if round.clients else self.current
        assert np.abs(self.state.weights[MEMBER] - expected).max() < 1e-5, "wrong weights"
        self.done, self.current = round.number, self.state.weights[MEMBER]
        self.models[round.number] = self.current
        self.counted |= dict.fromkeys(round.clients, round.number)
        self.tally["rounds abandoned"] += not round.clients

    def play(self, progress: Progress) -> None:
        nodes = [
            Node(c.number, c.identity.name, c.identity.public_key, c.members, c.policy)
            for c in self.clients
        ]
        while self.done < self.settings.rounds:
            saved = self.folder.checkpoint
            start = Checkpoint("", {MEMBER: self.models[0]})
            self.state = Checkpoint.load(saved) if saved.exists() else start
            self.fleet = Fleet(self, nodes, run="run", attempts=2, listener=self, terms="real")
            rounds = Rounds(self.settings, {MEMBER: self.layout}, self.state, progress, self.folder)
            try:
                with suppress(InputError):  # every round was abandoned
                    rounds.play(self.fleet, callbacks=[self])
            except Killed:
                self._waiting.clear()
                if self.done and self.rng.random() < 0.8:
                    target = int(self.rng.choice(kept_rounds(self.folder)))
                    rewind_run(self.folder, target, self.settings.rounds)
                    self.current = self.models[target]
                    self.tally["rewinds"] += 1


def run_schedules(seeds: range) -> Counter[str]:
    """Return what happened in all. The first wrong result raises, with its seed."""
    tally: Counter[str] = Counter()
    with show_progress(quiet=True) as progress:
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                try:
                    Schedule(seed, Path(folder), tally).play(progress)
                except AssertionError as error:
                    raise AssertionError(f"schedule {seed}: {error}") from error
    return +tally


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=10_000)
    given = parser.parse_args()
    seeds, total = range(given.first, given.first + given.count), Counter[str]()
    for start in range(0, len(seeds), 250):
        total += run_schedules(seeds[start : start + 250])
        seen = ", ".join(f"{what} {times:,}" for what, times in sorted(total.items()))
        print(f"{min(start + 250, len(seeds)):,} schedules, no wrong mean: {seen}", flush=True)
