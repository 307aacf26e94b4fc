"""A local Grid whose nodes live in warm worker processes, one a core."""

import gc
import queue
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from subprocess import Popen, TimeoutExpired

from flwr.app import Message, UserConfig
from flwr.common import serde
from flwr.proto.message_pb2 import Message as MessageProto

from fedecg.errors import InputError
from fedecg.federation.local_grid import App, LocalGrid
from fedecg.federation.simulated import seat_together
from fedecg.pieces import PieceError
from fedecg.pieces.handover import pack, unpack
from fedecg.processes import child, follow_parent

_REPLIES_HELD = 4  # workers wait when the server falls behind, so replies cannot pile up
_NODES, _MESSAGE = b"n", b"m"
_FAULTS: dict[bytes, type[Exception]] = {b"p": PieceError, b"i": InputError, b"e": RuntimeError}


def encode(message: Message) -> bytes:
    """Return a message as a frame. Its first byte tells it from one that a worker would unpack."""
    return _MESSAGE + serde.message_to_proto(message).SerializeToString()


def decode(frame: bytes) -> Message:
    """Undo `encode`."""
    return serde.message_from_proto(MessageProto.FromString(frame[1:]))


class WorkerGrid(LocalGrid):
    """Make one with `start_workers`. A node stays on one worker, which keeps its context."""

    def __init__(self) -> None:
        super().__init__()
        self._routes: dict[int, queue.SimpleQueue[Message | bytes | None]] = {}
        self._replies: queue.Queue[Message | Exception] = queue.Queue(_REPLIES_HELD)
        self._inboxes: list[queue.SimpleQueue[Message | bytes | None]] = []
        self._connections: list[Connection] = []
        self._couriers: list[threading.Thread] = []

    def attach(self, connection: Connection, process: Popen) -> None:
        """Take on a worker. Sending and receiving apart, it finds its next message waiting."""
        self._inboxes.append(queue.SimpleQueue())
        self._connections.append(connection)
        for carry, other in ((self._send, self._inboxes[-1]), (self._collect, process)):
            courier = threading.Thread(target=carry, args=(connection, other), daemon=True)
            self._couriers.append(courier)
            courier.start()

    def add_nodes(self, apps: Mapping[int, App], configs: Mapping[int, UserConfig] = {}) -> None:
        """Deal the nodes out. A worker gets one copy of whatever its apps have in common."""
        for number, inbox in enumerate(self._inboxes):
            own = list(apps)[number :: len(self._inboxes)]
            self._routes |= dict.fromkeys(own, inbox)
            share = (
                {node: table[node] for node in own if node in table} for table in (apps, configs)
            )
            inbox.put(_NODES + pack(tuple(share)))

    def get_node_ids(self) -> Iterable[int]:
        return sorted(self._routes)

    def _post(self, message: Message) -> None:
        self._routes[message.metadata.dst_node_id].put(message)

    def _next_reply(self) -> Message | None:
        try:
            reply = self._replies.get(timeout=0.5)
        except queue.Empty:
            return None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _send(self, connection: Connection, inbox: queue.SimpleQueue) -> None:
        """Serialise messages only as their turn comes, since all share one copy of the model."""
        with suppress(OSError):  # `_collect` reports a worker that has gone
            while (item := inbox.get()) is not None:
                connection.send_bytes(item if isinstance(item, bytes) else encode(item))

    def _collect(self, connection: Connection, process: Popen) -> None:
        try:
            while (frame := connection.recv_bytes())[:1] == _MESSAGE:
                self._deliver(decode(frame))
            self._deliver(_FAULTS[frame[:1]](frame[1:].decode()))
        except (EOFError, OSError):
            with suppress(TimeoutExpired):
                process.wait(5)
            cause = f"with status {process.returncode}"
            if process.returncode == -signal.SIGKILL:
                cause = "as it was killed. If memory ran out, use fewer --workers"
            self._deliver(RuntimeError(f"A worker process stopped, {cause}."))

    def _deliver(self, reply: Message | Exception) -> None:
        self._replies.put(reply)

    def close(self) -> None:
        """End the threads, once the workers are gone."""
        for inbox in self._inboxes:
            inbox.put(None)
        for courier in self._couriers:
            while courier.is_alive():
                while not self._replies.empty():
                    self._replies.get()
                courier.join(0.01)
        for connection in self._connections:
            connection.close()


@contextmanager
def start_workers(
    workers: int, *preload: str, grid: WorkerGrid | None = None
) -> Iterator[WorkerGrid]:
    """Yield a grid with no nodes yet. Its workers import the modules in `preload` meanwhile."""
    grid = grid or WorkerGrid()
    with ExitStack() as stack:
        stack.callback(grid.close)
        for _ in range(workers):
            ours, theirs = socket.socketpair()
            with ours, theirs:
                pipe = theirs.fileno()
                process = stack.enter_context(child(__name__, str(pipe), *preload, keep=(pipe,)))
                grid.attach(Connection(ours.detach()), process)
        yield grid


def _work(descriptor: str, *preload: str) -> None:
    follow_parent()
    grid, connection = LocalGrid(), Connection(int(descriptor))
    for module in preload:
        import_module(module)
    gc.freeze()
    with suppress(EOFError, ConnectionError):  # the parent has gone
        while frame := connection.recv_bytes():
            if answer := _handle(grid, frame):
                connection.send_bytes(answer)


def _handle(grid: LocalGrid, frame: bytes) -> bytes | None:
    """A fault goes back as text, so the parent unpickles nothing."""
    try:
        if frame[:1] == _MESSAGE:
            return encode(grid.answer(decode(frame)))
        apps, configs = unpack(memoryview(frame)[1:])
        seat_together(apps.values())
        grid.add_nodes(apps, configs)
        gc.freeze()  # or every full collection would walk the idle clients
    except InputError as error:
        return (b"p" if isinstance(error, PieceError) else b"i") + str(error).encode(
            errors="replace"
        )
    except Exception:
        return f"eA worker process failed.\n{traceback.format_exc()}".encode(errors="replace")
    return None


if __name__ == "__main__":
    _work(*sys.argv[1:])
