"""Two clients with losses (w − 2)²/2 and 2(w + 2)²/2 take two steps of 0.25 a round, from 0.

The expected values are worked by hand from each paper's update rule.
"""

import numpy as np
import pytest

from fedecg.config import Settings
from fedecg.models.layout import Layout
from fedecg.strategies.fedavg import NOTHING, ClientRound, ServerRound
from fedecg.strategies.halves import ClientHalf, ServerHalf

CLIENTS = [(1, 2), (2, -2)]  # curvature, optimum


ONE = Layout({"w": np.zeros(1)}, ["w"])


def step(server, settings, change, extra=NOTHING, participation=1):
    return server.step(
        ServerRound(1, "m", settings, ONE, np.zeros(1), change, extra, participation)
    )


def two_rounds(strategy, normalising=(), **keys):
    settings = Settings(strategy=strategy, local_steps=2, **keys)
    layout = Layout({"w": np.zeros(1)}, ["w"], normalising)
    server, weights, memories, path = ServerHalf(settings, layout), np.zeros(1), [None, None], []
    for _ in range(2):
        updates = []
        for number, (curvature, optimum) in enumerate(CLIENTS):
            given = weights, server.share(), NOTHING, 2, memories[number]
            half = ClientHalf(ClientRound("c", 1, "m", settings, layout, 1, *given))
            own = half.start()
            for _ in range(2):
                own = own - 0.25 * half.correct(own, curvature * (own - optimum))
            updates.append(half.finish(own, 0))
            memories[number] = half.client.memory
        change, extra, _, _ = layout.unpack_mean(np.mean(updates, axis=0, dtype=float), weights)
        weights = weights + step(server, settings, change, extra)
        path.append(weights.item())
    return path


@pytest.mark.parametrize(
    ("strategy", "keys", "expected"),
    [
        ("fedavg", {}, [-5 / 16, -225 / 512]),
        ("fedavg", {"server_learning_rate": 2}, [-5 / 8, -65 / 128]),
        ("fedprox", {"proximal_mu": 1}, [-1 / 4, -3 / 8]),
        ("fedavgm", {"server_learning_rate": 1, "server_momentum": 0.5}, [-5 / 16, -305 / 512]),
        ("scaffold", {}, [-5 / 16, -263 / 512]),
        ("fedbn", {"normalising": ["w"]}, [-5 / 16, -65 / 256]),
    ],
)
def test_exact_weights(strategy, keys, expected):
    assert two_rounds(strategy, **keys) == expected


@pytest.mark.parametrize(
    ("strategy", "seconds"),
    [("fedadam", [0.01000099, 0.0099259801]), ("fedyogi", [0.010001, 0.009976])],
)
def test_adaptive_servers(strategy, seconds):
    settings = Settings(strategy=strategy, server_learning_rate=0.1)
    server = ServerHalf(settings, ONE)
    steps = [step(server, settings, np.array([change])).item() for change in (1.0, 0.05)]
    expected = 0.1 * np.array([0.1, 0.095]) / (np.sqrt(seconds) + 0.001)
    np.testing.assert_allclose(steps, expected, rtol=1e-12)


def test_scaffold_scales_its_variate_by_who_took_part():
    server = ServerHalf(Settings(strategy="scaffold"), ONE)
    step(server, Settings(), np.zeros(1), np.array([2.0]), 0.25)
    assert server.share().tolist() == [0.5]


def test_statistics_are_those_of_all_data_together():
    parts = [np.array([1.0, 3.0]), np.array([10.0, 11.0, 15.0, 20.0])]
    clients = [
        {"n.running_var": part.var()[None], "w": np.ones(2), "n.running_mean": part.mean()[None]}
        for part in parts
    ]
    layout, start = Layout(clients[0], ["w"]), np.zeros(4)
    updates = [
        layout.pack_update(np.ones(2), NOTHING, start, layout.flatten(c), 0) for c in clients
    ]
    _, _, statistics, _ = layout.unpack_mean(np.average(updates, axis=0, weights=[2, 4]), start)
    pooled = np.concatenate(parts)
    np.testing.assert_allclose(statistics, [pooled.mean(), pooled.var()])
