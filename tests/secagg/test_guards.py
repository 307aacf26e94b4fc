"""Clients refuse a misbehaving server, and would not without their guards."""

import json
import sqlite3
from contextlib import closing, suppress

import pytest

from fedecg.errors import InputError
from fedecg.secagg import client, ledger, turn
from fedecg.secagg.client import Identity
from fedecg.secagg.errors import AggregationError, Guard, Refusal, require
from fedecg.secagg.ledger import FileLedger, MemoryLedger
from fedecg.secagg.wire import Step
from tests.secagg.helpers import Federation, flip
from tests.secagg.misbehaving import (
    MOVES,
    after_a_sum_that_two_did_not_see,
    everyone_but,
    honest_request,
    in_two_groups,
    replays_the_first_request,
)


@pytest.mark.parametrize(("guard", "server"), MOVES)
def test_the_client_refuses_and_changes_nothing(guard, server):
    federation, request = server()
    victim = federation.ring[0]
    before = federation.ledgers[victim].to_bytes()
    with pytest.raises(Refusal) as refusal:
        federation.ask(victim, request)
    assert str(refusal.value) == guard.value
    assert federation.ledgers[victim].to_bytes() == before


@pytest.mark.parametrize(("guard", "server"), MOVES)
def test_without_that_guard_the_client_does_not_refuse(guard, server, monkeypatch):
    federation, request = server()
    skipped = []
    # No limits can be announced that a cohort too small would meet.
    removed = {guard, Guard.LIMITS} if guard is Guard.COHORT else {guard}

    def require_the_rest(condition, which):
        if which in removed and not condition:
            skipped.append(which)
        else:
            require(condition, which)

    for module in (client, turn, ledger):
        monkeypatch.setattr(module, "require", require_the_rest)
    # A client cannot mask with a key that it lacks, so there it crashes instead of answering.
    with suppress(*[KeyError] * (guard is Guard.UNKNOWN_PEER)):
        assert federation.ask(federation.ring[0], request)
    assert guard in skipped


def test_every_guard_has_a_misbehaving_server():
    assert {move.values[0] for move in MOVES} == set(Guard)


def test_a_restarted_client_does_not_release_the_other_share(tmp_path):
    federation = Federation()
    federation.ledgers = {name: FileLedger(tmp_path / name) for name in federation.roster}
    federation.start().until("confirm")
    victim, backup = federation.ring[0], dict(federation.states)
    unmask = honest_request(federation.until("unmask"))
    federation.finish()
    for request in (federation.request(Step.CONFIRM, everyone_but(4)), unmask):
        for state in (backup[victim], b""):
            federation.states[victim] = state
            federation.ledgers[victim] = FileLedger(tmp_path / victim)
            with pytest.raises(Refusal):
                federation.ask(victim, request)


def test_a_ledger_remembers_through_bytes():
    federation, request = replays_the_first_request()
    victim = federation.ring[0]
    federation.ledgers[victim] = MemoryLedger(federation.ledgers[victim].to_bytes())
    with pytest.raises(Refusal, match="started before"):
        federation.ask(victim, request)


def test_a_damaged_ledger_stops_the_client_and_is_kept(tmp_path):
    federation = Federation().start()
    (path := tmp_path / "ledger").write_bytes(b"not a database" * 20)
    federation.ledgers[federation.ring[0]] = FileLedger(path)
    with pytest.raises(InputError, match="record of answered requests"):
        federation.ask(federation.ring[0], honest_request(federation))
    assert path.read_bytes() == b"not a database" * 20


def test_a_ledger_from_the_first_version_of_the_protocol_still_holds(tmp_path):
    entry = {"round": 3, "attempt": 7, "exchange": "ab", "line_up": "cd", "step": 9}
    with closing(sqlite3.connect(tmp_path / "ledger")) as file, file:
        file.execute("CREATE TABLE entries_v1 (key PRIMARY KEY, entry)")
        row = ['["run", "ann-v1"]', json.dumps(entry | {"sums": ["ef", ""]})]
        file.execute("INSERT INTO entries_v1 VALUES (?, ?)", row)
    federation = Federation().start()
    federation.ledgers[federation.ring[0]] = FileLedger(tmp_path / "ledger")
    for number, reason in ((2, "started before"), (3, "already summed")):
        with pytest.raises(Refusal, match=reason):
            federation.start(round=number, attempt=8).finish()
    federation.assert_exact(federation.start(round=4).finish())


def test_a_group_is_summed_whole_or_not_at_all_and_may_be_summed_alone():
    federation = in_two_groups()
    first, second = groups = federation.ring[:3], federation.ring[3:]
    with pytest.raises(AggregationError, match="part of a fixed group"):
        federation.run(federation.exchange, federation.updates, {first[0]: 2})
    with pytest.raises(AggregationError, match="part of a fixed group"):
        federation.start(cohort=first[1:] + second, groups=groups)
    for group in groups:
        result = federation.start(attempt=1, cohort=group, groups=groups).finish()
        assert result.included == sorted(group)
        federation.assert_exact(result)


def test_an_impostor_is_left_out():
    federation = Federation().start()
    name = federation.ring[0]
    federation.identities[name] = Identity.generate(name)
    assert not federation.exchange.receive(name, federation.ask(name, honest_request(federation)))
    assert name not in federation.play_step(silent=[name]).finish().included


def test_a_client_given_another_probed_scale_is_never_unmasked():
    federation = Federation(length=1030).start().until("upload")
    deceived = federation.ring[0]
    reply = federation.ask(deceived, flip(honest_request(federation), -1))
    assert federation.exchange.receive(deceived, reply)
    federation.play_step(silent=[deceived]).play_step(silent=[deceived])
    with pytest.raises(Refusal, match="another view"):
        federation.play_step(silent=[deceived])
    federation.exchange.close_step()
    with pytest.raises(AggregationError):
        federation.exchange.result()


@pytest.mark.parametrize("cohort", [slice(None), slice(1, None), slice(2, None)])
def test_a_second_attempt_gives_no_sum_to_subtract_from_the_first(cohort):
    federation, _ = after_a_sum_that_two_did_not_see()
    ring = federation.ring
    exchange = federation.start(attempt=1, cohort=ring[cohort]).exchange
    with pytest.raises(AggregationError, match="already summed"):
        federation.run(exchange, federation.updates, {ring[0]: 0})


def test_the_cohort_may_change_until_a_sum_is_confirmed_and_in_the_next_round():
    federation = Federation().start().until("confirm")
    names = federation.ring
    federation.assert_exact(federation.start(attempt=1, cohort=names[:4]).finish())
    federation.assert_exact(federation.start(round=2, cohort=names).finish())


def test_a_crashed_round_can_be_run_again_at_any_step():
    for step in ("keys", "shares", "upload", "confirm", "unmask"):
        federation = Federation().start().until(step).play_step()
        federation.assert_exact(federation.start(attempt=1).finish())
