"""The masking client of the phone in place of Python's, against honest and lying servers."""

from dataclasses import asdict

import numpy as np
import pytest

from fedecg.secagg import local
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.errors import Refusal, ScaleError
from fedecg.secagg.graph import Policy
from tests.phone.tools import built_tests, node
from tests.secagg.helpers import Federation
from tests.secagg.misbehaving import MOVES

pytestmark = pytest.mark.phone


@pytest.fixture(autouse=True)
def phones_answer(peer, monkeypatch):
    def respond(request, state, identity, roster, policy, ledger, update, *_):
        who = {"name": identity.name, "identity": identity.private_key, "roster": roster}
        who["policy"] = asdict(policy)
        reply, state = peer("respond", who, request, state or 0, update and asdict(update))
        return bytes.fromhex(reply), state

    monkeypatch.setattr(local, "respond", respond)


def test_the_protocols_vectors():
    assert "# pass 6" in node("--test-reporter=tap", built_tests() / "vectors.test.js")


@pytest.mark.parametrize(("guard", "server"), MOVES)
def test_the_phone_refuses_and_changes_nothing(peer, guard, server):
    federation, request = server()
    victim = federation.ring[0]
    before = peer("ledger", federation.identities[victim].private_key)
    with pytest.raises(Refusal) as refusal:
        federation.ask(victim, request)
    assert str(refusal.value) == guard.value
    assert peer("ledger", federation.identities[victim].private_key) == before


@pytest.mark.parametrize("answered", range(8))
def test_a_probed_sum_is_exact_whenever_a_phone_drops_out(answered):
    federation = Federation(4, 1100).start()
    dropouts = {federation.ring[1]: answered}
    federation.assert_exact(federation.run(federation.exchange, federation.updates, dropouts))


@pytest.mark.parametrize(("size", "weight"), [(1e-6, 1), (1e3, 10**6), (1, 2.625)])
@pytest.mark.parametrize("length", [5, 1100])
def test_any_magnitude_and_weight(size, weight, length):
    federation = Federation(3, length)
    federation.rescale(size, weight)
    federation.assert_exact(federation.start().finish())


def test_a_sparse_ring_survives_one_cut():
    federation = Federation(10, policy=Policy(corrupt=0)).start(neighbours=6)
    dropouts = dict.fromkeys(federation.ring[7:], 0)
    federation.assert_exact(federation.run(federation.exchange, federation.updates, dropouts))


def test_a_phone_that_does_not_fit_the_scale_sends_noise_and_an_alarm():
    federation = Federation(3, 300).start(scale=fixed_scale(-20))
    federation.updates[federation.ring[0]].values[:] = np.full(300, 1e9)
    with pytest.raises(ScaleError, match="too large"):
        federation.finish()
