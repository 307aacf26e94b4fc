"""The server's side: one exchange, driven by a loop that knows nothing of the steps."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedecg.errors import InputError
from fedecg.secagg import crypto, encoding
from fedecg.secagg.context import (
    Context,
    check_announcement,
    hash_keys,
    number_groups,
    residual_label,
    survivor_statement,
)
from fedecg.secagg.crypto import KEY_BYTES, SIGNATURE_BYTES, TAG_BYTES
from fedecg.secagg.encoding import SavedScale, Scale
from fedecg.secagg.errors import AggregationError, Guard, Refusal, ScaleError
from fedecg.secagg.graph import Limits, Policy, plan_graph
from fedecg.secagg.summation import Deposit, Summation
from fedecg.secagg.wire import Reader, Step, bitmap, pack_scale, prefix

_CONFIRMS = (Step.PROBE_CONFIRM, Step.CONFIRM)


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The weighted mean of the included clients' vectors."""

    mean: np.ndarray
    included: list
    """Sorted: names from an exchange, indices from `secure_mean`."""
    total: np.ndarray
    """The sum of weight times vector."""
    weight: float
    """The sum of weights."""
    error_bound: float
    """The most that rounding to fixed point can have moved any value of the mean."""
    next_scale: SavedScale | None
    """Plain JSON that spares the same member's next exchange its probe."""
    residual_label: str = ""
    """What the included clients call their residuals, if some lanes had 16 bits."""


class Exchange:
    """One secure sum. Until `done`: send `requests()`, `receive` each reply, `close_step()`.

    `vet` hears who is left before anything is unmasked, and may raise `AggregationError`.
    `on_answers` hears who has answered each step.
    `policy` is announced, and must be as strict as every client's own. Each of `groups` is in the
    sum whole or not at all, and its clients accept no other group for the rest of the run.
    Whole blocks of the first `narrow` values go in 16-bit lanes, in a cohort that is not too large.
    """

    def __init__(
        self,
        *,
        run: str,
        round: int,
        member: str,
        cohort: Iterable[str],
        roster: Mapping[str, bytes],
        length: int,
        digest: bytes,
        attempt: int = 0,
        scale: SavedScale | None = None,
        narrow: int = 0,
        policy: Policy | None = None,
        neighbours: int | None = None,
        threshold: int | None = None,
        vet: Callable[[list[str]], None] = lambda _: None,
        groups: Iterable[Collection[str]] = (),
        on_answers: Callable[[Context, Step, list[str]], None] = lambda *_: None,
    ) -> None:
        self._vet, self._on_answers = vet, on_answers
        names = tuple(sorted(set(cohort)))
        check_announcement((run, member, *names), round, attempt, length, digest)
        if strangers := [name for name in names if name not in roster]:
            raise InputError(f"{strangers[0]!r} is in the cohort but not on the roster. Enrol it.")
        self._policy, self._roster, self._saved_scale = policy or Policy(), roster, scale
        few = len(names) <= encoding.MAX_NARROW_COHORT
        self._narrow = min(narrow, length) // encoding.BLOCK if few else 0
        self._graph = plan_graph(len(names), self._policy, neighbours, threshold)
        self._private_key = X25519PrivateKey.from_private_bytes(os.urandom(KEY_BYTES))
        self.context = Context(
            run=run,
            member=member,
            round=round,
            attempt=attempt,
            digest=digest,
            server_key=self._private_key.public_key().public_bytes_raw(),
            beacon=self._policy.beacon,
            length=length,
            scale=encoding.load_scale(scale, length, len(names), self._narrow),
            graph=self._graph,
            limits=Limits.of(self._policy, self._graph),
            keys=hash_keys(names, roster),
            cohort=names,
            groups=number_groups(names, groups),
        )
        self.bytes_sent = self.bytes_received = 0
        self._outcome: Aggregate | AggregationError | None = None
        self._offers: dict[int, bytes] = {}
        self._link_keys: dict[int, bytes] = {}
        self._escrows: list[dict[int, Deposit]] = [{} for _ in range(self.context.stages)]
        self._signatures: dict[int, bytes] = {}
        self._sum: Summation
        self._requests: dict[str, bytes]
        self._open(Step.KEYS, range(len(names)))

    @property
    def done(self) -> bool:
        """Whether the exchange has ended, well or badly."""
        return self._outcome is not None

    @property
    def step(self) -> str:
        """The name of the open step."""
        return self._step.name.lower()

    @property
    def needs_update(self) -> bool:
        """Whether clients need the model to answer the open step."""
        return not self.done and self._step is self.context.update_step

    def requests(self) -> dict[str, bytes]:
        """Return the open step's request for each client that is asked."""
        return dict(self._requests)

    def receive(self, name: str, reply: bytes) -> bool:
        """Take in a reply, and tell whether it counted. A late, second or bad one is ignored."""
        if name not in self._requests or not isinstance(reply, bytes):
            return False
        client = self.context.positions[name]
        if client in self._answered:
            return False
        self.bytes_received += len(reply)
        try:
            self._accept(client, self._authenticate(client, reply))
        except Refusal:
            return False
        self._answered.add(client)
        return True

    def close_step(self) -> None:
        """Give up on the replies still missing, and open the next step or end the exchange."""
        if self.done:
            return
        self._requests = {}
        try:
            self._advance(sorted(self._answered))
        except AggregationError as error:
            self._outcome = error

    def result(self) -> Aggregate:
        """Return the mean, or raise the reason why there is none."""
        if isinstance(self._outcome, Aggregate):
            return self._outcome
        raise self._outcome or AggregationError("the exchange has not ended")

    def _open(self, step: Step, clients: Iterable[int]) -> None:
        self._step = step
        self._answered: set[int] = set()
        common = prefix(step) + self.context.id + self._common_part()
        self._requests = {self.context.ring[c]: common + self._own_part(c) for c in clients}
        self.bytes_sent += sum(map(len, self._requests.values()))

    def _common_part(self) -> bytes:
        if self._step in (Step.KEYS, Step.SHARES):
            return self.context.packed if self._step is Step.KEYS else b""
        if self._step.uploads:
            scale = b"" if self._step is Step.PROBE else pack_scale(self._sum.scale)
            return bytes([self.needs_update]) + bitmap(self._sum.active) + scale
        if self._step in _CONFIRMS:
            return bitmap(self._sum.survivors)
        signers = sorted(self._signatures)[: self._graph.quorum]
        flags = bitmap(self._flags(signers)[: self._graph.committee])
        return bitmap(self._sum.survivors) + flags + b"".join(self._signatures[s] for s in signers)

    def _own_part(self, client: int) -> bytes:
        if self._step is Step.SHARES:
            holders = self._graph.holders(client)
            present = [holder != client and holder in self._offers for holder in holders]
            return bitmap(present) + b"".join(self._offers[p] for p in compress(holders, present))
        if self._step in (Step.PROBE_UNMASK, Step.UNMASK):
            return self._sum.boxes_for(client)
        return b""

    def _authenticate(self, client: int, reply: bytes) -> Reader:
        content = memoryview(reply)[: None if self._step is Step.KEYS else -TAG_BYTES]
        reader = Reader(content)
        if reader.step() is not self._step:
            raise Refusal("the reply is to another step")
        if self._step is not Step.KEYS:
            if len(reply) > 8 * self.context.length + (1 << 18):
                raise Refusal("the reply is too long")
            key, nonce = self._link_keys[client], crypto.nonce(client, self._step)
            if crypto.unseal(key, nonce, reply[-TAG_BYTES:], content) is None:
                raise Refusal("the reply is not this client's, or was altered")
        return reader

    def _accept(self, client: int, reader: Reader) -> None:
        if self._step is Step.KEYS:
            public_key = reader.take(KEY_BYTES)
            statement = self.context.key_statement(client, public_key)
            signature = self._read_signature(client, reader, statement)
            secret = crypto.agree(self._private_key, public_key)
            self._link_keys[client] = self.context.link_key(secret, client)
            self._offers[client] = public_key + signature
        elif self._step is Step.SHARES:
            peers = [p for p in self._graph.holders(client) if p != client and p in self._offers]
            lock_bytes = len(peers) * KEY_BYTES + TAG_BYTES
            deposits = [Deposit.read(reader, lock_bytes, peers) for _ in self._escrows]
            reader.end()
            for escrows, deposit in zip(self._escrows, deposits, strict=True):
                escrows[client] = deposit
        elif self._step.uploads:
            self._sum.add_upload(client, reader)
        elif self._step in _CONFIRMS:
            statement = survivor_statement(self._sum.view, self._sum.survivors)
            self._signatures[client] = self._read_signature(client, reader, statement)
        else:
            self._sum.add_shares(client, reader)

    def _read_signature(self, client: int, reader: Reader, statement: bytes) -> bytes:
        signature = reader.take(SIGNATURE_BYTES)
        reader.end()
        if not crypto.is_signed(self._roster[self.context.ring[client]], signature, statement):
            raise Refusal("the signature is not this client's")
        return signature

    def _advance(self, answered: list[int]) -> None:
        context, step = self.context, self._step
        names = [context.ring[client] for client in answered]
        self._on_answers(context, step, names)
        if step in _CONFIRMS:
            self._expect(answered, self._graph.quorum)
            self._open(Step(step + 1), np.flatnonzero(self._sum.survivors).tolist())
            return
        if step is Step.UNMASK:
            self._outcome = self._aggregate()
            return
        self._vet(names)
        self._expect(answered, context.limits.fewest)
        if step is Step.KEYS:
            self._open(Step.SHARES, answered)
        elif step is Step.SHARES:
            scale = context.scale or encoding.probe_scale(context.length)
            self._start_sum(context.update_step, answered, scale)
        elif step is Step.PROBE_UNMASK:
            self._start_sum(Step.UPLOAD, answered, self._probed_scale(answered))
        elif self._probe_is_stale(answered):
            # Nothing of the first upload is ever unmasked, so asking again reveals no difference.
            scale = encoding.wide_scale(context.length, self._graph.clients)
            self._start_sum(Step.REUPLOAD, answered, scale)
        elif not context.keeps_groups_whole(self._sum.survivors):
            raise AggregationError(f"a client dropped out: {Guard.BROKEN_GROUP.value}")
        elif self._graph.stays_connected(self._sum.survivors, self._policy):
            self._signatures = {}
            committee = [client for client in answered if client < self._graph.committee]
            self._open(Step.PROBE_CONFIRM if step.stage else Step.CONFIRM, committee)
        else:
            raise AggregationError(f"too many clients dropped out: {Guard.CONNECTED.value}")

    def _expect(self, answered: Collection[int], fewest: int) -> None:
        if len(answered) < fewest:
            raise AggregationError(
                f"too many clients dropped out or refused: the {self.step} step needs "
                f"{fewest} replies, and {len(answered)} came"
            )

    def _start_sum(self, step: Step, clients: list[int], scale: Scale) -> None:
        escrows = self._escrows[step.stage]
        self._sum = Summation(self.context, step, self._flags(clients), scale, escrows)
        self._open(step, clients)

    def _probed_scale(self, clients: list[int]) -> Scale:
        # A client that has left may have been far the largest, so its probe would mislead.
        if len(clients) < np.count_nonzero(self._sum.survivors):
            return encoding.wide_scale(self.context.length, self._graph.clients)
        return encoding.scale_from_probes(self._sum.unmask()[0], len(clients), self._narrow)

    def _probe_is_stale(self, answered: list[int]) -> bool:
        probed = self.context.scale is None and self._sum.scale.lane_bytes == 4
        return probed and len(answered) < int(self._sum.active.sum())

    def _aggregate(self) -> Aggregate:
        total, weight = self._sum.unmask()
        included = sorted(compress(self.context.ring, self._sum.survivors))
        scale = self._sum.scale
        errors = len(included) * scale.steps / (2 * weight)
        mean, saved = total / weight, self._saved_scale
        if not (saved and "fixed" in saved):
            peaks = encoding.block_peaks(mean)
            if saved and self.context.scale and _too_coarse(errors, peaks, scale.narrow):
                raise ScaleError("the sum is too small for the scale carried from the last round")
            saved = None
            if mean.size > encoding.SHORT:
                saved = encoding.next_scale(
                    peaks, weight, len(included), self._graph.clients, self._narrow, scale
                )
        label = residual_label(self._sum.view) if scale.narrow else ""
        return Aggregate(mean, included, total, weight, float(errors.max()), saved, label)

    def _flags(self, clients: list[int]) -> np.ndarray:
        flags = np.zeros(self._graph.clients, bool)
        flags[clients] = True
        return flags


def _too_coarse(errors: np.ndarray, peaks: np.ndarray, narrow: int) -> bool:
    """Narrow lanes are meant to be coarse, and fail only when nothing stands out of the error."""
    if np.any(errors[narrow:] > np.maximum(1e-5, 1e-3 * peaks[narrow:])):
        return True
    return narrow > 0 and errors[:narrow].max() > max(1e-5, peaks[:narrow].max())
