"""A Grid whose nodes answer in the server's process, for many short federations in a row."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

from flwr.app import ConfigRecord, Context, Message, RecordDict

from fedecg.config import Settings
from fedecg.federation.client_app import build_client_app
from fedecg.federation.local_grid import RUN_ID, LocalGrid
from fedecg.federation.network import Network, Node, policy_of
from fedecg.federation.site import Site
from fedecg.run.clients import drop_out
from fedecg.secagg.graph import Policy


class InlineGrid(LocalGrid):
    """Runs the ClientApp on `sites`, which the caller keeps. They drop out as simulated ones do."""

    def __init__(self, sites: Sequence[Site], settings: Settings) -> None:
        super().__init__([])
        by_id = dict(enumerate(sites, 2))
        self._app = build_client_app(lambda context: by_id[context.node_id], mods=[drop_out])
        self._waiting: deque[Message] = deque()
        self._contexts, nodes = {}, []
        for node_id, site in by_id.items():
            name = site.identity.name
            own = ConfigRecord({"name": name, "dropout": settings.dropout, "seed": settings.seed})
            self._contexts[node_id] = Context(RUN_ID, node_id, {}, RecordDict({"site": own}), {})
            nodes.append(Node(node_id, name, site.identity.public_key, site.members))
        policy = replace(policy_of(settings), dropout=max(Policy().dropout, settings.dropout))
        self.network = Network(lambda: nodes, policy)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = []
        for message in messages:
            ids.append(str(next(self._ids)))
            message.metadata.__dict__["_message_id"] = ids[-1]
            self._waiting.append(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Have the next node answer."""
        message = self._waiting.popleft()
        return [self._app(message, self._contexts[message.metadata.dst_node_id])]
