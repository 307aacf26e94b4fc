"""The Flower Strategy: a round of secure aggregation for every member of the ensemble."""

import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from logging import INFO

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedecg.config import Settings
from fedecg.federation.assignment import Assignment
from fedecg.federation.dialogue import Dialogue, RoundReport
from fedecg.federation.fleet import Fleet, Node
from fedecg.federation.messages import pack_model
from fedecg.federation.plain import PlainExchange, PlainMean
from fedecg.federation.sampling import Sampling
from fedecg.models.layout import Layout
from fedecg.privacy.mechanism import mechanism_of
from fedecg.secagg import AggregationError
from fedecg.secagg.encoding import SavedScale, fixed_scale
from fedecg.secagg.errors import ScaleError
from fedecg.secagg.server import Exchange
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import NOTHING, ServerRound
from fedecg.strategies.halves import ServerHalf


class SecureAggregation(Strategy):
    """Averages each member over its cohort. Its arrays are one flat vector a member.

    A masked sum takes several steps: `configure_train` returns the first, and `aggregate_train`
    takes its replies and runs the rest. `scales`, `since` and the `halves` outlast a round.
    So do `sampling`, and `releases`, which counts the times that clients were asked for noised
    updates; `on_release` runs after it rises and before they are asked.
    """

    def __init__(
        self,
        settings: Settings,
        classes: tuple[str, ...],
        layouts: Mapping[str, Layout],
        fleet: Fleet,
    ) -> None:
        self.settings, self.classes = settings, classes
        self.layouts, self.fleet = layouts, fleet
        self.halves = {member: ServerHalf(settings, layout) for member, layout in layouts.items()}
        self.scales: dict[str, SavedScale | None] = {}
        self.since: dict[str, dict[str, int]] = {member: {} for member in layouts}
        self.report = RoundReport()
        self.sampling, self.mechanism = Sampling(settings), mechanism_of(settings)
        self.releases = 0
        self.on_release: Callable[[], None] = lambda: None

    @property
    def budget_spent(self) -> bool:
        """Whether one more release would exceed `epsilon`. A round that failed counts too."""
        return bool(self.mechanism) and self.releases >= self.settings.rounds

    def summary(self) -> None:
        masks = "with" if self.settings.masked else "without"
        log(INFO, "%s %s masks, on %s", self.settings.strategy, masks, ", ".join(self.layouts))

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self.report = RoundReport()
        self._assignment = Assignment(
            recipe=self.settings.recipe(),
            classes=self.classes,
            round=server_round,
            masked=self.settings.masked,
        )
        self._weights = {member: arrays[member].numpy() for member in self.layouts}
        self._models = {m: pack_model(w, self.halves[m].share()) for m, w in self._weights.items()}
        self._nodes = sorted(self.fleet.nodes(), key=lambda node: node.name)
        self._chosen = self.sampling.choose(self._nodes, server_round)
        self.began = time.perf_counter()  # after any wait for clients
        self._open(self.layouts)
        return self._dialogue.messages()

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        again = self._finish(replies)
        while again and not self.budget_spent:
            self._open(again)
            again = self._finish(None)
        arrays = ArrayRecord({member: Array(vector) for member, vector in self._weights.items()})
        return arrays, MetricRecord({f"loss/{m}": loss for m, loss in self.report.losses.items()})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def play(self, number: int, weights: Mapping[str, Floats]) -> dict[str, Floats]:
        """Do one round of what `Strategy.start` does, which cannot resume."""
        arrays = ArrayRecord({member: Array(vector) for member, vector in weights.items()})
        messages = self.configure_train(number, arrays, ConfigRecord(), self.fleet.grid)
        self.aggregate_train(number, self.fleet.send(messages))
        return dict(self._weights)

    def _open(self, members: Iterable[str]) -> None:
        exchanges: dict[str, Exchange | PlainExchange] = {}
        self._released = False
        self._regrouped: set[str] = set()
        for member in members:
            cohort = [node for node in self._chosen if member in node.members]
            layout, scale = self.layouts[member], self.scales.get(member)
            length, single = self.halves[member].update_size, self.halves[member].needs_updates
            if self.mechanism:
                length, scale = layout.parameters, fixed_scale(0)
            if not self.settings.masked:
                exchanges[member] = PlainExchange(
                    [node.name for node in cohort], length, keep=single
                )
                continue
            digest = self._assignment.digest(member, self._models[member])
            vet = partial(self._require_whole_groups, member, cohort)
            try:
                exchanges[member] = self.fleet.open_exchange(
                    self._assignment, member, cohort, length, digest, scale, vet
                )
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
        self._dialogue = Dialogue(
            self.fleet, self._chosen, self._assignment, exchanges, self._attach, self.report
        )

    def _require_whole_groups(self, member: str, cohort: list[Node], names: list[str]) -> None:
        if broken := self.sampling.in_broken_groups(names):
            leaving = {node.name for node in cohort}.difference(names) | broken
            self._chosen = [node for node in self._chosen if node.name not in leaving]
            self._regrouped.add(member)
            raise AggregationError("a client dropped out of its group, so nothing was unmasked")

    def _attach(self, name: str, members: list[str]) -> tuple[dict[str, bytes], dict[str, int]]:
        if self.mechanism and not self._released:
            self.releases, self._released = self.releases + 1, True
            self.on_release()
        since = {member: self.since[member].get(name, 0) for member in members}
        return {member: self._models[member] for member in members}, since

    def _finish(self, replies: Iterable[Message] | None) -> list[str]:
        """Run the exchanges to their ends and apply their means. Return those that need a rerun."""
        self._dialogue.finish(replies)
        again = []
        for member, exchange in self._dialogue.exchanges.items():
            try:
                result = exchange.result()
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
                if isinstance(error, ScaleError) and self.scales.get(member):
                    self.scales[member] = None  # the sum outgrew it; this time it is measured
                    again.append(member)
                elif member in self._regrouped:
                    again.append(member)
            else:
                self.fleet.listener.on_sum(member, result)
                self.scales[member] = None if self.mechanism else result.next_scale
                mean, half = result.mean, self.halves[member]
                if isinstance(result, PlainMean) and half.needs_updates:
                    mean = half.aggregate(result.updates, result.weights)
                self._apply(member, mean, list(result.included))
        return again

    def _apply(self, member: str, mean: Floats, included: list[str]) -> None:
        layout, start = self.layouts[member], self._weights[member]
        if self.mechanism:  # `mean` is already divided by the number of clients
            change, extra = self.mechanism.mean(mean, self.settings.units_per_client), NOTHING
            buffers = start[layout.parameters :]
        else:
            change, extra, buffers, self.report.losses[member] = layout.unpack_mean(mean, start)
        participation = len(included) / sum(member in node.members for node in self._nodes)
        step = self.halves[member].step(
            ServerRound(
                *(self._assignment.round, member, self.settings, layout),
                *(start.copy(), change, extra, participation),
            )
        )
        self._weights[member] = layout.stepped(start, step, buffers)
        self.since[member] |= dict.fromkeys(included, self._assignment.round)
        self.report.included[member] = included
        self.report.abandoned.pop(member, None)
