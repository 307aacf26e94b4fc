"""A site's safety rests on its own pins alone: the whole attack, with the guard and without."""

import os
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest

from fedecg.federation import client_app
from fedecg.federation.assignment import tabulate
from fedecg.secagg import AggregationError, client, crypto, encoding, shamir
from fedecg.secagg.context import escrow_key, mask_key
from fedecg.secagg.errors import Guard
from fedecg.secagg.graph import Policy
from fedecg.secagg.local import LocalCohort
from fedecg.secagg.state import State
from fedecg.secagg.wire import Reader, Step
from tests.deployment.liar import MEMBER, VICTIM, remove


class World:
    """One unpinned peer and the victim, among puppets that go by the other peers' names."""

    def __init__(self, liar, peer, open_exchange):
        self.peer, self.puppets = peer, LocalCohort(liar.keys, Policy())
        self.puppets.roster |= {name: liar.keys[name] for name in (VICTIM, peer)}
        assert not liar.introduce(peer, self.puppets.roster).refusal
        self.exchange = open_exchange(roster=self.puppets.roster)
        self.names = [name for name in liar.keys if name not in (VICTIM, peer)]

    def play_puppets(self):
        context = self.exchange.context
        nothing = client.Update(np.zeros(context.length), 1, context.digest)
        for name, request in self.exchange.requests().items():
            if name in self.names:
                self.exchange.receive(name, self.puppets.answer(name, request, nothing))

    def seed_with_victim(self):
        """The puppets hold enough shares of the peer's recovery key to open its pair seeds."""
        context = self.exchange.context
        peer, label = context.positions[self.peer], context.recovery_label(0)
        escrow, shares = self.exchange._escrows[0][peer], {}
        for name in self.names:
            own, keys = context.positions[name], State.unpack(self.puppets.states[name]).pair_keys
            channel = Reader(keys).several(4, 96)[peer - (peer > own)][64:]
            nonce = crypto.nonce(peer, Step.SHARES)
            shares[own] = crypto.unseal(channel, nonce, escrow.boxes[own], label)
        seeds = crypto.unseal(escrow_key(shamir.recover(shares)), bytes(12), escrow.lock, label)
        seeds = dict(zip(escrow.boxes, Reader(seeds).several(4, 32), strict=True))
        return seeds[context.positions[VICTIM]], peer < context.positions[VICTIM]


def read_the_pinned_victim(liar):
    """Return the victim's weighted update, by showing each of its peers other keys."""
    liar.pin(VICTIM)
    liar.introduce(VICTIM)
    task, secret = liar.assign(), os.urandom(32)

    def open_exchange(**changes):
        with mock.patch("os.urandom", return_value=secret):
            return liar.open(task, attempt=1, policy=Policy(exclusive=True), **changes)

    true = open_exchange()
    worlds = [World(liar, name, open_exchange) for name in liar.keys if name != VICTIM]
    for world in worlds:
        world.exchange.context = true.context
        world.exchange._open(Step.KEYS, range(5))
    exchanges, sent = [true, *(world.exchange for world in worlds)], {}
    for step in ("keys", "shares", "upload", "confirm"):
        reply = liar.send(VICTIM, liar.request(true, VICTIM, task))
        sent[step] = reply
        for exchange in exchanges:
            exchange.receive(VICTIM, reply)
        for world in worlds:
            reply = liar.send(world.peer, liar.request(world.exchange, world.peer, task))
            if reply is None:
                return None
            world.exchange.receive(world.peer, reply)
            true.receive(world.peer, reply)
            world.play_puppets()
        for exchange in exchanges:
            exchange.close_step()

    context, shares = true.context, {}
    for world in worlds:
        opened = liar.send(world.peer, liar.request(world.exchange, world.peer, task))
        shares[context.positions[world.peer]] = opened[8 + 32 * context.positions[VICTIM] :][:32]
    seeds = [(shamir.recover(shares), False), *(world.seed_with_victim() for world in worlds)]
    masked = sent["upload"][8 + 32 + 4 * 48 : -16]
    lanes = encoding.Lanes.zeros(context.length, context.scale)
    lanes.header[:], lanes.values[:] = (
        np.frombuffer(masked[:96], "<u8"),
        np.frombuffer(masked[96:], "<u4"),
    )
    masks = [(mask_key(seed, true._sum.view), add) for seed, add in seeds]
    crypto.apply_masks((lanes.header, lanes.values), masks)
    return encoding.decode(lanes, context.scale, context.id)


def test_a_pinned_site_is_safe_among_peers_that_did_not_pin(make_liar):
    liar = make_liar(5)
    assert read_the_pinned_victim(liar) is None
    assert liar.refusals == {"site-2": Guard.KEYS.value}


def test_without_the_keys_in_the_context_its_update_is_read(make_liar, monkeypatch):
    remove(Guard.KEYS, monkeypatch)
    liar = make_liar(5)
    with mock.patch.object(client_app, "respond", wraps=client.respond) as respond:
        total, weight = read_the_pinned_victim(liar)
    own = next(call.args[6] for call in respond.call_args_list if call.args[6])
    assert weight == own.weight
    np.testing.assert_allclose(total / weight, own.values, atol=1e-6)


@pytest.mark.parametrize("guarded", [True, False])
def test_an_unpinned_peer_cannot_be_read_apart_and_subtracted(make_liar, monkeypatch, guarded):
    """Puppets alone can unmask a peer, which then never learns that it was summed."""
    if not guarded:
        remove(Guard.EXPOSED, monkeypatch)
    liar, puppets = make_liar(3), LocalCohort(["x", "y"], Policy())
    liar.pin(VICTIM)
    assert liar.introduce(VICTIM).exclusive
    puppets.roster |= liar.keys
    for name in ("site-2", "site-3"):
        liar.introduce(name, puppets.roster)
    table = tabulate({name: {MEMBER: ""} for name in puppets.roster})
    task = liar.assign(table=table)
    apart = liar.open(task, ["site-2", "x", "y"], roster=puppets.roster)
    while not apart.needs_update:
        apart.receive("site-2", liar.send("site-2", liar.request(apart, "site-2", task)))
        for name in "xy":
            apart.receive(name, puppets.answer(name, apart.requests()[name], None))
        apart.close_step()
    assert liar.send("site-2", liar.request(apart, "site-2", task))

    together = liar.open(task, policy=Policy(exclusive=True))
    with suppress(AggregationError):
        liar.carry(together, task)
    assert liar.refusals == ({"site-2": Guard.EXPOSED.value} if guarded else {})
