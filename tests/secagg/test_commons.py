"""The short cuts give the bytes that the protocol specifies."""

from unittest import mock

import numpy as np
import pytest

from fedecg.federation.site import Site
from fedecg.secagg import crypto
from fedecg.secagg.client import respond
from fedecg.secagg.commons import Commons
from fedecg.secagg.errors import Guard, Refusal
from fedecg.secagg.ledger import MemoryLedger
from fedecg.secagg.state import State
from tests.secagg.helpers import Federation


@pytest.mark.parametrize("length", [5, 8192, 8193, 100_001])
def test_a_mask_of_any_length_is_the_one_counter_stream(length):
    keys = [bytes([byte]) * 32 for byte in (1, 2)]
    arrays = [np.zeros(12, "<u8"), np.zeros(2 * length, "<u2"), np.zeros(length, "<u4")]
    crypto.apply_masks(arrays, [(keys[0], True), (keys[1], False)])
    added, taken = map(crypto.key_stream, keys)
    for array in arrays:
        own = (np.frombuffer(s.update(bytes(array.nbytes)), array.dtype) for s in (added, taken))
        assert np.array_equal(array, np.subtract(*own))


@pytest.mark.parametrize("length", [8, 1030])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused_at_the_first_upload(length, value):
    federation = Federation(length=length).start().play_step().play_step()
    name, request = next(iter(federation.exchange.requests().items()))
    federation.updates[name].values[-1] = value
    with pytest.raises(Refusal, match=Guard.FINITE.value):
        federation.ask(name, request)


def test_a_pair_agrees_once_on_the_keys_that_each_would_find_alone():
    federation = Federation(clients=6).start().play_step()
    requests, commons, keys = federation.exchange.requests(), Commons(), {}
    for shared, agreements in ((None, 30), (commons, 15)):
        with mock.patch.object(crypto, "agree", wraps=crypto.agree) as agree:
            for name, request in requests.items():
                party = federation.identities[name], federation.roster, federation.policy
                ledger = MemoryLedger(federation.ledgers[name].to_bytes())
                state = respond(request, federation.states[name], *party, ledger, commons=shared)[1]
                found = State.unpack(state).pair_keys
                assert keys.setdefault(name, found) == found
        assert agree.call_count == agreements


def test_a_client_with_another_roster_does_not_take_its_peers_verdict():
    federation = Federation()
    federation.commons = Commons()
    first, second = federation.start().ring[:2]
    federation.ask(first, federation.exchange.requests()[first])
    federation.roster = federation.roster | {first: bytes(32)}
    with pytest.raises(Refusal, match=Guard.KEYS.value):
        federation.ask(second, federation.exchange.requests()[second])


def test_states_in_one_known_exchange_do_not_grow_with_the_cohort():
    sizes = []
    for clients in (9, 16):
        federation = Federation(clients)
        federation.commons = Commons()
        names = list(federation.start().roster)
        found = federation.run(federation.exchange, federation.updates, {names[0]: 1})
        federation.assert_exact(found)
        sizes.append(len(federation.states[names[0]]))
    assert sizes[0] == sizes[1]


def test_a_real_site_shares_nothing():
    assert Site.commons is None
