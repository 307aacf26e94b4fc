"""Under masks, Flower's strategies give what they give without."""

import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as stock

from fedecg import InputError
from fedecg.flower import Masked, masking_mod, run_locally
from tests.flower.app import UPLOAD, initial, make_client, measure, train
from tests.flower.helpers import PLAIN, arrays_of, assert_same_result, federate, serve

KINDS = [stock.FedAvg, stock.FedAdam, stock.FedYogi, stock.FedAdagrad, stock.FedProx, stock.FedAvgM]


@pytest.mark.parametrize("width", [5, 400])
@pytest.mark.parametrize("kind", KINDS)
def test_stock_strategies_give_the_unmasked_result(kind, width):
    masked = federate(Masked(kind()), rounds=3, arrays=initial(width))
    assert_same_result(masked, federate(kind(), PLAIN, rounds=3, arrays=initial(width)))


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize(("width", "upload"), [(5, UPLOAD), (400, UPLOAD + 3)])
def test_a_node_counts_if_it_drops_out_after_its_upload_and_not_before(kind, width, upload):
    def run(strategy, **options):
        return federate(strategy, arrays=initial(width), **options)

    for message in range(1, upload + 3):
        masked = run(Masked(kind(fraction_evaluate=0)), nodes=[{}, {}, {}, {"fails-at": message}])
        counted = 4 if message > upload else 3
        assert_same_result(masked, run(kind(fraction_evaluate=0), client=PLAIN, nodes=counted))


def test_too_few_survivors_cost_the_round_and_not_the_run(caplog):
    result = federate(Masked(stock.FedAvg()), nodes=[{}, {}, {"fails-at": UPLOAD}], rounds=2)
    assert not result.arrays
    assert "too many clients dropped out" in caplog.text


@pytest.mark.parametrize("width", [5, 400])
def test_values_that_jump_in_size_stay_accurate_beside_small_ones(width):
    def jumping(message, context):
        reply = train(message, context)
        reply.content["metrics"]["bytes"] = [1.0, 1e7, 0.01][
            message.content["config"]["server-round"] - 1
        ]
        return reply

    def run(strategy, *mods):
        return federate(
            strategy, make_client(*mods, train=jumping), rounds=3, arrays=initial(width)
        )

    assert_same_result(run(Masked(stock.FedAvg()), masking_mod), run(stock.FedAvg()))


def test_a_large_model_travels_in_chunks_and_frozen_arrays_come_back_exactly():
    frozen = {
        "mask": np.triu(np.full((3, 3), -np.inf), 1),
        "table": np.random.default_rng(0).random(9),
    }

    def shifting(message, context):
        reply, arrays = measure(message, context), message.content["arrays"]
        arrays["bias"] = Array(arrays["bias"].numpy() + 1)
        reply.content["arrays"] = arrays
        return reply

    start = frozen | {"bias": np.zeros(1_100_000, np.float32)}
    start = ArrayRecord({name: Array(values) for name, values in start.items()})
    client = make_client(masking_mod, train=shifting)
    found = arrays_of(federate(Masked(stock.FedAvg(fraction_evaluate=0)), client, 3, arrays=start))
    np.testing.assert_allclose(found["bias"], 1, rtol=1e-6)
    np.testing.assert_array_equal(found["mask"], frozen["mask"])
    np.testing.assert_allclose(found["table"], frozen["table"], rtol=1e-15)


def test_other_mods_and_wrappers_work_inside():
    def clipped():
        inner = stock.FedAvg(fraction_evaluate=0)
        return stock.DifferentialPrivacyClientSideFixedClipping(inner, 1e-9, 0.5, 4)

    def on_a_copy(message, context):
        return train(deepcopy(message), context)

    def run(strategy, *mods):
        client = make_client(*mods, fixedclipping_mod, train=on_a_copy)
        return federate(strategy, client, arrays=ArrayRecord({"bias": Array(np.ones(4))}))

    assert_same_result(run(Masked(clipped()), masking_mod), run(clipped()))


def test_a_strategy_may_weigh_by_its_own_key_and_be_started_twice():
    def strategy():
        return stock.FedAvg(weighted_by_key="loss")

    def twice(strategy):
        return lambda grid: strategy.start(grid, strategy.start(grid, arrays(), 2).arrays, 1)

    def arrays():
        return ArrayRecord({"bias": Array(np.full(4, 9.0))})

    assert_same_result(serve(twice(Masked(strategy()))), serve(twice(strategy()), PLAIN))


def test_the_example_finds_its_line_and_imports_nothing_of_torch_or_ecg():
    path = Path(__file__).parents[2] / "examples/mask_any_model.py"
    code = f"import runpy, sys; runpy.run_path({str(path)!r}, None, '__main__')"
    code += "; print(*sys.modules)"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "Slopes: [ 2.  -1.   0.5]" in said
    assert not {"torch", "scipy", "ray", "fedecg.data", "fedecg.signal"} & set(said.split())


def test_the_runner_gives_configs_and_keeps_state_and_replies():
    client, server, found = ClientApp(), ServerApp(), []

    @client.query()
    def count(message, context):
        own = context.state.config_records.setdefault("own", ConfigRecord({"calls": 0}))
        own["calls"] += 1
        told = ConfigRecord({**own, **context.node_config, **context.run_config})
        return Message(RecordDict({"told": told}), reply_to=message)

    @server.main()
    def main(grid, context):
        node = max(grid.get_node_ids())
        early = grid.push_messages([Message(RecordDict(), node, "query")])
        found.extend(grid.send_and_receive([Message(RecordDict(), node, "query")]))
        found.extend(grid.pull_messages(early))
        found.extend(grid.send_and_receive([Message(RecordDict(), node, "train")]))

    run_locally(server, client, [{}, {"shop": "north"}], run_config={"rate": 0.1})
    told = {"partition-id": 1, "num-partitions": 2, "shop": "north", "rate": 0.1}
    assert [dict(reply.content["told"]) for reply in found[:2]] == [
        told | {"calls": n} for n in (2, 1)
    ]
    assert "No train function" in found[2].error.reason
    with pytest.raises(InputError, match="from 1 up"):
        run_locally(server, client, 0)
