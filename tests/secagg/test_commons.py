"""Clients that share their work answer as each would alone."""

from unittest import mock

import pytest

from fedecg.federation.site import Site
from fedecg.secagg import crypto
from fedecg.secagg.client import respond
from fedecg.secagg.commons import Commons
from fedecg.secagg.errors import Guard, Refusal
from fedecg.secagg.ledger import MemoryLedger
from fedecg.secagg.state import State
from tests.secagg.helpers import Federation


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
