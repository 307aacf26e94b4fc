"""A node of a SuperLink, whose messages are answered in this process by the installed ClientApp.

It makes a SuperNode's calls, with Flower's own client. The stock program would add a process of
120 MB, start another for each message, and run the code that the server sent. Here that code is
never even fetched, and the app stays warm between messages.
"""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Context, Message, RecordDict
from flwr.app.message import remove_content_from_message
from flwr.clientapp import ClientApp
from flwr.common.constant import HEARTBEAT_DEFAULT_INTERVAL
from flwr.common.serde import message_to_proto
from flwr.proto import fleet_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable import inflatable_object as objects
from flwr.supercore.inflatable import inflatable_protobuf_utils as calls
from flwr.supercore.inflatable import inflatable_utils as transfers
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.task_identity import TaskIdentity
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from fedecg.federation.heartbeat import beating

_POLL_S = 0.5
_LONGEST_PAUSE_S = 8.0
_LAST_REPLY_S = 30.0
_PASSING = (httpx.codes.BAD_GATEWAY, httpx.codes.SERVICE_UNAVAILABLE, httpx.codes.GATEWAY_TIMEOUT)


@dataclass(frozen=True)
class Route:
    """How a node reaches its link. With no `authority`, it trusts the public ones."""

    address: str
    authority: Path | None
    key: Path
    node_id: int


class _GivenUp(Exception):
    """A call will not be tried again."""


class _Link:
    """A node's calls, each repeated while the link is out of reach, unless `until` holds."""

    def __init__(
        self,
        route: Route,
        until: Callable[[], bool],
        on_contact: Callable[[bool], None],
        on_fault: Callable[[str], None],
    ) -> None:
        self._on_fault = on_fault
        key = load_ssh_private_key(route.key.read_bytes(), None)
        assert isinstance(key, EllipticCurvePrivateKey)
        self._public_key, self._node = key.public_key(), Node(node_id=route.node_id)
        authority = route.authority.read_bytes() if route.authority else None
        proof = [NodeAuthHttpInterceptor(key, self._public_key)]
        self._connect = partial(
            FleetHttpClient.from_server_address, route.address, False, authority, proof
        )
        self._until, self._on_contact, self._closed = until, on_contact, threading.Event()

    @contextmanager
    def session(self) -> Iterator[None]:
        """Be online until the block ends."""
        interval: dict[str, Any] = {"heartbeat_interval": HEARTBEAT_DEFAULT_INTERVAL}
        hello = fleet_pb2.ActivateNodeRequest(
            public_key=public_key_to_bytes(self._public_key), **interval
        )
        self._sign_off()
        try:
            with self._connect() as self._fleet:
                self._node = Node(node_id=self._call(self._fleet.ActivateNode, hello).node_id)
                beat = SendNodeHeartbeatRequest(node=self._node, **interval)
                with beating(partial(self._fleet.SendNodeHeartbeat, beat)):
                    yield
        finally:
            self._closed.set()  # for the threads that move a message's parts
            if not self._until():  # the link discards an unread reply of a node that has signed off
                self._sign_off()

    def _sign_off(self) -> None:
        """End this node's last session, or the link would refuse a new one for a minute."""
        with suppress(httpx.HTTPError, ValueError), self._connect() as fleet:
            fleet._client.timeout = httpx.Timeout(5)
            fleet.DeactivateNode(fleet_pb2.DeactivateNodeRequest(node_id=self._node.node_id))

    def _call(self, method: Callable[[Any], Any], request: object, least_s: float = 0) -> Any:
        ends, failures = time.monotonic() + least_s, 0
        while True:
            try:
                response = method(request)
            except (httpx.HTTPError, ValueError) as error:
                if not _may_pass(error):
                    self._on_fault(f"A call to the coordinator failed: {_cause_of(error)}.")
                    raise _GivenUp from error
            else:
                if failures > 1:
                    self._on_contact(True)
                return response
            if failures:  # the first may be no more than an idle connection that was closed
                self._on_contact(False)
            is_over = self._until() and time.monotonic() >= ends
            if is_over or self._closed.wait(min(failures, _LONGEST_PAUSE_S)):
                raise _GivenUp
            failures += 1

    def receive(self) -> Message | None:
        """Return the next message, or None if there is none or it cannot be had whole."""
        began = time.monotonic()
        found = self._call(self._fleet.PullMessages, fleet_pb2.PullMessagesRequest(node=self._node))
        if not found.messages_list:  # a gateway holds the call, and a bare link answers at once
            time.sleep(max(0, began + _POLL_S - time.monotonic()))
            return None
        where = self._node, found.messages_list[0].metadata.run_id
        pull = partial(self._call, self._fleet.PullObject)
        confirm = partial(self._call, self._fleet.ConfirmMessageReceived)
        try:
            tree = found.message_object_trees[0]
            message = transfers.pull_and_inflate_object_from_tree(
                tree,
                calls.make_pull_object_fn_protobuf(pull, *where),
                calls.make_confirm_message_received_fn_protobuf(confirm, *where),
                return_type=Message,
            )
            vars(message.metadata)["_message_id"] = tree.object_id
        except Exception as error:  # whatever is sent, the node goes on
            if not self._until():
                self._on_fault(f"A message could not be had whole: {_cause_of(error)}.")
            return None
        return message

    def send(self, reply: Message) -> None:
        """Send a reply, which is dropped if the link no longer wants it."""
        vars(reply.metadata)["_message_id"] = reply.object_id
        call = partial(self._call, least_s=_LAST_REPLY_S)
        with objects.no_object_id_recompute(), suppress(_GivenUp, transfers.ObjectPushError):
            head = fleet_pb2.PushMessagesRequest(
                node=self._node,
                messages_list=[message_to_proto(remove_content_from_message(reply))],
                message_object_trees=[objects.get_object_tree(reply)],
                clientapp_runtime_list=[0],
            )
            wanted = call(self._fleet.PushMessages, head)
            where = self._node, reply.metadata.run_id, wanted.session_id
            transfers.push_objects(
                objects.get_all_nested_objects(reply),
                calls.make_push_object_fn_protobuf(partial(call, self._fleet.PushObject), *where),
                object_ids_to_push=set(wanted.objects_to_push),
            )


def _cause_of(error: BaseException) -> str:
    """Name the fault without the text of a response, which the other side wrote."""
    if isinstance(error, httpx.HTTPStatusError):
        status = error.response.status_code
        return f"HTTP {status} {httpx.codes.get_reason_phrase(status)} on {error.request.url.path}"
    if isinstance(error, httpx.TransportError):
        return str(error)
    return _cause_of(error.__cause__) if error.__cause__ else type(error).__name__.lstrip("_")


def _may_pass(error: Exception) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code in _PASSING
    return isinstance(error, httpx.TransportError) and "CERTIFICATE" not in str(error)


def answer_messages(
    app: ClientApp,
    route: Route,
    *,
    until: Callable[[], bool],
    on_contact: Callable[[bool], None],
    on_fault: Callable[[str], None],
) -> None:
    """Answer messages until `until` holds, or the link turns the node away.

    `on_fault` is told why a call that will not be repeated has failed.
    """
    link, context = _Link(route, until, on_contact, on_fault), None
    gc.freeze()  # so that collecting after each message takes no time
    try:
        with suppress(_GivenUp), link.session():
            while not until():
                if message := link.receive():
                    run_id, node_id = message.metadata.run_id, route.node_id
                    TaskIdentity.task_id = 1
                    TaskIdentity.run_id, TaskIdentity.node_id = run_id, node_id
                    if not context or context.run_id != run_id:
                        context = Context(run_id, node_id, {}, RecordDict(), {})
                    link.send(app(message, context))
                    del message
                    gc.collect()  # httpx leaves each body in a cycle
    finally:
        gc.unfreeze()
