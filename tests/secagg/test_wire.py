"""Seeded fuzzing of every parser, and the limits on sizes."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from fedecg.secagg.client import describe, needs_update, respond
from fedecg.secagg.context import MAX_CONTEXT_BYTES
from fedecg.secagg.crypto import digest
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger
from fedecg.secagg.wire import Step, prefix
from tests.secagg.helpers import Federation, flip


def mutants(message, rng, count):
    yield from (b"", message[:8], message[:-1], message + b"\0")
    for _ in range(count):
        at, size = rng.integers(min(len(message), rng.choice([64, 200, 10**6]))), rng.integers(1, 9)
        yield flip(message, at, rng.integers(8))
        yield message[:at]
        yield message[:at] + rng.bytes(size) + message[at:]
        yield message[:at] + b"\xff" * size + message[at + size :]


def every_step(sparse):
    """Yield a federation at each of the nine steps, and a client that is asked."""
    federation = Federation(8 if sparse else 5, 1030, Policy(corrupt=0))
    federation.start(neighbours=4 if sparse else None)
    for step in Step:
        assert federation.exchange.step == step.name.lower()
        yield federation, federation.ring[0]
        federation.play_step(silent=federation.ring[-1:] if step is Step.UPLOAD else ())
    federation.assert_exact(federation.exchange.result())


@pytest.mark.parametrize("sparse", [False, True])
def test_a_client_answers_or_refuses_a_mangled_request_but_never_crashes(sparse):
    rng = np.random.default_rng(sparse)
    for federation, name in every_step(sparse):
        party = (federation.identities[name], federation.roster, federation.policy)
        refused = 0
        for request in mutants(federation.exchange.requests()[name], rng, 60):
            ledger = MemoryLedger(federation.ledgers[name].to_bytes())
            assert needs_update(request) in (True, False)
            try:
                respond(request, federation.states[name], *party, ledger, federation.updates[name])
            except Refusal:
                refused += 1
        assert refused > 200


@pytest.mark.parametrize("sparse", [False, True])
def test_the_server_ignores_every_mangled_reply(sparse):
    rng = np.random.default_rng(sparse)
    for federation, name in every_step(sparse):
        state, ledger = federation.states[name], federation.ledgers[name].to_bytes()
        reply = federation.ask(name, federation.exchange.requests()[name])
        bad = [mutant for mutant in mutants(reply, rng, 60) if mutant != reply]
        if state:  # a good tag on a body of the wrong size reaches the parser behind the tag
            sizes = {*rng.integers(24, 2 * len(reply), 40), len(reply) + 1} - {len(reply)}
            bad += [federation.reseal(name, (reply * 2)[:size], state) for size in sizes]
        assert not any(federation.exchange.receive(name, mutant) for mutant in [*bad, None, "text"])
        assert not federation.exchange.receive("stranger", reply)
        federation.states[name], federation.ledgers[name] = state, MemoryLedger(ledger)


def test_a_mangled_announcement_is_parsed_or_refused():
    federation, rng, refused = Federation().start(), np.random.default_rng(0), 0
    name = federation.ring[0]
    for packed in mutants(federation.context.packed, rng, 300):
        federation.ledgers[name] = MemoryLedger()
        identifier = digest("context", packed)
        try:
            assert len(federation.ask(name, prefix(Step.KEYS) + identifier + packed)) == 104
        except Refusal:
            refused += 1
    assert 600 < refused < 1200


def test_claimed_sizes_are_refused_before_any_memory_is_spent():
    federation = Federation().start()
    graph = federation.context.graph
    requests = [
        federation.announcement(length=2**32 - 1),
        federation.announcement(length=10**8),
        federation.announcement(graph=replace(graph, clients=2**32 - 1)),
        federation.announcement(graph=replace(graph, clients=2**17, neighbours=2**17 - 1)),
        federation.announcement(graph=replace(graph, clients=2**17)),
        federation.announcement(cohort=(federation.ring[0],) * 5),
    ]
    tracemalloc.start()
    for request in requests:
        with pytest.raises(Refusal):
            describe(request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    with pytest.raises(Refusal, match="too long"):
        describe(federation.announcement() + bytes(MAX_CONTEXT_BYTES))


@pytest.mark.parametrize(("version", "behind"), [(1, "sender"), (3, "receiver")])
def test_another_version_is_told_who_must_upgrade(version, behind):
    request = Federation().start().announcement()
    with pytest.raises(Refusal, match=f"version {version} of .* its {behind} must upgrade"):
        describe(request[:6] + bytes([version]) + request[7:])


def test_a_key_of_low_order_is_refused():
    federation = Federation().start()
    with pytest.raises(Refusal, match="low order"):
        federation.ask(federation.ring[0], federation.announcement(server_key=bytes(32)))


def test_a_request_tells_what_it_needs_and_where_it_belongs():
    for federation, name in every_step(sparse=False):
        request = federation.exchange.requests()[name]
        due = federation.exchange.step == "probe"
        assert needs_update(request) == federation.exchange.needs_update == due
        assert describe(request, federation.states[name]).member == "ann-v1"
