"""A ClientApp with arrays of many kinds, as a user would write it."""

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

UPLOAD = 4  # a node's fourth message, where no scale has to be found


def initial(width=5):
    rng = np.random.default_rng(0)
    arrays = {
        "weight": rng.normal(size=(width, 3, 2)).astype(np.float32),
        "bias": rng.normal(size=width),
        "half": np.ones(2, np.float16),
        "steps": np.array(7),
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 3), np.float32),
    }
    return ArrayRecord({name: Array(values) for name, values in arrays.items()})


def measure(message, context):
    number = context.node_config["partition-id"]
    loss = float(np.abs(message.content["arrays"]["bias"].numpy()).mean()) + number
    metrics = {"num-examples": 1001 + 500 * number, "loss": loss, "recall": [0.1 * number, 0.5]}
    return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)


def train(message, context):
    reply, rng = (
        measure(message, context),
        np.random.default_rng(context.node_config["partition-id"]),
    )
    arrays = reply.content["arrays"] = message.content["arrays"]  # changed in place
    for name, array in list(arrays.items()):
        values = array.numpy()
        moved = 0.9 * values + rng.normal(size=values.shape)
        arrays[name] = Array(np.asarray(moved).astype(values.dtype))
    return reply


def failing(message, context, call_next):
    """Have a node fail from the message that its config names."""
    seen = context.state.config_records.setdefault("seen", ConfigRecord({"count": 0}))
    seen["count"] += 1
    if seen["count"] >= context.node_config.get("fails-at", np.inf):
        raise ConnectionError("unplugged")
    return call_next(message, context)


def make_client(*mods, train=train):
    app = ClientApp(mods=list(mods))
    app.train()(train)
    app.evaluate()(measure)
    return app
