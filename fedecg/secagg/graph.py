"""Who masks with whom, and how many must agree, derived from stated rates of trouble.

Clients stand on a ring in hashed order, each joined to the nearest on both sides (Bell et al.,
CCS 2020). The first few are a committee, which signs the one list of survivors.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedecg.errors import InputError
from fedecg.secagg.crypto import digest
from fedecg.secagg.errors import AggregationError

MIN_COHORT = 3
MAX_COHORT = 1 << 17
MAX_NEIGHBOURS = 1024
_LIVENESS_BITS = 20  # at the stated dropout rate, about one round in a million is abandoned


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What one party insists on. A client holds the server to its own policy, not the server's."""

    min_cohort: int = MIN_COHORT
    """The fewest clients whose sum may be unmasked."""
    min_honest: int = MIN_COHORT
    """The fewest that must remain in a sum when the colluders are taken out."""
    min_threshold: int = 2
    """The fewest shares that may recover a secret, if that is more than `corrupt` calls for."""
    corrupt: float = 0.1
    """The largest share of a cohort, rounded down, that may collude with the server."""
    colluding: int = 0
    """How many may collude with it whatever the cohort, since the server can seat them all."""
    group_size: int = 1
    """The smallest fixed group that a client will belong to. A sum holds all of a group or none."""
    pinned: bool = True
    """False for a client that takes keys on the server's word, and so may be among puppets."""
    exclusive: bool = False
    """Whether peers must give a round's update to no other cohort where it could be read."""
    dropout: float = 0.1
    """The chance that a client falls silent during an exchange. Only the server uses it."""
    security_bits: int = 40
    """A sparse graph is unsafe with probability 2**-security_bits."""
    beacon: bytes = b""
    """Randomness that all parties agreed on after the roster closed. It shuffles the ring."""
    run: str | None = None
    """The only run that a client takes part in, if set."""

    def __post_init__(self) -> None:
        for name, sound, wanted in (
            ("min_cohort", self.min_cohort >= MIN_COHORT, f"at least {MIN_COHORT}"),
            ("min_honest", self.min_honest >= MIN_COHORT, f"at least {MIN_COHORT}"),
            ("min_threshold", self.min_threshold >= 2, "at least 2"),
            ("corrupt", 0 <= self.corrupt < 1, "at least 0 and under 1"),
            ("colluding", 0 <= self.colluding <= MAX_COHORT, f"from 0 to {MAX_COHORT:,}"),
            ("group_size", self.group_size >= 1, "at least 1"),
            ("dropout", 0 <= self.dropout < 1, "at least 0 and under 1"),
            ("security_bits", 20 <= self.security_bits <= 256, "from 20 to 256"),
            ("beacon", len(self.beacon) <= 255, "255 bytes at most"),
        ):
            if not sound:
                raise InputError(f"{name} is {getattr(self, name)!r}, but must be {wanted}.")

    def colluders(self, clients: int) -> int:
        """Return how many of a cohort may collude with the server."""
        return max(math.floor(self.corrupt * clients + 1e-9), self.colluding)

    def fewest_survivors(self, clients: int) -> int:
        """Return the size of the smallest sum to allow: three honest clients, at the least."""
        return max(self.min_cohort, self.min_honest + self.colluders(clients))

    def smallest_cohort(self) -> int:
        """Return the size of the smallest cohort that may be summed, if nobody drops out."""
        return next(size for size in itertools.count(1) if size >= self.fewest_survivors(size))

    def lowest_threshold(self, clients: int, neighbours: int) -> int:
        """Return the lowest threshold that is a majority, and out of the colluders' reach."""
        if neighbours == clients - 1:
            return max(self.min_threshold, self.lowest_quorum(clients, clients))
        colluders = self._colluders_among(neighbours + 1, clients, math.log2(clients))
        return max(self.min_threshold, neighbours // 2 + 1, colluders + 1)

    def lowest_quorum(self, clients: int, committee: int) -> int:
        """Return the lowest quorum for which any two quorums share an honest signer."""
        return (committee + self._colluders_among(committee, clients, 0)) // 2 + 1

    def thin_arc(self, clients: int, arc: int) -> int:
        """Return the most survivors on an arc of the ring that might all be colluders."""
        # It takes two arcs of colluders to cut a ring, so each needs half the bits.
        return self._colluders_among(arc, clients, math.log2(clients) - self.security_bits / 2 - 1)

    def _colluders_among(self, drawn: int, clients: int, extra_bits: float) -> int:
        bits = self.security_bits + 2 + extra_bits  # two bits for the three ways to fail
        return _most_marked(drawn, clients, self.colluders(clients), bits)


@dataclass(frozen=True)
class Limits:
    """What every client of an exchange holds the survivors to.

    A client is unmasked on its peers' shares, so a limit of its own helps only if they all keep it.
    """

    fewest: int
    colluders: int
    security_bits: int
    exclusive: bool

    @classmethod
    def of(cls, policy: Policy, graph: "Graph") -> "Limits":
        """Return the loosest limits that meet `policy` on `graph`."""
        fewest = max(policy.fewest_survivors(graph.clients), graph.threshold)
        return cls(fewest, policy.colluders(graph.clients), policy.security_bits, policy.exclusive)

    def meet(self, policy: Policy, graph: "Graph") -> bool:
        """Tell whether these are strict enough for `policy`. No drop-out cuts a complete graph."""
        own = Limits.of(policy, graph)
        joined = self.colluders >= own.colluders and self.security_bits >= own.security_bits
        as_strict = self.fewest >= own.fewest and self.exclusive >= own.exclusive
        kept_by_peers = self.colluders >= own.colluders or not own.exclusive
        return as_strict and kept_by_peers and (joined or graph.complete)

    def withstood(self, graph: "Graph") -> int:
        """Return the colluders announced, or none if the other numbers do not bear that out."""
        if not self.colluders or self.colluders + MIN_COHORT > self.fewest:
            return 0
        threshold = self.policy.lowest_threshold(graph.clients, graph.neighbours)
        quorum = self.policy.lowest_quorum(graph.clients, graph.committee)
        return self.colluders if graph.threshold >= threshold and graph.quorum >= quorum else 0

    @property
    def policy(self) -> Policy:
        """The policy by which survivors count as connected."""
        return Policy(corrupt=0, colluding=self.colluders, security_bits=self.security_bits)


@dataclass(frozen=True)
class Graph:
    """The shape of an exchange. A client is known by its position on the ring, from zero."""

    clients: int
    neighbours: int
    threshold: int
    committee: int
    quorum: int

    @property
    def complete(self) -> bool:
        """Whether every client masks with every other."""
        return self.neighbours == self.clients - 1

    def holders(self, client: int) -> list[int]:
        """Return `client` and its neighbours, in the order in which it deals them shares."""
        if self.complete:
            return list(range(self.clients))
        reach = self.neighbours // 2
        if reach <= client < self.clients - reach:
            return list(range(client - reach, client + reach + 1))
        return [other % self.clients for other in range(client - reach, client + reach + 1)]

    def stays_connected(self, survivors: np.ndarray, policy: Policy) -> bool:
        """Tell whether the honest among `survivors`, a flag a client, are joined by masks."""
        if self.complete:
            return True
        arc = self.neighbours // 2
        running = np.cumsum(np.concatenate([[0], survivors, survivors[: arc - 1]]))
        thin = running[arc:] - running[:-arc] <= policy.thin_arc(self.clients, arc)
        if policy.colluders(self.clients):
            # The server could make one thin arc, and need luck only for colluders to fill another.
            return not thin.any()
        return bool(np.count_nonzero(thin & ~np.roll(thin, 1)) <= 1)  # one cut leaves a chain


@lru_cache(maxsize=64)
def plan_graph(
    clients: int, policy: Policy, neighbours: int | None = None, threshold: int | None = None
) -> Graph:
    """Return the sparsest graph that meets `policy`, or the graph of the given degree."""
    fewest = policy.fewest_survivors(clients)
    if not fewest <= clients <= MAX_COHORT:
        raise AggregationError(
            f"the cohort has {clients} clients, but a secure sum takes {fewest} to {MAX_COHORT:,}"
        )
    if neighbours is None:
        neighbours = _lowest_degree(clients, policy) if threshold is None else clients - 1
    neighbours = min(neighbours + neighbours % 2, clients - 1)
    if neighbours > MAX_NEIGHBOURS:
        raise AggregationError(
            f"each client would need over {MAX_NEIGHBOURS:,} neighbours, which is the limit"
        )
    lowest = policy.lowest_threshold(clients, neighbours)
    threshold = lowest if threshold is None else threshold
    if not lowest <= threshold <= neighbours + 1:
        raise AggregationError(
            f"a threshold of {threshold} is unsafe or out of reach: with {neighbours} neighbours "
            f"it must be at least {lowest} and at most {neighbours + 1}"
        )
    committee = _smallest_committee(clients, neighbours + 1, policy)
    return Graph(
        clients, neighbours, threshold, committee, policy.lowest_quorum(clients, committee)
    )


def ring_order(cohort: Iterable[str], beacon: bytes) -> list[str]:
    """Return the names in ring order. No run, round, attempt or model gives a second draw."""
    names = sorted(name.encode() for name in cohort)
    seed = digest("ring", *(bytes([len(part)]) + part for part in (beacon, *names)))
    return [name.decode() for name in sorted(names, key=lambda name: digest("place", seed, name))]


def _lowest_degree(clients: int, policy: Policy) -> int:
    each = math.log2(clients)
    for degree in range(2, min(clients - 1, MAX_NEIGHBOURS + 1), 2):
        arc = degree // 2
        on_arc = arc - _most_dropped(arc, policy.dropout, _LIVENESS_BITS + each)
        if on_arc <= policy.thin_arc(clients, arc):
            continue
        holders = degree - _most_dropped(degree, policy.dropout, _LIVENESS_BITS + each)
        if holders >= policy.lowest_threshold(clients, degree):
            return degree
    return clients - 1


def _smallest_committee(clients: int, at_least: int, policy: Policy) -> int:
    for size in range(at_least, min(clients, MAX_NEIGHBOURS + 1)):
        signers = size - _most_dropped(size, policy.dropout, _LIVENESS_BITS)
        if signers >= policy.lowest_quorum(clients, size):
            return size
    return min(clients, MAX_NEIGHBOURS + 1)


@lru_cache(maxsize=256)
def _most_marked(drawn: int, among: int, marked: int, bits: float) -> int:
    """Return the count that a hypergeometric draw exceeds with probability 2**-bits at most."""

    def log_chance(count: int) -> float:
        ways = _log_choose(marked, count) + _log_choose(among - marked, drawn - count)
        return ways - _log_choose(among, drawn)

    return _quantile(log_chance, min(drawn, marked), bits)


def _most_dropped(among: int, rate: float, bits: float) -> int:
    """Return the count that a binomial draw exceeds with probability 2**-bits at most."""

    def log_chance(count: int) -> float:
        one_way = count * math.log(rate) + (among - count) * math.log1p(-rate)
        return _log_choose(among, count) + one_way

    return _quantile(log_chance, among, bits) if rate else 0


def _quantile(log_chance: Callable[[int], float], highest: int, bits: float) -> int:
    tail = 0.0
    for count in range(highest, 0, -1):
        tail += math.exp(log_chance(count))
        if tail > 2.0**-bits:
            return count
    return 0


def _log_choose(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(chosen + 1) - math.lgamma(among - chosen + 1)
