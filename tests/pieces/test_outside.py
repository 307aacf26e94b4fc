"""Pieces as a newcomer writes them, from docs/extending.md alone."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

import fedecg
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, logits_of
from fedecg.pieces import Piece
from tests.pieces.models import Small

FOUR_CLASSES = Blueprint(4, "compact", "batch", 1280, 0)


class FedNova(fedecg.Strategy):
    """Wang et al. 2020, under plain SGD."""

    def extra_size(self, layout):
        return 1

    def start(self, client):
        client.steps = max(client.examples // 12, 1)
        return client.weights

    def finish(self, client, change):
        client.extra = [client.steps]
        return change / client.steps

    def step(self, server):
        return server.change * server.extra[0]


class OwnHead(fedecg.Strategy):
    def start(self, client):
        if client.memory is not None:
            client.weights[client.layout.mask("head")] = client.memory
        return client.weights

    def finish(self, client, change):
        head = client.layout.mask("head")
        client.memory = client.trained[head]
        return change * ~head[: len(change)]


class Normed(Small):
    def __init__(self, classes):
        super().__init__(classes)
        self.body.insert(1, nn.BatchNorm1d(8))


class Diary(fedecg.Callback):
    def __init__(self):
        self.weights = []

    def on_round(self, round):
        self.weights += round.weights.values()

    on_start = on_round


def test_fednova_under_masks_takes_the_mean_direction_for_the_mean_steps(simulate):
    class KnownGradient(FedNova):
        def correct(self, client, parameters, gradient):
            return np.full_like(gradient, client.steps)

    run = simulate(
        strategy=KnownGradient,
        partition=lambda windows, clients, rng: np.resize([0, 1, 1, 2, 2, 2], len(windows)),
        optimiser=lambda parameters: torch.optim.SGD(parameters, lr=0.01),
        loss=lambda logits, labels: nn.functional.cross_entropy(logits, labels),
        schedule="constant",
        rounds=1,
        callbacks=[diary := Diary()],
    )
    assert run.settings.masked
    # 12, 24 and 36 windows take 1, 2 and 3 steps, whose weighted mean is 14/6, as is that of the
    # gradients. FedAvg would move by 0.01 * (1 + 8 + 27) / 6 = 0.06.
    before, after = diary.weights
    for key in before:
        np.testing.assert_allclose(before[key] - after[key], 0.01 * (14 / 6) ** 2, atol=1e-4)


def test_each_clients_own_head_learns_the_one_class_that_it_sees(simulate):
    scores = {}

    def score(round):
        for personal in (True, False):
            found = [round.score_client(name, personal=personal) for name in round.clients]
            scores[personal] = [each["accuracy"] for each in found]
        with pytest.raises(fedecg.InputError, match="nobody"):
            round.score_client("nobody")

    simulate(
        models=[Normed],
        strategy=OwnHead,
        partition=lambda windows, clients, rng: windows.labels,
        loss="cross-entropy",
        learning_rate=0.1,
        local_steps=6,
        callbacks=[diary := Diary(), score],
    )
    first, *_, last = diary.weights
    assert (first["head.weight"] == last["head.weight"]).all()
    assert (first["body.0.weight"] != last["body.0.weight"]).any()
    assert scores[True] == [1, 1, 1, 1]
    assert np.mean(scores[False]) < 1


def test_a_client_gets_the_object_that_it_was_given_among_those_of_one_name():
    one, other = Small(4), Small(4)
    settings = fedecg.Settings(models=[one, other], client_models={"0": [other]})
    assert [name.target for name in settings.members_of(0)] == [other]


def test_the_number_of_classes_goes_to_the_parameter_that_names_it():
    def make(width=16, num_classes=4):
        return nn.Sequential(nn.Flatten(), nn.Linear(1280, width), nn.Linear(width, num_classes))

    assert build_network(Piece.of(make), FOUR_CLASSES)[2].weight.shape == (4, 16)


def test_threads_do_not_mix_up_the_batches_of_a_module_that_keeps_one_on_itself():
    class Keeping(nn.Module):
        def forward(self, batch):
            self.kept = batch
            time.sleep(0.01)
            return self.kept

    network, batches = Keeping(), [torch.full((1, 4), float(n)) for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda b: logits_of("mine:Keeping", network, b, 4), batches))
    assert torch.equal(torch.cat(found), torch.cat(batches))
