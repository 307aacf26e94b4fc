"""One masked sum over a Grid: from a strategy's requests to the replies that it is shown."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from fedecg.errors import InputError
from fedecg.federation.masking import letters
from fedecg.federation.masking.letters import Call, Offer
from fedecg.federation.masking.vectors import Form
from fedecg.federation.transport import stream_replies
from fedecg.secagg.encoding import SHORT, SavedScale
from fedecg.secagg.errors import AggregationError, Refusal, ScaleError
from fedecg.secagg.graph import MIN_COHORT, Policy
from fedecg.secagg.server import Aggregate, Exchange

Scales = dict[tuple[str, Form], SavedScale | None]
"""The scale to carry on with, for each kind of reply whose pieces are summed apart."""
Residuals = dict[str, tuple[str, Form]]
"""The label of the residuals that the last sum of each kind left, and its form."""

_log = logging.getLogger("flwr")
_POLL_S = 0.2


class MaskedSum:
    """Nodes work first and enter the exchange afterwards, so a slow one is not a drop-out."""

    def __init__(
        self,
        grid: Grid,
        requests: list[Message],
        call: Call,
        timeout_s: float,
        residuals: Residuals,
    ) -> None:
        self._grid, self._timeout_s, self._residuals = grid, timeout_s, residuals
        self._requests = {request.metadata.dst_node_id: request for request in requests}
        self._kind, self._content = requests[0].metadata.message_type, requests[0].content
        label = residuals[self._kind][0] if self._kind in residuals else ""
        self._call = call.model_copy(update={"residual": label})
        distinct = {(each.metadata.message_type, id(each.content)): each for each in requests}
        self._hash, *others = {
            letters.hash_request(kind, each.content) for (kind, _), each in distinct.items()
        }
        if others or len(self._requests) < len(requests):
            raise InputError(
                "The strategy sends nodes different messages, by which a server could single one "
                "out of the sum. Send each the same one, and put what differs in its node config."
            )
        if len(requests) < MIN_COHORT:
            raise InputError(
                f"The strategy sampled {len(requests)} nodes, and a sum over fewer than "
                f"{MIN_COHORT} exposes them. Raise its min_train_nodes and min_evaluate_nodes."
            )
        self._left_out: dict[int, str] = {}
        self._uploaders: set[int] = set()

    def replies(self, roster: Collection[str] | None, scales: Scales) -> list[Message]:
        """Return the mean as the reply of each node in it, and an error for each of the others."""
        offers, contents = self._admit(self._collect_offers(), roster), {}
        try:
            if not offers:
                raise AggregationError("no node can take part")
            form = next(iter(offers.values())).form
            found = self._sum(offers, form, scales)
            share = found.weight / len(found.included)
            mean = form.reply(found.mean, self._content, self._call.weight_key, share)
            included = set(found.included)
            contents = {node: deepcopy(mean) for node in offers if offers[node].key in included}
        except AggregationError as error:
            _log.warning("This round has no masked sum: %s.", error)
        for reason, count in Counter(self._left_out.values()).items():
            _log.warning("Masking lost %d of %d nodes: %s.", count, len(self._requests), reason)
        return [
            Message(contents[node], reply_to=request)
            if node in contents
            else Message(Error(0, self._left_out.get(node, "no sum was made")), reply_to=request)
            for node, request in self._requests.items()
        ]

    def _send(self, contents: Mapping[int, RecordDict]) -> Iterator[tuple[int, RecordDict]]:
        """Yield what nodes answer in time, and note why the others did not."""
        messages = [
            Message(content, node, self._kind, ttl=own.ttl, group_id=own.group_id)
            for node, content in contents.items()
            for own in [self._requests[node].metadata]
        ]
        awaited = set(contents)
        for reply in stream_replies(
            self._grid, messages, deadline_s=self._timeout_s, poll_s=_POLL_S
        ):
            # The link names itself as the sender when it reports a dead node.
            if (node := reply.metadata.src_node_id) in awaited:
                awaited.remove(node)
                if reply.has_error():
                    self._left_out[node] = repr(str(reply.error.reason)[:300])[1:-1]
                else:
                    yield node, reply.content
        self._left_out |= dict.fromkeys(awaited, "it has gone, or did not answer in time")

    def _collect_offers(self) -> dict[int, Offer]:
        offers = {}
        calls = dict.fromkeys(self._requests, self._call.around(self._content))
        for node, content in self._send(calls):
            try:
                offers[node] = Offer.from_records(content)
            except Refusal as refusal:
                self._left_out[node] = str(refusal)
        return offers

    def _admit(self, offers: dict[int, Offer], roster: Collection[str] | None) -> dict[int, Offer]:
        """Return the nodes that can be summed together, so that no odd one costs the round."""

        def leave_out(nodes: list[int], reason: str) -> bool:
            for node in nodes:
                self._left_out[node] = reason
                del offers[node]
            return bool(nodes)

        if roster is not None:
            strangers = [node for node in offers if offers[node].key not in roster]
            leave_out(strangers, "its key is not on the roster")
        holders = Counter(offer.key for offer in offers.values())
        twins = [node for node in offers if holders[offers[node].key] > 1]
        leave_out(twins, "another node has its key. Give each its own masking-home")
        for usual, _ in Counter(offer.form for offer in offers.values()).most_common(1):
            odd = [node for node in offers if offers[node].form != usual]
            leave_out(odd, "its arrays or metrics differ from the others' in name, shape or type")
        while len(offers) >= MIN_COHORT and leave_out(
            [node for node in offers if offers[node].min_cohort > len(offers)],
            "the cohort is under its masking-min-cohort",
        ):
            pass
        return offers

    def _sum(self, offers: Mapping[int, Offer], form: Form, scales: Scales) -> Aggregate:
        nodes = {offer.key: node for node, offer in offers.items()}
        key = (self._kind, form)
        if form.length(apart=False) > SHORT:
            scales.setdefault(key, None)
        digest = letters.bind(self._hash, self._call, form)
        alike = self._residuals.get(self._kind) == (self._call.residual, form)
        if alike and all(offer.has_residual for offer in offers.values()):
            digest = letters.with_residuals(digest)

        def attempt(number: int) -> Exchange:
            return Exchange(
                run=self._call.run,
                round=self._call.number,
                attempt=number,
                member=self._kind,
                cohort=nodes,
                roster={name: bytes.fromhex(name) for name in nodes},
                length=form.length(apart=key in scales),
                digest=digest,
                scale=scales.get(key),
                narrow=form.narrow,
                policy=Policy(min_cohort=max(offer.min_cohort for offer in offers.values())),
            )

        try:
            found = self._carry(attempt(0), nodes)
        except ScaleError:
            # Nodes help with a second sum only over the same survivors.
            scales[key] = None
            found = self._carry(
                attempt(1), {k: n for k, n in nodes.items() if n in self._uploaders}
            )
        if key in scales:
            scales[key] = found.next_scale
        self._residuals[self._kind] = found.residual_label, form
        return found

    def _carry(self, exchange: Exchange, nodes: Mapping[str, int]) -> Aggregate:
        names = {node: name for name, node in nodes.items()}
        while not exchange.done:
            steps = {nodes[name]: s for name, s in exchange.requests().items() if name in nodes}
            counted = set()
            for node, content in self._send({n: letters.step_records(s) for n, s in steps.items()}):
                if exchange.receive(names[node], letters.step_in(content) or b""):
                    counted.add(node)
                else:
                    self._left_out[node] = "its answer is malformed, or not signed by its key"
            if exchange.step.endswith("upload"):
                self._uploaders = counted
            exchange.close_step()
        return exchange.result()
