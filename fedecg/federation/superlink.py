"""A private SuperLink, and the ServerApp run on it from this process."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import httpx
import tomli_w
from flwr.app import Error, Message, Metadata
from flwr.app.message import make_message
from flwr.cli.build import build_fab_from_files
from flwr.common import serde
from flwr.proto import control_pb2, fab_pb2, message_pb2, runtime_pb2
from flwr.serverapp import ServerApp
from flwr.supercore.constant import TaskType
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.grid import HttpGrid

from fedecg.federation.heartbeat import beating
from fedecg.federation.programs import Program, few_tries, run_program

_START_LIMIT_S = 300


class LinkLost(Exception):
    """The SuperLink has stopped."""


class SuperLink:
    """It listens on loopback with TLS, and admits only the keys that it is given.

    It keeps nothing: after a restart nodes are admitted again, and the run resumes from its
    checkpoint. `replied` may be set to say that a node has sent something, and `on_push` is called
    when there is something for nodes. Both only save waiting.
    """

    def __init__(self, folder: Path, authority: Path, certificate: Path, key: Path) -> None:
        self.authority = authority.read_bytes()
        self.replied = threading.Event()
        self.on_push: Callable[[], None] = lambda: None
        self.address: str | None = None
        self._folder = folder
        self._arguments = ["--enable-supernode-auth", "--ssl-ca-certfile", str(authority)]
        self._arguments += ["--ssl-certfile", str(certificate), "--ssl-keyfile", str(key)]
        self._node_ids: dict[str, int] = {}
        self._lock = threading.Lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the link until the block ends. The block raises `LinkLost` if it stops first."""
        with (
            run_program("flower-superlink", self._arguments, self._folder, self.authority) as link,
            ControlHttpClient.from_server_address(
                link.address, False, self.authority, [], retry_invoker=few_tries()
            ) as self._control,
        ):
            self._await(link)
            self._program, self._node_ids, self.address = link, {}, link.address
            try:
                yield
            except httpx.HTTPError as error:
                raise LinkLost(str(error)) from error
            finally:
                self.address = None

    def _await(self, link: Program) -> None:
        deadline = time.monotonic() + _START_LIMIT_S
        while link.process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                self._control.ListNodes(control_pb2.ListNodesRequest())
                return
        raise RuntimeError(f"Flower's SuperLink did not start. See its log in {self._folder}.")

    def admit(self, public_key: str) -> int:
        """Let the node with this PEM key connect, and return its ID."""
        with self._lock:
            if public_key not in self._node_ids:
                request = control_pb2.RegisterNodeRequest(public_key=public_key.encode())
                self._node_ids[public_key] = self._control.RegisterNode(request).node_id
            return self._node_ids[public_key]

    def expel(self, public_key: str) -> None:
        """Drop a node, so that no step waits for it."""
        with self._lock:
            if node_id := self._node_ids.pop(public_key, None):
                self._control.UnregisterNode(control_pb2.UnregisterNodeRequest(node_id=node_id))

    def key_of(self, node_id: int) -> str | None:
        """Return the key with which a node has authenticated."""
        return {known: key for key, known in list(self._node_ids.items())}.get(node_id)

    def run(self, app: ServerApp, bundle: bytes | None = None) -> None:
        """Start a run and carry it out with `app`, whatever code its bundle holds."""
        fab = fab_pb2.Fab(content=bundle or make_bundle({}))
        self._control.StartRun(control_pb2.StartRunRequest(fab=fab))
        client = self._program.acquire(TaskType.SERVER_APP)
        if client is None:
            raise LinkLost("it gave out no task")
        beat = runtime_pb2.SendTaskHeartbeatRequest()
        with client, beating(lambda: client.SendTaskHeartbeat(beat)):
            task = client.PullTaskInput(runtime_pb2.PullTaskInputRequest())
            TaskIdentity.task_id, TaskIdentity.run_id = task.task_id, task.run.run_id
            TaskIdentity.node_id = task.context.node_id
            grid = _PromptGrid(client, self)
            grid.set_run(serde.run_from_proto(task.run))
            app(grid, serde.context_from_proto(task.context))


def make_bundle(files: dict[str, bytes]) -> bytes:
    """Return the app bundle without which Flower starts no run. Ours holds no code."""
    components = {"serverapp": "app:server_app", "clientapp": "app:client_app"}
    project = {
        "project": {"name": "fedecg", "version": version("fedecg")},
        "tool": {"flwr": {"app": {"publisher": "fedecg", "components": components}}},
    }
    return build_fab_from_files(files | {"pyproject.toml": tomli_w.dumps(project).encode()})[0]


class _PromptGrid(HttpGrid):
    """Flower's grid, but for its pull, which waits minutes for a node that died as it uploaded."""

    def __init__(self, client: RuntimeHttpClient, link: SuperLink) -> None:
        super().__init__(token="unused")
        self._client, self._link = client, link
        self._arriving: dict[str, tuple[Metadata, message_pb2.ObjectTree, dict[str, bytes]]] = {}
        self._pulled_at = 0.0

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = super().push_messages(messages)
        self._link.on_push()
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Return the replies that have arrived whole, after waiting up to a second for news."""
        self._link.replied.wait(self._pulled_at + 1 - time.monotonic())
        self._link.replied.clear()
        self._pulled_at, asked = time.monotonic(), set(message_ids)
        if unseen := asked - self._arriving.keys():
            request = runtime_pb2.PullAppMessagesRequest(message_ids=unseen)
            found = self._runtime_client.PullMessages(request)
            for head, tree in zip(found.messages_list, found.message_object_trees, strict=True):
                if head.metadata.reply_to_message_id in unseen:
                    metadata = serde.metadata_from_proto(head.metadata)
                    self._arriving[metadata.reply_to_message_id] = (metadata, tree, {})
        replies = (self._complete(message_id) for message_id in asked & self._arriving.keys())
        return [reply for reply in replies if reply]

    def _complete(self, message_id: str) -> Message | None:
        metadata, tree, parts = self._arriving[message_id]
        where: dict[str, Any] = {"node": self.node, "run_id": self.run.run_id}
        for part in (each.object_id for each in iterate_object_tree(tree)):
            if part not in parts:
                request = message_pb2.PullObjectRequest(object_id=part, **where)
                found = self._runtime_client.PullObject(request)
                if found.object_found and not found.object_available:
                    return None
                parts[part] = found.object_content
        del self._arriving[message_id]
        self._runtime_client.ConfirmMessageReceived(
            message_pb2.ConfirmMessageReceivedRequest(message_object_id=tree.object_id, **where)
        )
        with suppress(Exception):  # whatever a node sends, the run goes on
            reply = inflate_object_from_contents(tree.object_id, parts)
            # The link has checked the sender in `metadata`, and not the one in the content.
            if isinstance(reply, Message) and reply.has_content():
                return make_message(metadata, content=reply.content)
        return make_message(metadata, error=Error(0, "the node failed, or has gone"))
