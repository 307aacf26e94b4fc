"""Masks in a plain Flower app: five shops fit one line, and the server sees only their mean."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from fedecg.flower import Masked, masking_mod, run_locally

client, server = ClientApp(mods=[masking_mod]), ServerApp()  # one change to the client


@client.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(context.node_config["partition-id"])
    inputs = rng.normal(size=(rng.integers(50, 200), 3))
    sales = inputs @ [2.0, -1.0, 0.5] + rng.normal(0, 0.1, len(inputs))
    (slopes,) = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(5):
        errors = inputs @ slopes - sales
        slopes = slopes - 0.2 * errors @ inputs / len(inputs)
    metrics = MetricRecord({"num-examples": len(inputs), "loss": float(np.mean(errors**2))})
    reply = RecordDict({"arrays": ArrayRecord([slopes]), "metrics": metrics})
    return Message(reply, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = Masked(FedAvg(fraction_evaluate=0))  # and one to the server
    result = strategy.start(grid, ArrayRecord([np.zeros(3)]), num_rounds=6)
    print("Slopes:", result.arrays.to_numpy_ndarrays()[0].round(1))


if __name__ == "__main__":
    run_locally(server, client, nodes=5)
