"""FedAvg with 100 clients, masks on, beside pfl 0.6, which has no masks.

    python -m venv pfl-env && pfl-env/bin/pip install pfl==0.6.0
    python experiments/pfl_speed.py pfl-env/bin/python [--models NAMES] [--rounds N] [--all]

pfl's interpreter must be the same version of Python, as it borrows this one's packages. It gets our
networks, batches, channels-last layout, fused AdamW and allocator settings. Neither side scores.
Our time includes every message, the masks and the mean. The first round is not counted.
"""

import argparse
import json
import os
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np
from turns import Side, end_turn, race, simulate_in_turns

from fedecg.processes import usable_cores
from fedecg.run.defaults import resolve


def join_pfl_processes(rendezvous: str) -> None:
    """Start pfl as `torchrun` would, but meeting through a file, so that no port is public."""
    import torch.distributed

    warnings.filterwarnings("ignore", category=FutureWarning)
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if size > 1:
        os.environ.update(TORCHELASTIC_RUN_ID="benchmark", GLOO_SOCKET_IFNAME="lo")
    join = partial(
        torch.distributed.init_process_group,
        init_method=f"file://{rendezvous}",
        rank=rank,
        world_size=size,
    )
    with mock.patch.object(torch.distributed, "init_process_group", join):
        import pfl.model.pytorch  # noqa: F401 (it joins as it is imported)


def run_pfl(table: dict, allocator: str) -> None:
    import torch
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.aggregate.weighting import WeightByDatapoints
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.callback.base import TrainingProcessCallback
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.data.sampling import get_user_sampler
    from pfl.hyperparam import NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel
    from workload import Batches, blueprint_of, clients_of, loss_of

    from fedecg.models import network

    class Members(torch.nn.ModuleList):
        def loss(self, **batch: torch.Tensor) -> torch.Tensor:
            return sum(loss_of(member, batch) for member in self)

        def metrics(self, **batch: torch.Tensor) -> dict:
            return {}

    class User(Dataset):
        def __init__(self, client: object) -> None:
            super().__init__((client.windows.labels,))
            self.batches = Batches(client, {member.view for member in members}, settings)

        def iter(self, batch_size: int) -> Batches:
            return self.batches

    class Turns(TrainingProcessCallback):
        def after_central_iteration(self, metrics: Metrics, *_: object, **__: object) -> tuple:
            end_turn({"clients": metrics.to_simple_dict()["Train population | number of devices"]})
            return False, Metrics()

    class TrainingOnly(FederatedAveraging):
        def simulate_one_user(self, model: object, user: User, context: object) -> tuple:
            return super().simulate_one_user(model, user, replace(context, do_evaluation=False))

    settings = resolve(table)
    if allocator == "default":
        network._keep_freed_memory = lambda: None
    members = Members(network.build_network(m, blueprint_of(settings)) for m in settings.models)
    clients = clients_of(settings)
    users = FederatedDataset(
        cache(lambda number: User(clients[number])),
        get_user_sampler("minimize_reuse", range(len(clients))),
    )
    TrainingOnly().run(
        NNAlgorithmParams(settings.rounds, settings.rounds, len(clients), None),
        SimulatedBackend(users, None, [WeightByDatapoints()]),
        PyTorchModel(
            members,
            partial(torch.optim.AdamW, weight_decay=settings.weight_decay, fused=True),
            torch.optim.SGD(members.parameters(), lr=1),
        ),
        NNTrainHyperParams(
            local_batch_size=settings.batch_size,
            local_num_epochs=None,
            local_num_steps=settings.local_steps,
            local_learning_rate=settings.learning_rate,
        ),
        callbacks=[Turns()],
        send_metrics_to_platform=False,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment that has pfl")
    parser.add_argument("--all", action="store_true", help="add no masks, and default malloc")
    parser.add_argument("--models", default="ann-v1")
    parser.add_argument("--clients", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--local-steps", type=int, default=10)
    parser.add_argument("--batch-size", type=int, default=32)
    table = vars(parser.parse_args()) | {"partition": "iid", "balance": "none"}
    table |= {"fold": "none"}  # with no test set, neither side scores
    python, everything, cores = table.pop("python"), table.pop("all"), usable_cores()
    if table["rounds"] < 2:
        parser.error("--rounds must be 2 or more, since the first includes starting up")

    with tempfile.TemporaryDirectory() as folder:

        def pfl(allocator: str, processes: int) -> Side:
            meeting = f"{folder}/{allocator}-{processes}"
            arguments = [__file__, "pfl", json.dumps(table), allocator, meeting]
            return Side(arguments, processes, cores // processes, python)

        sides = {
            f"pfl, {cores} processes": pfl("ours", cores),
            "fedecg, secure": Side([__file__, "fedecg", json.dumps(table)]),
            f"pfl, {cores} threads": pfl("ours", 1),
        }
        if everything:
            plain = json.dumps(table | {"aggregation": "plain"})
            sides["fedecg, plain"] = Side([__file__, "fedecg", plain])
            sides[f"pfl, {cores} processes, default allocator"] = pfl("default", cores)
        race(list(sides.values()), table["rounds"])

    seconds = {}
    for label, side in sides.items():
        if any(report["clients"] != table["clients"] for report in side.reports):
            sys.exit(f"{label} left clients out of a round.")
        turns = zip(side.reports, side.seconds, strict=True)
        seconds[label] = np.array([report.get("training_seconds", s) for report, s in turns])[1:]
    print("{clients} clients, {models}, {local_steps} steps each".format(**table))
    print(f"{'':36}{'s a round':>10}{'CPU s':>8}{'time / fedecg, secure':>24}")
    for label, own in seconds.items():
        cpu_s = np.median(np.diff(sides[label].cpu_so_far))
        ratio = np.median(own / seconds["fedecg, secure"])
        print(f"{label:36}{np.median(own):10.2f}{cpu_s:8.2f}{ratio:23.3f}×")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["fedecg", table]:
            simulate_in_turns(json.loads(table))
        case ["pfl", table, allocator, rendezvous]:
            join_pfl_processes(rendezvous)
            run_pfl(json.loads(table), allocator)
        case _:
            main()
