"""A client's answer to each step, and the checks that it makes first."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from itertools import compress, count

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedecg.secagg import crypto, encoding, shamir
from fedecg.secagg.commons import Commons
from fedecg.secagg.context import (
    BOX_BYTES,
    commitment,
    escrow_key,
    mask_key,
    survivor_statement,
)
from fedecg.secagg.crypto import KEY_BYTES, SIGNATURE_BYTES
from fedecg.secagg.errors import Guard, Refusal, require
from fedecg.secagg.graph import Policy
from fedecg.secagg.party import Identity, Update
from fedecg.secagg.state import State
from fedecg.secagg.wire import Reader, Step, bitmap

Parts = list[bytes | memoryview]
_CHANNEL = 2  # a pair's third key; the first two are the stages' mask seeds


class Turn:
    """The answer to one request. It changes `state` as it goes."""

    def __init__(
        self,
        step: Step,
        state: State,
        identity: Identity,
        roster: Mapping[str, bytes],
        policy: Policy,
        commons: Commons | None = None,
    ) -> None:
        self.step, self.state, self.identity = step, state, identity
        self.roster, self.policy, self.commons = roster, policy, commons
        self.context, self.graph = state.context, state.context.graph
        if identity.name not in self.context.positions:
            raise Refusal("this client is not in the cohort")
        self.me = self.context.positions[identity.name]
        self.holders = self.graph.holders(self.me)
        self.summed = b""
        self.residual: np.ndarray | None = None

    def answer(self, reader: Reader, update: Update | None) -> Parts:
        match self.step:
            case Step.KEYS:
                return self._offer_key()
            case Step.SHARES:
                return self._escrow_seeds(reader)
            case Step.PROBE | Step.UPLOAD | Step.REUPLOAD:
                return self._upload(reader, update)
            case Step.PROBE_CONFIRM | Step.CONFIRM:
                statement = survivor_statement(self.state.view, self._read_survivors(reader))
                return [self.identity.sign(statement)]
            case Step.PROBE_UNMASK | Step.UNMASK:
                return self._release_shares(reader)

    def _offer_key(self) -> Parts:
        context, graph, policy = self.context, self.graph, self.policy
        require(policy.run in (None, context.run), Guard.RUN)
        require(context.beacon == policy.beacon, Guard.BEACON)
        all_pinned, same_keys = self._compare_roster()
        require(all_pinned, Guard.ROSTER)
        require(same_keys, Guard.KEYS)
        require(graph.clients >= policy.fewest_survivors(graph.clients), Guard.COHORT)
        lowest = policy.lowest_threshold(graph.clients, graph.neighbours)
        require(graph.threshold >= lowest, Guard.THRESHOLD)
        require(graph.quorum >= policy.lowest_quorum(graph.clients, graph.committee), Guard.QUORUM)
        require(context.limits.meet(policy, graph), Guard.LIMITS)
        require(len(context.group_of(self.me)) >= policy.group_size, Guard.SMALL_GROUP)
        self.state.private_key = os.urandom(KEY_BYTES)
        private_key = X25519PrivateKey.from_private_bytes(self.state.private_key)
        secret = crypto.agree(private_key, context.server_key)
        self.state.link_key = context.link_key(secret, self.me)
        public_key = private_key.public_key().public_bytes_raw()
        statement = context.key_statement(self.me, public_key)
        return [public_key, self.identity.sign(statement)]

    def _escrow_seeds(self, reader: Reader) -> Parts:
        """Agree keys with the neighbours, and lock the mask seeds under a key that they share."""
        context, state = self.context, self.state
        present = reader.flags(len(self.holders))
        if present[self.holders.index(self.me)]:
            raise Refusal("this client is listed as its own neighbour")
        self._check_keys()
        peers = list(compress(self.holders, present.tolist()))
        agreed = self._agree(peers, reader.several(len(peers), KEY_BYTES + SIGNATURE_BYTES))
        state.private_key, state.peers, state.pair_keys = b"", bitmap(present), b"".join(agreed)
        parts: Parts = []
        for stage in range(context.stages):
            label = context.recovery_label(stage)
            recovery_key, _, boxes = self._deal(peers, stage, label)
            seeds = b"".join(self._keys(peers, stage))
            parts += [crypto.seal(escrow_key(recovery_key), bytes(12), seeds, label), boxes]
        return parts

    def _agree(self, peers: list[int], offers: list[bytes]) -> Iterator[bytes]:
        """Yield the keys of each pair, from the peer's signed public key."""
        context = self.context
        private_key = X25519PrivateKey.from_private_bytes(self.state.private_key)
        own = context.key_statement(self.me, private_key.public_key().public_bytes_raw())

        def agree(peer: int, public_key: bytes) -> bytes:
            return context.pair_keys(crypto.agree(private_key, public_key), self.me, peer)

        for peer, offer in zip(peers, offers, strict=True):
            public_key, signature = offer[:KEY_BYTES], offer[KEY_BYTES:]
            statement = context.key_statement(peer, public_key)
            require(self._is_signed(peer, signature, statement), Guard.PEER_KEY)
            work = partial(agree, peer, public_key)
            yield self.commons.pair_keys(own, statement, work) if self.commons else work()

    def _upload(self, reader: Reader, update: Update | None) -> Parts:
        context, state = self.context, self.state
        first = int(self.step is context.update_step)
        reader.number(1, first, first)
        given, weight = self._take_update(update) if first else self._kept_update(update)
        values = given
        active = reader.flags(self.graph.clients)
        if self.step is Step.PROBE:
            values, weight = encoding.probe(values, weight), 1.0
            scale = encoding.probe_scale(context.length)
        elif announced := reader.scale(context.length):
            scale = announced
            require(context.scale in (None, scale), Guard.SCALE)
        else:
            raise Refusal("the request holds no scale")
        peers = [peer for peer in self._holders_among(active) if peer != self.me]
        require(self._key_starts.keys() >= set(peers), Guard.UNKNOWN_PEER)

        state.active, state.view = bitmap(active), context.view(self.step, active, scale)
        state.uploaded = self.step
        # The self seed's shares open only under this view, so a client that was lied to stays
        # masked whatever the others are told.
        seed, state.own_share, boxes = self._deal(peers, self.step.stage, state.view)
        lanes = encoding.encode(values, weight, scale, self.graph.clients, context.id)
        require(not lanes.alarmed or np.isfinite(given).all(), Guard.FINITE)
        pairs = zip(self._keys(peers, self.step.stage), peers, strict=True)
        seeds = [(seed, True), *((each, self.me < peer) for each, peer in pairs)]
        masks = [(mask_key(each, state.view), add) for each, add in seeds]
        crypto.apply_masks(lanes.arrays, masks)
        if scale.narrow:
            self.residual = encoding.residual(values, weight, scale)
        masked = (array.data.cast("B") for array in lanes.arrays)
        return [commitment(seed, state.view), boxes, *masked]

    def _take_update(self, update: Update | None) -> tuple[np.ndarray, float]:
        if update is None:
            raise Refusal("the request needs an update, and came without the means to make one")
        require(update.digest == self.context.digest, Guard.MODEL)
        values = _as_floats(update.values)
        if values.shape != (self.context.length,):
            raise Refusal(f"the update has shape {values.shape}, not ({self.context.length},)")
        if not 1 <= update.weight <= encoding.MAX_WEIGHT:
            raise Refusal(f"the weight is {update.weight}, not from 1 to 2**33")
        if self.step is Step.PROBE and not update.held:
            self.state.weight, self.state.values = update.weight, values.data.cast("B")
        return values, float(update.weight)

    def _kept_update(self, update: Update | None) -> tuple[np.ndarray, float]:
        if not self.state.values:
            return self._take_update(update)
        size = len(self.state.values) // self.context.length
        return np.frombuffer(self.state.values, f"f{size}"), self.state.weight

    def _read_survivors(self, reader: Reader) -> np.ndarray:
        survivors = reader.flags(self.graph.clients)
        require(survivors[self.me] and not np.any(survivors & ~self._active), Guard.SUBSET)
        require(np.count_nonzero(survivors) >= self.context.limits.fewest, Guard.SURVIVORS)
        self.summed, in_whole_groups, connected = self.context.assess(survivors)
        require(in_whole_groups, Guard.BROKEN_GROUP)
        require(connected, Guard.CONNECTED)
        if not self.step.stage:
            self.state.values = b""
        return survivors

    def _release_shares(self, reader: Reader) -> Parts:
        """Open one share for each active holder: of its self seed, or else of its recovery key."""
        survivors = self._read_survivors(reader)
        statement = survivor_statement(self.state.view, survivors)
        signers = np.flatnonzero(reader.flags(self.graph.committee)).tolist()
        require(len(signers) >= self.graph.quorum, Guard.SIGNERS)
        self._check_keys()
        signatures = reader.several(len(signers), SIGNATURE_BYTES)
        for signer, signature in zip(signers, signatures, strict=True):
            require(self._is_signed(signer, signature, statement), Guard.SIGNATURE)
        stage = self.step.stage
        kinds = {
            True: (self.state.uploaded, self.state.view),
            False: (Step.SHARES, self.context.recovery_label(stage)),
        }
        owners = self._holders_among(self._active)
        peers = [owner for owner in owners if owner != self.me]
        keys, boxes = self._keys(peers, _CHANNEL), reader.several(len(peers), BOX_BYTES)
        shares = {self.me: self.state.own_share}
        for peer, alive, key, box in zip(
            peers, survivors[peers].tolist(), keys, boxes, strict=True
        ):
            dealt, label = kinds[alive]
            shares[peer] = crypto.unseal(key, crypto.nonce(peer, dealt, stage), box, label) or b""
        require(all(shares.values()), Guard.SHARE)
        return [b"".join([shares[owner] for owner in owners])]

    def _deal(self, peers: list[int], stage: int, label: bytes) -> tuple[bytes, bytes, bytes]:
        """Return a new secret, this client's share of it, and a sealed share for each peer."""
        secret, dealt = shamir.deal(len(self.holders), self.graph.threshold)
        shares = dict(zip(self.holders, dealt, strict=True))
        nonce = crypto.nonce(self.me, self.step, stage)
        channels = zip(self._keys(peers, _CHANNEL), peers, strict=True)
        boxes = [crypto.seal(key, nonce, shares[peer], label) for key, peer in channels]
        return secret, shares[self.me], b"".join(boxes)

    def _check_keys(self) -> None:
        """Call it in each step that reads the roster, which may change between two of them."""
        require(self._compare_roster()[1], Guard.KEYS)

    def _compare_roster(self) -> tuple[bool, bool]:
        if self.commons:
            return self.commons.compare(self.context, self.roster)
        return self.context.compare(self.roster)

    def _is_signed(self, client: int, signature: bytes, statement: bytes) -> bool:
        public_key = self.roster.get(self.context.ring[client], b"")
        return crypto.is_signed(public_key, signature, statement)

    def _holders_among(self, flags: np.ndarray) -> list[int]:
        return list(compress(self.holders, flags[self.holders].tolist()))

    def _keys(self, peers: list[int], which: int) -> list[bytes]:
        """Return one of the three keys of each pair."""
        keys, starts = self.state.pair_keys[which * KEY_BYTES :], self._key_starts
        return [keys[starts[peer] : starts[peer] + KEY_BYTES] for peer in peers]

    @cached_property
    def _key_starts(self) -> dict[int, int]:
        present = Reader(self.state.peers).flags(len(self.holders)).tolist()
        return dict(zip(compress(self.holders, present), count(0, 3 * KEY_BYTES), strict=False))

    @cached_property
    def _active(self) -> np.ndarray:
        return Reader(self.state.active).flags(self.graph.clients)


def _as_floats(values: np.ndarray) -> np.ndarray:
    single = np.asarray(values).dtype == np.float32
    return np.ascontiguousarray(values, np.float32 if single else np.float64)
