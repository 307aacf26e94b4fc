"""The Flower Strategy: a round of secure aggregation for every member of the ensemble."""

import time
from collections.abc import Callable, Iterable, Mapping
from logging import INFO

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedecg.config import Settings
from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.checks import Check
from fedecg.federation.dialogue import Dialogue, RoundReport
from fedecg.federation.fleet import Fleet, Node, Regroup
from fedecg.federation.memories import Since, all_start_alike, label_of, labels_after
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
    updates. `on_commitment` runs when it or the groups have grown, before any client hears of it.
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
        self.since: dict[str, Since] = {member: {} for member in layouts}
        self.report = RoundReport()
        self.sampling, self.mechanism = Sampling(settings), mechanism_of(settings)
        self.releases = 0
        self.on_commitment: Callable[[], None] = lambda: None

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
        self._weights = {member: arrays[member].numpy() for member in self.layouts}
        self._nodes = sorted(self.fleet.nodes(), key=lambda node: node.name)
        groups = len(self.sampling.groups)
        self._chosen = self.sampling.choose(self._nodes, server_round)
        self.fleet.groups = self.sampling.groups
        if self.fleet.terms and len(self.sampling.groups) > groups:
            self.on_commitment()  # a site accepts no other group than the first that it hears of
        self.began = time.perf_counter()  # after any wait for clients
        self._assign(server_round)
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

    def _cohort(self, member: str) -> list[Node]:
        cohort = [node for node in self._chosen if member in node.members]
        return self.fleet.summable(cohort) if self.settings.masked else cohort

    def _assign(self, number: int) -> None:
        """Fix what every client is told, for all of the round's exchanges and their reruns."""
        settings, fleet = self.settings, self.fleet
        for member, since in self.since.items() if fleet.terms and settings.masked else ():
            if not all_start_alike(since, self._cohort(member), fleet):
                self._forget(member)
        self._models = {m: pack_model(w, self.halves[m].share()) for m, w in self._weights.items()}
        self._assignment = Assignment(
            recipe=settings.recipe(),
            classes=self.classes,
            round=number,
            masked=settings.masked,
            terms=fleet.terms,
            models={member: hash_of(model) for member, model in self._models.items()},
            synthetic=max((node.synthetic for node in self._chosen), default=""),
            table=tabulate(
                {
                    n.name: {
                        m: label_of(self.since[m], n.name) for m in self._models if m in n.members
                    }
                    for n in self._chosen
                }
            ),
        )

    def _forget(self, member: str) -> None:
        """Have all start afresh. What the server shares, such as a mean of memories, goes too."""
        self.since[member] = dict.fromkeys(self.since[member], "")
        if len(self.halves[member].share()):
            self.halves[member] = ServerHalf(self.settings, self.layouts[member])
        self.report.afresh.append(member)

    def _open(self, members: Iterable[str]) -> None:
        exchanges: dict[str, Exchange | PlainExchange] = {}
        self._released = False
        for member in members:
            cohort = self._cohort(member)
            layout, scale = self.layouts[member], self.scales.get(member)
            length, single = self.halves[member].update_size, self.halves[member].needs_updates
            if self.mechanism:
                length, scale = layout.parameters, fixed_scale(0)
            if not self.settings.masked:
                exchanges[member] = PlainExchange(
                    [node.name for node in cohort], length, keep=single
                )
                continue
            try:
                exchanges[member] = self.fleet.open_exchange(
                    self._assignment, member, cohort, length, scale
                )
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
        self._dialogue = Dialogue(
            *(self.fleet, self._chosen, self._assignment, exchanges),
            *(self._models, self.report, self._count_release),
        )

    def _count_release(self) -> None:
        if self.mechanism and not self._released:
            self.releases, self._released = self.releases + 1, True
            self.on_commitment()

    def _finish(self, replies: Iterable[Message] | None) -> list[str]:
        """Run the exchanges to their ends and apply their means. Return those that need a rerun."""
        self._dialogue.finish(replies)
        for name, reason in self.report.refusals.items():
            for since in self.since.values() if reason == Check.MEMORY.value else ():
                since |= {name: ""} if name in since else {}
        again = []
        for member, exchange in self._dialogue.exchanges.items():
            try:
                result = exchange.result()
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
                if isinstance(error, ScaleError) and self.scales.get(member):
                    self.scales[member] = None  # the sum outgrew it; this time it is measured
                    again.append(member)
                elif isinstance(error, Regroup):
                    self._chosen = [n for n in self._chosen if n.name not in error.leaving]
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
        remembering = [name for name in included if (name, member) in self._dialogue.remembered]
        self.since[member] |= dict.fromkeys(included, "")
        self.since[member] |= labels_after(self._assignment, member, remembering)
        self.report.included[member] = included
        self.report.abandoned.pop(member, None)
