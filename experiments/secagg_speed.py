"""CPU time and bytes of one secure round, beside Flower's SecAgg+ on the same updates.

    python experiments/secagg_speed.py [--repeats N]

Both sides run every client and the server in this process, on one thread, with no training and no
model download. Each figure is the best of the repeats. The last row is a call of `secure_mean`: a
first round that also makes the identities, and in which each pair agrees its keys only once.
"""

import argparse
import copy
import logging
import os
import tempfile
import time
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    FLWR_HOME=(flower_home := tempfile.TemporaryDirectory()).name,
    OPENBLAS_NUM_THREADS="1",
)

import numpy as np
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.supercore.task_identity import TaskIdentity

from fedecg.secagg import crypto, secure_mean
from fedecg.secagg.client import Update
from fedecg.secagg.graph import Policy
from fedecg.secagg.local import LocalCohort
from fedecg.secagg.server import Exchange

CASES = [(10, 2_300_000, 9), (50, 250_000, 20)]  # clients, values, neighbours


@dataclass
class Round:
    """What one round cost, and what it gave."""

    cpu_s: float
    bytes_uploaded: int
    mean: np.ndarray


class FlowerGrid:
    """As much of a Grid as Flower's workflow uses."""

    run = SimpleNamespace(run_id=1)

    def __init__(self, app: ClientApp, clients: int) -> None:
        self.app, self.bytes_uploaded = app, 0
        self.contexts = {n: Context(1, n, {}, RecordDict(), {}) for n in range(10, 10 + clients)}

    def get_node_ids(self) -> list[int]:
        return list(self.contexts)

    def send_and_receive(self, messages: list, timeout: float | None = None) -> list:
        replies = [
            self.app(copy.deepcopy(message), self.contexts[message.metadata.dst_node_id])
            for message in messages
        ]
        self.bytes_uploaded += sum(r.count_bytes() for m in replies for r in m.content.values())
        return replies


def flower_round(updates: np.ndarray, weights: np.ndarray, neighbours: int) -> Round:
    """Run one round of SecAgg+."""

    class Client(NumPyClient):
        def __init__(self, index: int) -> None:
            self.index = index

        def fit(self, parameters: list, config: dict) -> tuple:
            return [updates[self.index]], int(weights[self.index]), {}

    def make_client(context: Context) -> object:
        return Client(context.node_id - 10).to_client()

    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    grid = FlowerGrid(ClientApp(make_client, mods=[secaggplus_mod]), len(updates))
    nothing = ndarrays_to_parameters([np.zeros(1, np.float32)])
    strategy = FedAvg(fraction_evaluate=0, initial_parameters=nothing)
    context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(1), strategy)
    shares = neighbours + 1
    secure = SecAggPlusWorkflow(shares, shares // 2 + 1, max_weight=float(weights.max()))
    start = time.process_time()
    DefaultWorkflow(fit_workflow=secure)(grid, context)
    cpu_s = time.process_time() - start
    (mean,) = context.state.array_records[MAIN_PARAMS_RECORD].to_numpy_ndarrays()
    return Round(cpu_s, grid.bytes_uploaded, mean)


def our_rounds(updates: np.ndarray, weights: np.ndarray, neighbours: int) -> dict[str, Round]:
    """Run a first round, which probes for its scale, and two later ones, which carry it."""
    names = [f"client-{index}" for index in range(len(updates))]
    cohort = LocalCohort(names, Policy(corrupt=0))
    held = {
        name: Update(values, int(weight), bytes(32), held=True)
        for name, values, weight in zip(names, updates, weights, strict=True)
    }
    verifiers = {
        "first round": crypto.is_signed,
        "later round": crypto.is_signed,
        "later round, no shared verdicts": crypto.is_signed.__wrapped__,
    }
    rounds, scale = {}, None
    for number, (label, verifier) in enumerate(verifiers.items()):
        with mock.patch.object(crypto, "is_signed", verifier):
            start = time.process_time()
            exchange = Exchange(
                run="benchmark",
                round=number,
                member="member",
                cohort=names,
                roster=cohort.roster,
                length=updates.shape[1],
                digest=bytes(32),
                scale=scale,
                policy=cohort.policy,
                neighbours=neighbours,
            )
            result = cohort.run(exchange, held, {})
            rounds[label] = Round(time.process_time() - start, exchange.bytes_received, result.mean)
        scale = result.next_scale
    start = time.process_time()
    mean = secure_mean(list(updates), weights, neighbours).mean
    uploaded = rounds["first round"].bytes_uploaded  # the messages are of the same sizes
    return rounds | {"secure_mean": Round(time.process_time() - start, uploaded, mean)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    repeats = parser.parse_args().repeats
    logging.getLogger("flwr").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    for clients, length, neighbours in CASES:
        updates = 0.05 * rng.standard_normal((clients, length), np.float32)
        weights = rng.integers(100, 1000, clients)
        plain = np.average(updates, axis=0, weights=weights)
        trials = [
            {"Flower SecAgg+": flower_round(updates, weights, neighbours)}
            | our_rounds(updates, weights, neighbours)
            for _ in range(repeats)
        ]
        best = {side: min((t[side] for t in trials), key=lambda r: r.cpu_s) for side in trials[0]}
        print(f"\n{clients} clients × {length:,} values, {neighbours} neighbours")
        print(f"{'':32}{'CPU s':>8}{'speed-up':>10}{'bytes/float32':>15}{'largest error':>15}")
        for side, cost in best.items():
            print(
                f"{side:32}{cost.cpu_s:8.3f}{best['Flower SecAgg+'].cpu_s / cost.cpu_s:9.1f}×"
                f"{cost.bytes_uploaded / updates.nbytes:15.4f}{abs(cost.mean - plain).max():15.1e}"
            )


if __name__ == "__main__":
    main()
