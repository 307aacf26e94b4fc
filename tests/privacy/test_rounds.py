"""Private rounds on the real strategy and ClientApp, and servers that try to get round them."""

import numpy as np
import pytest
from flwr.app import Error, Message

from fedecg.federation import strategy as strategy_module
from fedecg.federation.assignment import Assignment
from fedecg.federation.client_app import answer
from fedecg.federation.messages import Request, pack_model, values_of
from fedecg.privacy import mechanism as mechanism_module
from fedecg.privacy.mechanism import RADIUS
from fedecg.progress import show_progress
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.run.rounds import Rounds
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.graph import Policy
from tests.federation.rig import BIAS, CLASSES, CNN, Rig

PRIVATE = {"epsilon": 8, "clip": 0.001, "honest_clients": 3, "rounds": 3}


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(mechanism_module, "discrete_gaussian", lambda _, n: np.zeros(n, int))


def sums_of(rig):
    """Play a round, and return what the server unmasked."""
    sums = {}
    rig.fleet.listener.on_sum = sums.__setitem__
    rig.play(1)
    return sums


def silence(rig, node, step):
    def tamper(message, reply):
        header = values_of(message.content, "header")
        if (message.metadata.dst_node_id, header["step"]) == (node, step):
            return Message(Error(0, "gone"), reply_to=message)
        return reply

    rig.tamper = tamper


def test_a_sum_holds_noised_parameters_and_nothing_else(tmp_path):
    rig = Rig(tmp_path, ("ann-v1",), **PRIVATE)
    before, count = rig.weights["ann-v1"].copy(), rig.layouts["ann-v1"].parameters
    found = sums_of(rig)["ann-v1"]
    assert (len(found.total), found.weight, rig.strategy.report.losses) == (count, 3, {})
    assert found.total.std() == pytest.approx(rig.strategy.mechanism.multiplier * RADIUS, rel=0.02)
    assert count < len(before)
    np.testing.assert_array_equal(rig.weights["ann-v1"][count:], before[count:])
    moved = (rig.weights["ann-v1"] - before)[:count]
    np.testing.assert_allclose(moved, found.total * 0.001 / RADIUS / 3, atol=2e-7)


@pytest.mark.parametrize(("unit", "kept"), [("client", 30), ("patient", 20)])
def test_one_unit_moves_the_sum_of_all_members_by_one_radius(tmp_path, no_noise, unit, kept):
    totals = []
    for without in (False, True):
        rig = Rig(tmp_path, (BIAS, CNN), **PRIVATE, privacy_unit=unit)
        if without:
            rig.signals[2] = rig.signals[2][:kept] * (np.nan if unit == "client" else 1)
        sums = sums_of(rig)
        assert [len(found.included) for found in sums.values()] == [3, 3]
        totals.append(np.concatenate([found.total for found in sums.values()]))
    assert 0.95 * RADIUS < np.linalg.norm(totals[0] - totals[1]) <= RADIUS


def test_clients_unmask_no_sum_with_too_little_noise(tmp_path):
    rig = Rig(tmp_path, **PRIVATE | {"clients": 5, "honest_clients": 5})
    rig.fleet.policy = Policy()  # a server content with three
    silence(rig, node=4, step=2)
    report = rig.play(1)
    assert not report.included
    assert all("looser than this client's own" in why for why in report.refusals.values())
    assert len(report.refusals) == 5


def test_a_site_that_would_unmask_such_a_sum_sends_no_update(tmp_path):
    rig = Rig(tmp_path, **PRIVATE | {"clients": 4, "honest_clients": 4})
    rig.sites[0].policy = Policy()
    assert "shared among more clients" in rig.play(1).refusals["site-0"]


def test_clients_refuse_a_scale_that_would_round_their_noise(tmp_path, monkeypatch):
    monkeypatch.setattr(strategy_module, "fixed_scale", lambda _: fixed_scale(20))
    report = Rig(tmp_path, **PRIVATE).play(1)
    assert not report.included
    assert "the scale is not the one" in report.refusals["site-0"]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [({"masked": False}, "masked updates only"), ({"masked": True, "scoring": True}, "no scores")],
)
def test_clients_send_no_plain_update_and_no_score(tmp_path, asked, cause):
    rig = Rig(tmp_path, **PRIVATE)
    rig.sites[0].allows_plain = True
    task = Assignment(recipe=rig.settings.recipe(), classes=CLASSES, round=1, **asked)
    request = Request(1, 0, {BIAS: b""}, task, {BIAS: pack_model(np.zeros(3), np.zeros(0))})
    assert cause in answer(request, rig.sites[0], {}).refusals[BIAS]


def test_a_crash_gives_no_budget_back(tmp_path):
    path, spent = RunFolder(tmp_path).checkpoint, []

    def run(rig, state):
        rig.sites[0].spend = lambda: spent.append(Checkpoint.load(path).releases)
        with show_progress(quiet=True) as progress:
            Rounds(rig.settings, rig.layouts, state, progress, RunFolder(tmp_path)).play(rig.fleet)

    def crash(message, reply):
        header = values_of(message.content, "header")
        if header["round"] == 2 and header["step"] == 4:
            raise KeyboardInterrupt
        return reply

    rig = Rig(tmp_path, **PRIVATE)
    rig.tamper = crash
    with pytest.raises(KeyboardInterrupt):
        run(rig, Checkpoint("", rig.weights))
    run(Rig(tmp_path, **PRIVATE), state := Checkpoint.load(path))
    assert spent == [1, 2, 3]
    assert [line["round"] for line in state.lines] == [1, 2]
    assert 7.99 < state.lines[-1]["epsilon"] <= 8
