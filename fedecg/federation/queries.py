"""Questions to real nodes outside a round, as bytes under a subject: both ends."""

from collections.abc import Callable, Iterator
from typing import Protocol

from flwr.app import Context, Error, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from fedecg.federation.client_app import build_client_app
from fedecg.federation.messages import as_blobs, as_record
from fedecg.federation.site import Site


class Queries:
    """The server's end. It never blocks on a node, and has one question open to each at most."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._open: dict[str, int] = {}

    def online(self) -> set[int]:
        """Return the nodes that the link takes to be connected."""
        return set(self._grid.get_node_ids())

    def ask(self, node_id: int, subject: str, body: bytes) -> None:
        """Send a question. An earlier one to that node is no longer listened for."""
        content = RecordDict({"query": as_record({subject: body})})
        self._open = {key: node for key, node in self._open.items() if node != node_id}
        for message_id in self._grid.push_messages([Message(content, node_id, MessageType.QUERY)]):
            self._open[message_id] = node_id

    def answers(self) -> Iterator[tuple[int, bytes]]:
        """Yield the nodes that have answered, and what. It is empty where a node failed."""
        for reply in self._grid.pull_messages(list(self._open)) if self._open else []:
            if node_id := self._open.pop(reply.metadata.reply_to_message_id, None):
                blobs = {} if reply.has_error() else as_blobs(reply.content, "query")
                yield node_id, blobs.get("answer", b"")


def build_server_app(main: Callable[[Grid, Context], object]) -> ServerApp:
    """Return the app that runs `main`."""
    app = ServerApp()

    @app.main()
    def run(grid: Grid, context: Context) -> None:
        main(grid, context)

    return app


class Host(Protocol):
    """A real node's own side of the ClientApp."""

    def site(self) -> Site: ...
    def answer(self, subject: str, body: bytes) -> bytes: ...
    def report_failure(self, error: Exception) -> None: ...


def build_node_app(host_of: Callable[[Context], Host]) -> ClientApp:
    """Return the simulation's ClientApp, which now also answers questions."""

    def keep_errors_here(
        message: Message, context: Context, call: Callable[[Message, Context], Message]
    ) -> Message:
        """Flower would send the server an exception's text, which may name a file or a patient."""
        host = host_of(context)
        try:
            return call(message, context)
        except Exception as error:
            host.report_failure(error)
            return Message(Error(0, "it failed; its own output says why"), reply_to=message)

    app = build_client_app(lambda context: host_of(context).site(), mods=[keep_errors_here])

    @app.query()
    def query(message: Message, context: Context) -> Message:
        ((subject, body),) = as_blobs(message.content, "query").items()
        answer = as_record({"answer": host_of(context).answer(subject, body)})
        return Message(RecordDict({"query": answer}), reply_to=message)

    return app
