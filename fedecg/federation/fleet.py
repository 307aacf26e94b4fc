"""The nodes as the server knows them, and those who listen in on its dealings with them."""

import secrets
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from flwr.app import Message
from flwr.serverapp import Grid

from fedecg.config import Recipe
from fedecg.federation.assignment import Assignment
from fedecg.federation.messages import Reply, Request
from fedecg.federation.plain import PlainMean
from fedecg.federation.transport import stream_replies
from fedecg.secagg.encoding import SavedScale
from fedecg.secagg.graph import MIN_COHORT, Policy
from fedecg.secagg.server import Aggregate, Exchange


def policy_of(recipe: Recipe) -> Policy:
    """Return the server's policy: under differential privacy, a sum must hold all of its noise."""
    return Policy(min_honest=recipe.honest_clients or MIN_COHORT) if recipe.epsilon else Policy()


@dataclass(frozen=True)
class Node:
    """A client as the server knows it."""

    node_id: int
    name: str
    public_key: bytes
    members: tuple[str, ...]


class Listener:
    """It hears what passes between the server and its clients. Override what is of interest."""

    def on_step(self, step: str, awaited: Collection[str]) -> None:
        """The open step, or who has yet to answer it, has changed."""

    def on_miss(self, client: str) -> None:
        """A client's answer to a step was late, a refusal or unusable."""

    def on_message(self, client: str, message: Request | Reply) -> None:
        """A request is about to be sent, or a reply has come."""

    def on_sum(self, member: str, result: Aggregate | PlainMean) -> None:
        """A member's exchange has ended well."""


@dataclass
class Fleet:
    """The nodes of a run, the Grid that reaches them, and how long a step waits for them.

    A round in which no member was summed is tried up to `attempts` times.
    """

    grid: Grid
    enrolled: Sequence[Node] = ()
    policy: Policy = field(default_factory=Policy)
    run: str = field(default_factory=lambda: secrets.token_hex(16))
    deadline_s: float | None = None
    poll_s: float = 0.0
    attempts: int = 1
    listener: Listener = field(default_factory=Listener)

    def nodes(self) -> Sequence[Node]:
        """Return those who can be asked in the round that now begins."""
        return self.enrolled

    def open_exchange(
        self,
        assignment: Assignment,
        member: str,
        cohort: Sequence[Node],
        length: int,
        digest: bytes,
        scale: SavedScale | None,
        vet: Callable[[list[str]], None] = lambda _: None,
    ) -> Exchange:
        """Begin a masked sum, or raise `AggregationError` if the cohort is too small."""
        return Exchange(
            run=self.run,
            round=assignment.round,
            member=member,
            attempt=time.time_ns(),
            cohort=[node.name for node in cohort],
            roster={node.name: node.public_key for node in cohort},
            length=length,
            digest=digest,
            scale=scale,
            policy=self.policy,
            vet=vet,
        )

    def send(self, messages: Iterable[Message]) -> Iterable[Message]:
        """Send one step, and yield its replies until the deadline."""
        return stream_replies(self.grid, messages, deadline_s=self.deadline_s, poll_s=self.poll_s)
