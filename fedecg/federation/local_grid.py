"""A Flower Grid on one machine. It leans on Flower's private `TaskIdentity` and `Run`."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from itertools import count

from flwr.app import Context, Message, RecordDict, UserConfig
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from fedecg.federation.transport import stream_replies

RUN_ID = SERVER_ID = 1

App = Callable[[Message, Context], Message]  # a ClientApp, or anything that answers as one does


class LocalGrid(Grid):
    """Its nodes answer in this process, one at a time, as their replies are pulled."""

    def __init__(self) -> None:
        TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, RUN_ID, SERVER_ID
        self._run = Run.create_empty(RUN_ID)
        self._ids = count()
        self._nodes: dict[int, tuple[App, Context]] = {}
        self._waiting: deque[Message] = deque()

    def add_nodes(self, apps: Mapping[int, App], configs: Mapping[int, UserConfig] = {}) -> None:
        """Add a node for each app, with its `node_config` if `configs` has one."""
        for node_id, app in apps.items():
            context = Context(RUN_ID, node_id, configs.get(node_id, {}), RecordDict(), {})
            self._nodes[node_id] = app, context

    def answer(self, message: Message) -> Message:
        """Return the reply of a message's node."""
        app, context = self._nodes[message.metadata.dst_node_id]
        return app(message, context)

    def _post(self, message: Message) -> None:
        self._waiting.append(message)

    def _next_reply(self) -> Message | None:
        return self.answer(self._waiting.popleft()) if self._waiting else None

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = []
        for message in messages:
            ids.append(str(next(self._ids)))
            message.metadata.__dict__["_message_id"] = ids[-1]  # as Flower's own grids do
            self._post(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Return the next reply, if one comes soon. One to a message not asked about is dropped."""
        reply = self._next_reply()
        return [reply] if reply and reply.metadata.reply_to_message_id in message_ids else []

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return list(stream_replies(self, messages, deadline_s=timeout, poll_s=0))
