"""The nodes as the server knows them, and those who listen in on its dealings with them."""

import secrets
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from flwr.app import Message
from flwr.serverapp import Grid

from fedecg.config import Recipe
from fedecg.federation.assignment import Assignment
from fedecg.federation.commitments import Commitments
from fedecg.federation.messages import Reply, Request
from fedecg.federation.plain import PlainMean
from fedecg.federation.transport import stream_replies
from fedecg.secagg.encoding import SavedScale
from fedecg.secagg.errors import AggregationError
from fedecg.secagg.graph import MIN_COHORT, Policy
from fedecg.secagg.server import Aggregate, Exchange

if TYPE_CHECKING:
    from fedecg.federation.simulated import SimulatedSite

_USUAL = Policy()


def policy_of(recipe: Recipe) -> Policy:
    """Return the server's policy: under differential privacy, a sum must hold all of its noise."""
    return Policy(min_honest=recipe.honest_clients or MIN_COHORT) if recipe.epsilon else Policy()


@dataclass(frozen=True)
class Node:
    """A client as the server knows it.

    `limits` is its own policy, which a sum that holds it must meet. `synthetic` is the hash of any
    windows that it takes from the server.
    """

    node_id: int
    name: str
    public_key: bytes
    members: tuple[str, ...]
    limits: Policy = _USUAL
    synthetic: str = ""


class Regroup(AggregationError):
    """Nothing was unmasked, and the sum can be made again without those `leaving`."""

    def __init__(self, reason: str, leaving: Collection[str]) -> None:
        super().__init__(reason)
        self.leaving = leaving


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

    A round in which no member was summed is tried up to `attempts` times. `terms` are those that
    real sites accepted, and `groups` the run's fixed groups so far. `simulated` has the sites of a
    simulation by name, for a callback to look into.
    """

    grid: Grid
    enrolled: Sequence[Node] = ()
    policy: Policy = field(default_factory=Policy)
    run: str = field(default_factory=lambda: secrets.token_hex(16))
    deadline_s: float | None = None
    poll_s: float = 0.0
    attempts: int = 1
    listener: Listener = field(default_factory=Listener)
    terms: str = ""
    groups: Sequence[Collection[str]] = ()
    simulated: "Mapping[str, SimulatedSite]" = field(default_factory=dict)
    _commitments: Commitments = field(default_factory=Commitments, init=False)

    def nodes(self) -> Sequence[Node]:
        """Return those who can be asked in the round that now begins."""
        return self.enrolled

    def wait_for(self, names: Sequence[str]) -> bool:
        """Wait a little for absent clients, or tell that they will not come."""
        return False

    def policy_for(self, cohort: Sequence[Node]) -> Policy:
        """Return the run's policy, made as strict as that of each of `cohort`."""
        policies = {self.policy, *(node.limits for node in cohort)}
        return replace(
            self.policy,
            min_cohort=max(policy.min_cohort for policy in policies),
            colluding=max(policy.colluding for policy in policies),
            exclusive=any(policy.exclusive for policy in policies),
            security_bits=max(policy.security_bits for policy in policies),
        )

    def summable(self, nodes: Sequence[Node]) -> list[Node]:
        """Return the most of `nodes` whose sum breaks no fixed group and no client's own limits."""
        kept = list(nodes)
        while True:
            present, usual = {node.name for node in kept}, self.policy.fewest_survivors(len(kept))
            whole = {n for group in self.groups if present.issuperset(group) for n in group}
            fitting = [
                node
                for node in kept
                if (node.name in whole or not self.groups)
                and self._fewest_for(node) <= max(len(kept), usual)
            ]
            if len(fitting) == len(kept):
                return kept
            kept = fitting

    def _fewest_for(self, node: Node) -> int:
        return max(node.limits.min_cohort, self.policy.min_honest + node.limits.colluding)

    def open_exchange(
        self,
        assignment: Assignment,
        member: str,
        cohort: Sequence[Node],
        length: int,
        scale: SavedScale | None,
        narrow: int = 0,
    ) -> Exchange:
        """Begin a masked sum, or raise `AggregationError` if the cohort cannot make it."""
        names, policy = [node.name for node in cohort], self.policy_for(cohort)
        self._commitments.begin(assignment.round)
        colluding = max(policy.colluding, self._commitments.colluders(member, names))
        exchange = Exchange(
            run=self.run,
            round=assignment.round,
            member=member,
            attempt=time.time_ns(),
            cohort=names,
            roster={node.name: node.public_key for node in cohort},
            length=length,
            digest=assignment.digest(member),
            scale=scale,
            narrow=narrow,
            policy=replace(policy, colluding=colluding),
            vet=partial(self._vet, cohort),
            groups=self.groups,
            on_answers=self._commitments.note,
        )
        self._commitments.check(exchange.context)
        return exchange

    def _vet(self, cohort: Sequence[Node], names: list[str]) -> None:
        """Raise `Regroup` if a drop-out has broken a group, or the limits that a client brought."""
        present, count = set(names), len(cohort)
        left = [node for node in cohort if node.name in present]
        kept, usual = self.summable(left), self.policy.fewest_survivors(count)
        if len(kept) < len(left) or usual <= len(left) < self.policy_for(cohort).fewest_survivors(
            count
        ):
            broken = "its group" if self.groups else "a sum whose size a site insists on"
            raise Regroup(
                f"a client dropped out of {broken}, so nothing was unmasked",
                {node.name for node in cohort} - {node.name for node in kept},
            )

    def send(self, messages: Iterable[Message]) -> Iterable[Message]:
        """Send one step, and yield its replies until the deadline."""
        return stream_replies(self.grid, messages, deadline_s=self.deadline_s, poll_s=self.poll_s)
