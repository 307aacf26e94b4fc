"""Any Flower app on the local Grid, in this process and without Ray."""

import logging
from collections.abc import Iterable, Sequence
from copy import deepcopy

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fedecg.errors import InputError
from fedecg.federation.local_grid import RUN_ID, SERVER_ID, LocalGrid


class _AnyAppGrid(LocalGrid):
    """It does what other people's apps count on from a SuperLink, and fedecg's own do without."""

    def __init__(self, run_config: UserConfig) -> None:
        super().__init__()
        self._run_config = run_config
        self._unclaimed: dict[str, Message] = {}

    def _post(self, message: Message) -> None:
        super()._post(deepcopy(message))  # a node may change or empty what it is sent

    def answer(self, message: Message) -> Message:
        if (node := message.metadata.dst_node_id) not in self._nodes:
            return Message(Error(0, f"There is no node {node}."), reply_to=message)
        self._nodes[node][1].run_config = dict(self._run_config)
        try:
            return deepcopy(super().answer(message))
        except Exception as error:
            logging.getLogger("flwr").exception("The ClientApp of node %d failed.", node)
            return Message(Error(0, repr(error)), reply_to=message)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Have the next node answer. A reply waits until it is asked for."""
        if reply := self._next_reply():
            self._unclaimed[reply.metadata.reply_to_message_id] = reply
        return [self._unclaimed.pop(key) for key in self._unclaimed.keys() & set(message_ids)]


def run_locally(
    server_app: ServerApp,
    client_app: ClientApp,
    nodes: int | Sequence[UserConfig],
    *,
    run_config: UserConfig | None = None,
) -> None:
    """Run a Flower app to its end. Nodes answer one at a time, so a debugger follows them.

    `nodes` is their number, or a config for each. As in Flower's simulations, every node's config
    also has `partition-id`, from 0, and `num-partitions`.
    """
    configs: Sequence[UserConfig] = [{}] * nodes if isinstance(nodes, int) else nodes
    if not configs:
        raise InputError(f"nodes is {nodes!r}. Pass a number from 1 up, or a config for each.")
    own = {
        SERVER_ID + 1 + number: {"partition-id": number, "num-partitions": len(configs), **config}
        for number, config in enumerate(configs)
    }
    grid = _AnyAppGrid(run_config or {})
    grid.add_nodes(dict.fromkeys(own, client_app), own)
    server_app(grid, Context(RUN_ID, SERVER_ID, {}, RecordDict(), dict(run_config or {})))
