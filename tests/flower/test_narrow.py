"""`Masked` with 16-bit lanes."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as stock

from fedecg import InputError
from fedecg.federation.masking import mod
from fedecg.federation.masking.letters import step_in
from fedecg.flower import Masked, masking_mod
from tests.flower.app import make_client
from tests.flower.helpers import arrays_of, federate

SHAPES = {"variance": (20,), "weight": (300, 300)}


def step_of(node, name):
    return np.random.default_rng(node).normal(size=SHAPES[name])


def run(rounds, lose=lambda node, number: False, residuals=True):
    """Return how far each array ends from where exact sums would put it, and the uploads' sizes."""
    sizes, expected = [], {name: np.zeros(shape) for name, shape in SHAPES.items()}

    def train(message, context):
        node = context.node_config["partition-id"]
        if lose(node, message.content["config"]["server-round"]):
            raise ConnectionError("unplugged")
        moved = {
            k: Array(a.numpy() + step_of(node, k)) for k, a in message.content["arrays"].items()
        }
        content = {"arrays": ArrayRecord(moved), "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    def measuring(message, context, call_next):
        reply = call_next(message, context)
        sizes.append(0 if reply.has_error() else len(step_in(reply.content) or b""))
        return reply

    start = ArrayRecord({name: Array(values) for name, values in expected.items()})
    strategy = Masked(stock.FedAvg(fraction_evaluate=0), lane_bits=16)
    client = make_client(measuring, masking_mod, train=train)
    nodes = [{"masking-residuals": True} if residuals else {}] * 4
    found = arrays_of(federate(strategy, client, nodes, rounds=rounds, arrays=start))
    for number in range(1, rounds + 1):
        if len(nodes := [node for node in range(4) if not lose(node, number)]) >= 3:
            for name, values in expected.items():
                values += np.mean([step_of(node, name) for node in nodes], axis=0)
    return {name: abs(found[name] - expected[name]).max() for name in SHAPES}, sizes


@pytest.mark.parametrize("abandoned", [0, 5])
def test_large_arrays_take_half_the_bytes_and_their_rounding_does_not_add_up(abandoned):
    one_round = run(2)[0]["weight"]
    errors, sizes = run(10, lambda node, number: number == abandoned and node < 2)
    assert sum(sizes) < 0.52 * 4 * 90_020 * 4 * (10 - bool(abandoned))
    assert 1e-4 < errors["weight"] < 1.2 * one_round
    assert errors["variance"] < 1e-5


def test_a_node_keeps_no_residual_unless_its_owner_allows_it(monkeypatch):
    kept = []
    monkeypatch.setattr(mod._Node, "_keep_residual", lambda *given: kept.append(given))
    errors, sizes = run(3, residuals=False)
    assert (kept, errors["weight"] < 0.02) == ([], True)
    assert sum(sizes) < 0.52 * 4 * 90_020 * 4 * 3
    run(1)
    assert len(kept) == 4


def test_a_node_that_missed_a_sum_is_in_the_next():
    errors, _ = run(4, lambda node, number: (node, number) == (3, 2))
    assert errors["weight"] < 0.01


def test_other_widths_and_differential_privacy_are_refused():
    with pytest.raises(InputError, match="lane_bits is 8"):
        Masked(stock.FedAvg(), lane_bits=8)
    private = stock.DifferentialPrivacyClientSideFixedClipping(stock.FedAvg(), 1.0, 1.0, 4)
    with pytest.raises(InputError, match="clipping norm"):
        Masked(private, lane_bits=16)
