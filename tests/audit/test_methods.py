"""Each method finds what is there, and nothing where there is nothing."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fedecg.audit import canaries, inversion, membership, sums
from fedecg.audit.estimates import correlations
from fedecg.audit.judge import single_windows
from fedecg.audit.probe import DENSE
from fedecg.audit.study import ONE_STEP
from fedecg.audit.trial import Outset, as_clients, play
from fedecg.data.windows import Windows
from fedecg.models.views import VIEWS
from fedecg.privacy import mechanism
from fedecg.secagg import crypto
from fedecg.signal.scalogram import normalise
from tests.simulation.commands import CNN


def one_step(study, mode, member):
    settings = study.side(mode, models=[member], **ONE_STEP)
    model, clients = Outset(settings), as_clients(single_windows(study, 3), (member,))
    return settings, model, clients, play(settings, model, clients)


def test_with_masks_of_zero_the_recorded_upload_is_the_update(tiny, monkeypatch):
    monkeypatch.setattr(crypto, "apply_masks", lambda *_: None)
    *_, trial = one_step(tiny, "masked", DENSE)
    sent = trial.sites["client-1"].sent[1][DENSE]
    np.testing.assert_allclose(trial.views[1].uploads[DENSE]["client-1"], sent, atol=1e-6)


def test_the_attack_s_scalogram_is_the_members(tiny):
    signals = tiny.training.signals[:2]
    ours = inversion.as_view(torch.from_numpy(normalise(signals)), "scalogram")
    np.testing.assert_allclose(ours, VIEWS["scalogram"].make(signals), atol=1e-3)


def test_gradient_matching_recovers_a_trace_from_a_convolutional_member(tiny):
    _, model, clients, trial = one_step(tiny, "plain", "ann-v1")
    view = trial.views[1]
    update = view.by_layer("ann-v1", view.uploads["ann-v1"]["client-0"])
    network = model.ensemble.holding(view.models).networks["ann-v1"]
    matcher = inversion.Matcher(network, frozen_statistics=False, decoder_steps=800)
    guess = matcher.match(update, 1, 150)
    own, other = (correlations(guess, client.windows.signals).item() for client in clients[:2])
    assert own > 0.9
    assert other < 0.3


def test_gradient_matching_runs_through_an_lstm(tiny):
    """It only runs: on this member the true trace fits the update no better than another's."""
    member = "mobilenetv2-bilstm"
    _, model, _, trial = one_step(tiny, "plain", member)
    update = trial.views[1].by_layer(member, trial.views[1].uploads[member]["client-0"])
    network = model.ensemble.holding(model.start).networks[member]
    matcher = inversion.Matcher(network, frozen_statistics=False, decoder_steps=1)
    for count in (1, 2):
        first, later = (matcher.match(update, count, steps) for steps in (0, 2))
        assert later.shape == (count, 1280)
        assert 0 < np.abs(later - first).max() < 1


@pytest.mark.parametrize("member", ["ann-v2", CNN])
def test_gradient_matching_on_other_members_has_its_goal_at_the_true_trace(
    tiny, monkeypatch, member
):
    _, model, clients, trial = one_step(tiny, "plain", member)
    update = trial.views[1].by_layer(member, trial.views[1].uploads[member]["client-0"])
    network = model.ensemble.holding(model.start).networks[member]
    matcher = inversion.Matcher(network, frozen_statistics=False, decoder_steps=1)
    search, losses = inversion._search, []

    def watched(loss_of, *arguments, **options):
        losses.append(loss_of)
        return search(loss_of, *arguments, **options)

    def loss(traces):
        with inversion._twice_differentiable():
            return losses[0](torch.from_numpy(traces)).item()

    monkeypatch.setattr(inversion, "_search", watched)
    for count in (1, 2):
        assert matcher.match(update, count, 2).shape == (count, 1280)
    own, *others = (loss(normalise(client.windows.signals)) for client in clients)
    assert own < 0.01 * min(others)


def test_trusting_clients_mask_with_few_and_train_the_same_model(tiny, monkeypatch):
    monkeypatch.setattr(mechanism, "discrete_gaussian", lambda sigma, count: np.full(count, 40))
    settings = tiny.side("dp", models=[DENSE], clients=12, **ONE_STEP)
    model, clients = Outset(settings), as_clients(single_windows(tiny, 12), (DENSE,))
    usual, trusting = (play(settings, model, clients, trusting=flag) for flag in (False, True))
    np.testing.assert_array_equal(usual.state.weights[DENSE], trusting.state.weights[DENSE])
    assert trusting.state.lines[0]["bytes"] < usual.state.lines[0]["bytes"]


def test_rounds_single_clients_out_unless_groups_are_fixed(tiny, monkeypatch):
    monkeypatch.setattr(sums, "MODES", ["plain"])
    free, grouped = sums.compare_rounds(tiny)["rows"]
    assert (free["isolated"], grouped["isolated"]) == (12, 0)
    assert free["update"]["value"] > 0.9
    assert grouped["update"]["value"] < 0.7


def test_membership_gives_no_credit_for_telling_classes_apart():
    rng = np.random.default_rng(0)
    trained = np.arange(2000) < 1000
    labels = (rng.random(2000) < np.where(trained, 0.8, 0.2)).astype(int)
    patients = rng.integers(50, size=2000).astype(str)
    windows = Windows(np.zeros((2000, 1)), labels, patients, patients, np.zeros(2000))
    scores = 5 * labels + rng.normal(size=2000)
    nothing = membership.of_windows(windows, scores, trained)
    assert nothing["auc"]["interval"][0] < 0.5 < nothing["auc"]["interval"][1]
    assert nothing["tpr_at_1pct"]["chance"] == pytest.approx(0.012, abs=0.006)
    leak = membership.of_windows(windows, scores + trained, trained)
    assert leak["auc"]["value"] == pytest.approx(0.76, abs=0.04)  # Φ(1 / √2)
    assert membership.of_windows(windows, scores, labels == 1) is None


def test_canaries_stay_under_epsilon_and_expose_too_little_noise(tiny, monkeypatch):
    study = replace(tiny, effort=replace(tiny.effort, canary_runs=2))
    settings = study.side("dp", models=canaries._MEMBERS, epsilon=2.0, clip=1.0)
    assert canaries._measure(study, settings)["lower_bound"] < 2
    real = mechanism.discrete_gaussian
    monkeypatch.setattr(mechanism, "discrete_gaussian", lambda sigma, n: real(sigma // 6, n))
    assert canaries._measure(study, settings)["lower_bound"] > 2


def test_canaries_without_noise_are_all_found(tiny):
    rows = canaries.bound_epsilon(tiny)["rows"]
    assert [row["lower_bound"] == row["ceiling"] for row in rows] == [True, True, False, False]


def test_the_gaussian_bound_is_close_below_the_truth():
    rng = np.random.default_rng(0)
    present = rng.random(50_000) < 0.5
    found = canaries.lower_bounds(rng.normal(size=50_000) + present, present, 1e-5)
    assert 1.5 < found["lower_bound"] < 3.9 < found["if_gaussian"] < 4.377  # ε of N(0, 1), N(1, 1)
