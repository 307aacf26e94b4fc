"""A round's exchanges, carried to the nodes step by step."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from flwr.app import Message, MessageType

from fedecg.federation.assignment import Assignment
from fedecg.federation.fleet import Fleet, Node
from fedecg.federation.messages import Reply, Request
from fedecg.federation.plain import PlainExchange
from fedecg.secagg.server import Exchange


@dataclass
class RoundReport:
    """What happened in a round. `refusals` maps a client to its reason.

    `afresh` lists the members of which real sites had to forget what their strategy remembered.
    `refused` is the server's verdict on the sums, and `left_out` those it has now found at fault.
    """

    included: dict[str, list[str]] = field(default_factory=dict)
    losses: dict[str, float] = field(default_factory=dict)
    abandoned: dict[str, str] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    afresh: list[str] = field(default_factory=list)
    refused: bool = False
    left_out: list[str] = field(default_factory=list)
    bytes_up: int = 0
    bytes_down: int = 0


@dataclass
class Dialogue:
    """Exchanges, each with its member, that share messages. Bytes and refusals go to `report`.

    A client whose update is due gets those of `models` that it trains, after `on_due` has run.
    `remembered` collects each client and member of which training left a memory.
    """

    fleet: Fleet
    nodes: Sequence[Node]
    assignment: Assignment
    exchanges: Sequence[tuple[str, Exchange | PlainExchange]]
    models: Mapping[str, bytes]
    report: RoundReport
    on_due: Callable[[], None] = lambda: None
    remembered: set[tuple[str, str]] = field(default_factory=set)
    _step: int = 0
    _asked: dict[str, dict[str, Exchange | PlainExchange]] = field(default_factory=dict)

    def messages(self) -> list[Message]:
        """Return a message for each client that some exchange waits for. All share the weights."""
        steps: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._asked, messages = {}, []
        for member, exchange in self.exchanges:
            for name, step in ({} if exchange.done else exchange.requests()).items():
                steps[name][member] = step
                self._asked.setdefault(name, {})[member] = exchange
        for node in (node for node in self.nodes if node.name in steps):
            own = steps[node.name]
            assignment, models = None, {}
            if any(exchange.needs_update for exchange in self._asked[node.name].values()):
                self.on_due()
                assignment = self.assignment
                models = {m: model for m, model in self.models.items() if m in node.members}
            request = Request(self.assignment.round, self._step, own, assignment, models)
            self.fleet.listener.on_message(node.name, request)
            messages.append(Message(request.to_records(), node.node_id, MessageType.TRAIN))
            self.report.bytes_down += sum(map(len, [*own.values(), *models.values()]))
        return messages

    def finish(self, replies: Iterable[Message] | None = None) -> None:
        """Run the exchanges to their ends, from the replies to a step that was already sent."""
        while unfinished := [each for _, each in self.exchanges if not each.done]:
            if replies is None:
                replies = self.fleet.send(self.messages())
            phase = "scoring" if self.assignment.scoring else "training"
            self._receive(replies, f"{phase}: {getattr(unfinished[0], 'step', 'upload')}")
            for exchange in unfinished:
                exchange.close_step()
            self._step, replies = self._step + 1, None

    def _receive(self, replies: Iterable[Message], step: str) -> None:
        names = {node.node_id: node.name for node in self.nodes}
        awaited, counted = set(self._asked), set()
        self.fleet.listener.on_step(step, awaited)
        for message in replies:
            name = names.get(message.metadata.src_node_id)
            if name is None or message.has_error():
                continue
            reply = Reply.from_records(message.content)
            self.fleet.listener.on_message(name, reply)
            self.remembered.update((name, member) for member in reply.remembered)
            for member, exchange in self._asked.get(name, {}).items():
                if member in reply.steps:
                    self.report.bytes_up += len(reply.steps[member])
                    if exchange.receive(name, reply.steps[member]):
                        counted.add(name)
                elif member in reply.refusals:
                    self.report.refusals[name] = reply.refusals[member]
            awaited.discard(name)
            self.fleet.listener.on_step(step, awaited)
        self.fleet.listener.on_step(step, ())
        for name in self._asked.keys() - counted:
            self.fleet.listener.on_miss(name)
