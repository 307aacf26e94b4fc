"""A Flower Grid that also reaches nodes which do not speak Flower, by relaying its messages.

- A `briefing` has the terms and the roster as `body`, and is answered by an introduction.
- A `step` has `round` and `step/MEMBER`, and when an update is due, the assignment as `task` and
  `model/MEMBER`. Its answer has `step/MEMBER` or a reason in `refusals`, and the members that left
  a memory in `remembered`.
- A `model` says that the run has ended, and is answered by the `body` `kept`.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from flwr.app import Context, Error, Message, MessageType, RecordDict
from flwr.serverapp import Grid, ServerApp

from fedecg.federation.messages import Reply, Request, as_blobs, as_record
from fedecg.federation.transport import stream_replies

_RELAYED = "relayed-"


@dataclass(frozen=True)
class Parcel:
    """A message as JSON fields and named bytes."""

    fields: Mapping[str, Any] = field(default_factory=dict)
    blobs: Mapping[str, bytes] = field(default_factory=dict)


class Carrier(Protocol):
    """It takes parcels to its nodes, and holds their answers."""

    def online(self) -> Collection[int]: ...
    def carries(self, node_id: int) -> bool: ...
    def send(self, node_id: int, parcel: Parcel) -> int: ...
    def collect(self, numbers: Collection[int]) -> Mapping[int, Parcel | None]: ...


def relaying(app: ServerApp, carrier: Carrier) -> ServerApp:
    """Return an app that runs `app` over the carrier's nodes as well as Flower's."""
    outer = ServerApp()

    @outer.main()
    def main(grid: Grid, context: Context) -> None:
        app(_RelayGrid(grid, carrier), context)

    return outer


class _RelayGrid(Grid):
    """The nodes of `grid` and those of `carrier`. A strategy cannot tell them apart."""

    def __init__(self, grid: Grid, carrier: Carrier) -> None:
        self._grid, self._carrier = grid, carrier
        self._latest: dict[int, tuple[int, Message]] = {}

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run

    def create_message(self, *arguments: Any, **options: Any) -> Message:
        return self._grid.create_message(*arguments, **options)

    def get_node_ids(self) -> Iterable[int]:
        return [*self._grid.get_node_ids(), *self._carrier.online()]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids, others = [], []
        for message in messages:
            if self._carrier.carries(node_id := message.metadata.dst_node_id):
                number = self._carrier.send(node_id, _as_parcel(message))
                ids.append(f"{_RELAYED}{number}")
                message.metadata.__dict__["_message_id"] = ids[-1]  # as Flower's own grids do
                self._latest[node_id] = number, message
            else:
                others.append(message)
        return [*ids, *(self._grid.push_messages(others) if others else [])]

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        asked = set(message_ids)
        others = [each for each in asked if not each.startswith(_RELAYED)]
        replies = list(self._grid.pull_messages(others)) if others else []
        sent = {n: m for n, m in self._latest.values() if m.metadata.message_id in asked}
        for number, parcel in self._carrier.collect(sent).items():
            del self._latest[sent[number].metadata.dst_node_id]
            replies.append(_as_reply(parcel, sent[number]))
        return replies

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return list(stream_replies(self, messages, deadline_s=timeout, poll_s=0.1))


def _as_parcel(message: Message) -> Parcel:
    if message.metadata.message_type == MessageType.QUERY:
        ((subject, body),) = as_blobs(message.content, "query").items()
        return Parcel({"kind": subject}, {"body": body})
    request = Request.from_records(message.content)
    blobs = {f"step/{member}": step for member, step in request.steps.items()}
    blobs |= {f"model/{member}": model for member, model in request.models.items()}
    if (
        request.assignment
    ):  # as bytes, since the digest that masks are bound to is of these very ones
        blobs["task"] = request.assignment.model_dump_json().encode()
    return Parcel({"kind": "step", "round": request.round}, blobs)


def _as_reply(parcel: Parcel | None, message: Message) -> Message:
    if parcel is None:
        return Message(Error(0, "the node failed, or has gone"), reply_to=message)
    if message.metadata.message_type == MessageType.QUERY:
        answer = as_record({"answer": parcel.blobs.get("body", b"")})
        return Message(RecordDict({"query": answer}), reply_to=message)
    steps = {name.removeprefix("step/"): blob for name, blob in parcel.blobs.items()}
    reply = Reply(
        steps, dict(parcel.fields["refusals"]), tuple(parcel.fields.get("remembered", ()))
    )
    return Message(reply.to_records(), reply_to=message)
