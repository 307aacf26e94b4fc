"""What all parties to an exchange must agree on, and every key and statement bound to it."""

import struct
from collections.abc import Collection, Iterable, Mapping
from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from fedecg.errors import InputError
from fedecg.secagg import crypto
from fedecg.secagg.encoding import MAX_LENGTH, Scale
from fedecg.secagg.errors import AggregationError, Refusal
from fedecg.secagg.graph import MAX_COHORT, MAX_NEIGHBOURS, Graph, Limits, ring_order
from fedecg.secagg.shamir import SHARE_BYTES
from fedecg.secagg.wire import Reader, Step, bitmap, number, pack_scale, sized

MAX_CONTEXT_BYTES = 1 << 23
BOX_BYTES = SHARE_BYTES + crypto.TAG_BYTES
_ENDS = struct.Struct("<II")
_NO_KEY = bytes(crypto.KEY_BYTES)


@dataclass(frozen=True, kw_only=True, eq=False)
class Context:
    """The server's announcement. Clients that were told different things cannot agree on keys."""

    run: str
    member: str
    round: int
    attempt: int
    digest: bytes
    server_key: bytes
    beacon: bytes
    length: int
    scale: Scale | None
    graph: Graph
    limits: Limits
    keys: bytes
    """The cohort's `hash_keys`, so that a peer who signs for this exchange holds the same ones."""
    cohort: tuple[str, ...]
    groups: tuple[int, ...] = ()
    """A number for each of `cohort`, which those in one fixed group share. None means no groups."""

    @cached_property
    def packed(self) -> bytes:
        """The context on the wire."""
        return b"".join(
            [
                sized(self.run.encode()),
                sized(self.member.encode()),
                number(self.round),
                number(self.attempt, 8),
                self.digest,
                self.server_key,
                sized(self.beacon),
                number(self.length),
                pack_scale(self.scale),
                self._seating,
            ]
        )

    @cached_property
    def _seating(self) -> bytes:
        return b"".join(
            [
                *map(number, (*astuple(self.graph), *astuple(self.limits))),
                self.keys,
                *(sized(name.encode()) for name in self.cohort),
                number(bool(self.groups), 1),
                *map(number, self.groups),
            ]
        )

    @cached_property
    def id(self) -> bytes:
        """The hash that names the exchange."""
        return crypto.digest("context", self.packed)

    @cached_property
    def ring(self) -> list[str]:
        """The name at each position."""
        return ring_order(self.cohort, self.beacon)

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each name."""
        return {name: position for position, name in enumerate(self.ring)}

    @cached_property
    def line_up(self) -> bytes:
        """A hash of what a repeat may not change: the model, the limits and who stands where."""
        return crypto.digest("line-up", self.digest, sized(self.beacon), self._seating)

    @cached_property
    def _group_at(self) -> np.ndarray:
        groups = dict(zip(self.cohort, self.groups or range(len(self.cohort)), strict=True))
        return np.array([groups[name] for name in self.ring])

    @cached_property
    def withstood(self) -> int:
        """The colluders announced, or none if the other numbers do not bear that out."""
        return self.limits.withstood(self.graph)

    def compare(self, roster: Mapping[str, bytes]) -> tuple[bool, bool]:
        """Tell whether `roster` has all of the cohort, and whether with the keys announced."""
        return self.positions.keys() <= roster.keys(), self.keys == hash_keys(self.cohort, roster)

    def group_of(self, client: int) -> list[str]:
        """Return the names in a client's fixed group, sorted. With no groups it stands alone."""
        if not self.groups:
            return [self.ring[client]]
        places = np.flatnonzero(self._group_at == self._group_at[client])
        return sorted(self.ring[place] for place in places)

    def keeps_groups_whole(self, survivors: np.ndarray) -> bool:
        """Tell whether `survivors`, a flag a client, hold all of each fixed group or none of it."""
        if not self.groups:
            return True
        return not np.isin(self._group_at[survivors], self._group_at[~survivors]).any()

    @property
    def stages(self) -> int:
        """How many sums the exchange makes: the update's, and before it perhaps the probe's."""
        return 1 if self.scale else 2

    @property
    def update_step(self) -> Step:
        """The step at which a client must have its update."""
        return Step.UPLOAD if self.scale else Step.PROBE

    def key_statement(self, client: int, public_key: bytes) -> bytes:
        """Return what a client signs to own a key in this exchange alone."""
        return crypto.labelled("key", self.id, number(client), public_key)

    def link_key(self, secret: bytes, client: int) -> bytes:
        """Return the key with which a client authenticates its replies to the server."""
        return crypto.derive(secret, "link", self.id, number(client))

    def pair_keys(self, secret: bytes, one: int, other: int) -> bytes:
        """Return two neighbours' keys: the update's mask seed, the probe's, and their channel's."""
        ends = _ENDS.pack(one, other) if one < other else _ENDS.pack(other, one)
        return crypto.derive(secret, "pair", self.id, ends, size=3 * crypto.KEY_BYTES)

    def recovery_label(self, stage: int) -> bytes:
        """Return what the shares of a recovery key, and the seeds it locks, are sealed to."""
        return crypto.digest("recovery", self.id, number(stage, 1))

    def view(self, step: Step, active: np.ndarray, scale: Scale) -> bytes:
        """Return the hash of all that a client is told when it masks."""
        return crypto.digest("view", self.id, number(step, 1), bitmap(active), pack_scale(scale))

    def assess(self, survivors: np.ndarray) -> "Survivors":
        """Return what a client needs to know of them. Those in one process work it out once."""
        return _assess(self, bitmap(survivors))


class Survivors(NamedTuple):
    """`names` is a hash of theirs, the same whoever else was in the cohort."""

    names: bytes
    in_whole_groups: bool
    connected: bool


def hash_keys(cohort: Iterable[str], roster: Mapping[str, bytes]) -> bytes:
    """Return a hash of the keys that `roster` gives for `cohort`, in that order."""
    return crypto.digest("keys", b"".join([roster.get(name, _NO_KEY) for name in cohort]))


def hash_names(names: Iterable[str]) -> bytes:
    """Return a hash of a set of names."""
    return crypto.digest("names", *(sized(name.encode()) for name in sorted(names)))


def survivor_statement(view: bytes, survivors: np.ndarray) -> bytes:
    """Return what the committee signs."""
    return crypto.labelled("confirm", crypto.digest("survivors", view, bitmap(survivors)))


def residual_label(view: bytes) -> str:
    """Return the name of what an upload left out. Clients that share it uploaded to one sum."""
    return crypto.digest("residual", view)[:16].hex()


def mask_key(seed: bytes, view: bytes) -> bytes:
    """Return the key of a mask. Masks made under different views do not cancel."""
    return crypto.derive(seed, "mask", view)


def commitment(seed: bytes, view: bytes) -> bytes:
    """Return the value by which the server knows that it has recovered the right self seed."""
    return crypto.derive(seed, "commitment", view)


def escrow_key(recovery_key: bytes) -> bytes:
    """Return the key that locks a client's pair seeds, in case it drops out."""
    return crypto.derive(recovery_key, "escrow")


def number_groups(names: tuple[str, ...], groups: Iterable[Collection[str]]) -> tuple[int, ...]:
    """Number each client by the first name of its group. Groups outside the cohort are ignored."""
    own = {name: place for place, name in enumerate(names)}
    numbers = dict(own)
    for group in groups:
        if present := own.keys() & set(group):
            if len(present) < len(group):
                raise AggregationError("the cohort holds only a part of a fixed group")
            numbers |= dict.fromkeys(present, own[min(present)])
    return () if numbers == own else tuple(numbers.values())


def check_announcement(
    names: Iterable[str], round: int, attempt: int, length: int, digest: bytes
) -> None:
    """Raise `InputError` for what a context cannot hold."""
    for name in names:
        if not 1 <= len(name.encode()) <= 255:
            raise InputError(f"The name {name[:40]!r} must be 1 to 255 bytes long.")
    if not 1 <= length <= MAX_LENGTH:
        raise InputError(f"An update has {length:,} values; 1 to {MAX_LENGTH:,} can be summed.")
    if not (0 <= round < 2**32 and 0 <= attempt < 2**64 and len(digest) == 32):
        raise InputError("The round must fit 32 bits, the attempt 64, and the digest be 32 bytes.")


@lru_cache(maxsize=16)
def parse_context(packed: bytes) -> Context:
    """Return the context that `packed` holds, or refuse it."""
    reader = Reader(packed)
    context = Context(
        run=reader.text(),
        member=reader.text(),
        round=reader.number(),
        attempt=reader.number(8),
        digest=reader.take(32),
        server_key=reader.take(crypto.KEY_BYTES),
        beacon=reader.sized(),
        length=(length := reader.number(4, 1, MAX_LENGTH)),
        scale=reader.scale(length),
        graph=(graph := _read_graph(reader)),
        limits=Limits(
            reader.number(4, 1, graph.clients),
            reader.number(4, 0, graph.clients),
            reader.number(4, 20, 256),
            bool(reader.number(4, 0, 1)),
        ),
        keys=reader.take(32),
        cohort=tuple(reader.text() for _ in range(graph.clients)),
        groups=tuple(reader.number() for _ in range(graph.clients * reader.number(1, 0, 1))),
    )
    reader.end()
    if any(before >= after for before, after in pairwise(context.cohort)):
        raise Refusal("the cohort's names are repeated or out of order")
    return context


@lru_cache(maxsize=16)
def _assess(context: Context, packed: bytes) -> Survivors:
    flags = Reader(packed).flags(context.graph.clients)
    return Survivors(
        hash_names(compress(context.ring, flags.tolist())),
        context.keeps_groups_whole(flags),
        context.graph.stays_connected(flags, context.limits.policy),
    )


def _read_graph(reader: Reader) -> Graph:
    clients = reader.number(4, 2, MAX_COHORT)
    neighbours = reader.number(4, 1, min(clients - 1, MAX_NEIGHBOURS))
    if neighbours % 2 and neighbours != clients - 1:
        raise Refusal("a sparse graph needs an even number of neighbours")
    threshold = reader.number(4, 1, neighbours + 1)
    committee = reader.number(4, 1, min(clients, MAX_NEIGHBOURS + 1))
    return Graph(clients, neighbours, threshold, committee, reader.number(4, 1, committee))
