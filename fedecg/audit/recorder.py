"""From the messages that pass through the server to a view of each round."""

from collections.abc import Container, Mapping

import numpy as np

from fedecg.audit.view import Entry, View
from fedecg.federation.fleet import Listener
from fedecg.federation.messages import Reply, Request, unpack_model
from fedecg.federation.plain import PlainMean
from fedecg.models.layout import Layout
from fedecg.secagg.client import describe
from fedecg.secagg.context import Context
from fedecg.secagg.crypto import TAG_BYTES
from fedecg.secagg.encoding import BLOCK, Lanes, Scale
from fedecg.secagg.server import Aggregate
from fedecg.secagg.wire import Reader, Step


class Recorder(Listener):
    """It reads nothing but messages and sums, and keeps the `rounds`."""

    def __init__(self, mode: str, layouts: Mapping[str, Layout], rounds: Container[int]) -> None:
        self.views: dict[int, View] = {}
        self._mode, self._rounds, self._round = mode, rounds, 0
        self._layers = {member: _parameter_shapes(layout) for member, layout in layouts.items()}
        self._contexts: dict[str, Context] = {}
        self._scales: dict[str, Scale] = {}

    def on_message(self, client: str, message: Request | Reply) -> None:
        if isinstance(message, Request):
            self._round = message.round
        if self._round not in self._rounds:
            return
        view = self.views.setdefault(self._round, View(self._round, self._mode, self._layers))
        entry = Entry(client=client, kind="reply", steps=dict(message.steps), models={})
        view.messages.append(entry)
        if isinstance(message, Reply):
            entry["refusals"] = dict(message.refusals)
            for member, reply in message.steps.items():
                self._read_reply(view, member, client, reply)
            return
        labels = message.assignment.row_of(client) if message.assignment else {}
        entry["since"] = {member: int(label or 0) for member, label in labels.items()}
        entry |= {"kind": "request", "step": message.step, "models": dict(message.models)}
        if message.assignment:
            view.task = message.assignment.model_dump(mode="json")
        view.models |= {member: unpack_model(model)[0] for member, model in message.models.items()}
        for member, request in message.steps.items():
            if self._mode != "plain":
                self._read_request(member, request)

    def on_sum(self, member: str, result: Aggregate | PlainMean) -> None:
        if view := self.views.get(self._round):
            view.means[member], view.included[member] = result.mean, list(result.included)

    def _read_request(self, member: str, request: bytes) -> None:
        reader = Reader(request)
        step = reader.step()
        if step is Step.KEYS:
            self._contexts[member] = describe(request)
        elif step in (Step.UPLOAD, Step.REUPLOAD):
            context = self._contexts[member]
            reader.take(len(context.id) + 1)
            reader.flags(context.graph.clients)
            if scale := reader.scale(context.length):
                self._scales[member] = scale

    def _read_reply(self, view: View, member: str, client: str, reply: bytes) -> None:
        if self._mode == "plain":
            view.weights.setdefault(member, {})[client] = float(np.frombuffer(reply, "<f8", 1)[0])
            values = np.frombuffer(reply, "<f4", offset=8)
        elif Reader(reply).step() in (Step.UPLOAD, Step.REUPLOAD):
            # Decoded as a sum would be. Were the masks zero, this would be the weighted update.
            scale, length = self._scales[member], self._contexts[member].length
            parts = Lanes.zeros(length, scale).arrays[1:]
            reader = Reader(reply[-TAG_BYTES - sum(part.nbytes for part in parts) :])
            lanes = [np.frombuffer(reader.view(p.nbytes), f"<i{p.itemsize}") for p in parts]
            values = np.concatenate(lanes) * np.repeat(scale.steps, BLOCK)[:length]
        else:
            return
        view.uploads.setdefault(member, {})[client] = values


def _parameter_shapes(layout: Layout) -> dict[str, list[int]]:
    places = layout.unflatten(np.arange(layout.size, dtype=np.float64))
    return {name: list(at.shape) for name, at in places.items() if at.min() < layout.parameters}
