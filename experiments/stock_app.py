"""A plain Flower app that trains fedecg's default members, which `deployment_cost.py` bundles.

It is as lean as such an app can be. Its windows are already cleaned, it makes no copies and mixes
in no synthetic ECG, it masks and scores nothing, and its weights travel as one array.
"""

import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

client_app = ClientApp()
server_app = ServerApp()


def make_networks() -> list:
    import torch

    from fedecg.models.layers import Blueprint
    from fedecg.models.members import DEFAULT_MEMBERS, MEMBER

    networks = [MEMBER.find(member)(Blueprint(classes=4)) for member in DEFAULT_MEMBERS]
    return [network.to(memory_format=torch.channels_last) for network in networks]


def tensors_of(networks: list) -> list:
    tensors = [tensor for network in networks for tensor in network.state_dict().values()]
    return [tensor for tensor in tensors if tensor.is_floating_point()]


def as_record(networks: list) -> ArrayRecord:
    return ArrayRecord([np.concatenate([own.numpy().ravel() for own in tensors_of(networks)])])


@client_app.train()
def train(message: Message, context: Context) -> Message:
    import torch

    from fedecg.models.network import as_input
    from fedecg.models.views import VIEWS

    with np.load(context.node_config["data"]) as data:
        signals, labels = data["signals"], torch.from_numpy(data["labels"])
    networks = make_networks()
    tensors, (vector,) = tensors_of(networks), message.content["arrays"].to_numpy_ndarrays()
    parts = torch.tensor(vector).split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view(tensor.shape))
    optimisers = [torch.optim.AdamW(network.parameters(), fused=True) for network in networks]
    began, rng = time.monotonic(), np.random.default_rng()
    for _ in range(context.run_config["steps"]):
        rows = rng.integers(len(labels), size=context.run_config["batch"])
        views = {view: VIEWS[view].make(signals[rows]) for view in {own.view for own in networks}}
        for network, optimiser in zip(networks, optimisers, strict=True):
            optimiser.zero_grad()
            logits = network(as_input(views[network.view]))
            torch.nn.functional.cross_entropy(logits, labels[rows]).backward()
            optimiser.step()
    print(f"trained in {time.monotonic() - began:.1f} s", flush=True)
    metrics = MetricRecord({"num-examples": len(labels)})
    return Message(
        RecordDict({"arrays": as_record(networks), "metrics": metrics}), reply_to=message
    )


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    def mark(number: int, arrays: ArrayRecord) -> None:
        with Path(context.run_config["marks"]).open("a") as marks:
            marks.write("." if number else "")

    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=3, min_available_nodes=3)
    strategy.start(grid, as_record(make_networks()), context.run_config["rounds"], evaluate_fn=mark)
