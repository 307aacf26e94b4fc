"""The Flower Strategy: a round of secure aggregation for every member of the ensemble."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from logging import INFO

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedecg.config import SMALLEST_COHORT, Settings
from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.checks import Check
from fedecg.federation.dialogue import Dialogue, RoundReport
from fedecg.federation.fleet import Fleet, Node, Regroup
from fedecg.federation.memories import Since, all_start_alike, label_of, labels_after
from fedecg.federation.merging import Absurd, Merger
from fedecg.federation.messages import pack_model
from fedecg.federation.plain import PlainExchange
from fedecg.federation.sampling import Sampling
from fedecg.federation.screening import Screen, Sum
from fedecg.models.layout import Layout
from fedecg.privacy.mechanism import mechanism_of
from fedecg.secagg import AggregationError
from fedecg.secagg.encoding import SavedScale, fixed_scale
from fedecg.secagg.errors import ScaleError
from fedecg.secagg.server import Exchange
from fedecg.signal.arrays import Floats
from fedecg.strategies.halves import ServerHalf

_Part = tuple[str, list[Node]]  # a member, and those of its cohort who make one sum
_TOO_SMALL = "its group is summed apart, and a site in it insists on larger sums"


class SecureAggregation(Strategy):
    """Averages each member over its cohort. Its arrays are one flat vector a member.

    A masked sum takes several steps: `configure_train` returns the first, and `aggregate_train`
    takes its replies and runs the rest. `scales`, `since`, `residuals` and the `halves` outlast a
    round. So do `sampling`, and `releases`, which counts the times that clients were asked for
    noised updates. `on_commitment` runs when it or the groups have grown, before any client hears.
    """

    def __init__(
        self,
        settings: Settings,
        classes: tuple[str, ...],
        layouts: Mapping[str, Layout],
        fleet: Fleet,
        screen: Screen | None = None,
    ) -> None:
        self.settings, self.classes = settings, classes
        self.layouts, self.fleet, self.screen = layouts, fleet, screen
        self.halves = {member: ServerHalf(settings, layout) for member, layout in layouts.items()}
        self.scales: dict[str, SavedScale | None] = {}
        self.since: dict[str, Since] = {member: {} for member in layouts}
        self.residuals: dict[str, dict[str, str]] = {member: {} for member in layouts}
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
        groups = len(self.sampling.groups)
        self._sums: dict[str, list[Sum]] = {member: [] for member in self.layouts}
        self._remembered: set[tuple[str, str]] = set()
        self._left_over: dict[str, dict[str, str]] = {member: {} for member in self.layouts}
        self._choose(server_round)
        self.fleet.groups = self.sampling.groups
        if self.fleet.terms and len(self.sampling.groups) > groups:
            self.on_commitment()  # a site accepts no other group than the first that it hears of
        self.began = time.perf_counter()  # after any wait for clients
        self._assign(server_round)
        parts = {member: self._parts(member) for member in self.layouts}
        self._divided = {member for member, own in parts.items() if len(own) > 1}
        self._open([(member, part) for member, own in parts.items() for part in own])
        return self._dialogue.messages()

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        again = self._finish(replies)
        while again and not self.budget_spent:
            self._open(again)
            again = self._finish(None)
        self._merge()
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

    def _choose(self, number: int) -> None:
        """Choose the round's clients. Real sites are waited for while too few groups are whole."""
        settings = self.settings
        fewest = 3 * settings.group_size if settings.defence else SMALLEST_COHORT * settings.masked
        left_out = self.screen.record["left_out"] if self.screen else ()
        while True:
            self._nodes = sorted(self.fleet.nodes(), key=lambda node: node.name)
            self._chosen = self.sampling.choose(self._admitted(), number)
            grouped = {name for group in self.sampling.groups for name in group}
            missing = grouped.difference(left_out, (node.name for node in self._nodes))
            enough = len(self._chosen) >= min(fewest or 1, settings.clients_per_round or fewest + 1)
            if enough or not missing or not self.fleet.wait_for(sorted(missing)):
                return

    def _admitted(self) -> list[Node]:
        if not self.screen:
            return self._nodes
        groups = self.sampling.groups
        fewest = self.fleet.policy_for(self._nodes if groups else ()).fewest_survivors
        separable = not self.settings.masked or all(len(g) >= fewest(len(g)) for g in groups)
        absent = self.screen.begin(groups, separable=separable)
        return [node for node in self._nodes if node.name not in absent]

    def _parts(self, member: str) -> list[list[Node]]:
        """Divide a cohort into those whose updates the server needs to see apart."""
        cohort, defence = self._cohort(member), self.settings.defence
        searching = self.screen and self.screen.apart
        if cohort and (searching or (defence and self.settings.masked)):
            nodes = {node.name: node for node in cohort}
            groups = ([nodes[n] for n in group if n in nodes] for group in self.sampling.groups)
            parts = [(group, self.fleet.summable(group)) for group in groups]
            for group, fitting in parts if self.settings.masked else ():
                self.report.refusals |= {node.name: _TOO_SMALL for node in group if not fitting}
            return [g for g, fitting in parts if fitting or (g and not self.settings.masked)]
        if cohort and (defence or self.halves[member].needs_updates):
            return [[node] for node in cohort]
        return [cohort]

    def _assign(self, number: int) -> None:
        """Fix what every client is told, for all of the round's exchanges and their reruns."""
        settings, fleet = self.settings, self.fleet
        for member, since in self.since.items() if fleet.terms and settings.masked else ():
            if not all_start_alike(since, self._cohort(member), fleet):
                self._forget(member)
            if not all_start_alike(self.residuals[member], self._cohort(member), fleet):
                self.residuals[member] = {}  # which costs each client half a step at most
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
                },
                self.residuals,
            ),
        )

    def _forget(self, member: str) -> None:
        """Have all start afresh. What the server shares, such as a mean of memories, goes too."""
        self.since[member] = dict.fromkeys(self.since[member], "")
        if len(self.halves[member].share()):
            self.halves[member] = ServerHalf(self.settings, self.layouts[member])
        self.report.afresh.append(member)

    def _scale_key(self, member: str, part: list[Node]) -> str:
        return f"{member} {part[0].name}" if part and member in self._divided else member

    def _open(self, parts: Sequence[_Part]) -> None:
        self._open_parts: list[tuple[str, list[Node], Exchange | PlainExchange]] = []
        self._released = False
        for member, part in parts:
            length = self.halves[member].update_size
            scale = self.scales.get(self._scale_key(member, part))
            # A variance is a difference of two statistics, which 16 bits would not resolve.
            narrow = length - self.layouts[member].tail if self.settings.lane_bits == 16 else 0
            if self.mechanism:
                length, scale = self.layouts[member].parameters, fixed_scale(0)
            try:
                exchange = (
                    self.fleet.open_exchange(self._assignment, member, part, length, scale, narrow)
                    if self.settings.masked
                    else PlainExchange([node.name for node in part], length)
                )
                self._open_parts.append((member, part, exchange))
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
        exchanges = [(member, exchange) for member, _, exchange in self._open_parts]
        self._dialogue = Dialogue(
            *(self.fleet, self._chosen, self._assignment, exchanges),
            *(self._models, self.report, self._count_release, self._remembered),
        )

    def _count_release(self) -> None:
        if self.mechanism and not self._released:
            self.releases, self._released = self.releases + 1, True
            self.on_commitment()

    def _finish(self, replies: Iterable[Message] | None) -> list[_Part]:
        """Run the exchanges to their ends and keep their sums. Return those that need a rerun."""
        self._dialogue.finish(replies)
        for name, reason in self.report.refusals.items():
            if reason == Check.MEMORY.value:
                for member, since in self.since.items():
                    since |= {name: ""} if name in since else {}
                    self.residuals[member].pop(name, None)
        again, leaving = [], set[str]()
        for member, part, exchange in self._open_parts:
            key = self._scale_key(member, part)
            try:
                result = exchange.result()
            except AggregationError as error:
                self.report.abandoned[member] = str(error)
                if isinstance(error, Regroup):
                    leaving.update(error.leaving)
                    again.append((member, part))
                elif isinstance(error, ScaleError) and self.scales.pop(key, None):
                    again.append((member, part))  # the sum outgrew it; this time it is measured
                elif isinstance(error, ScaleError) and self.screen:
                    names = [node.name for node in part]
                    self._sums[member].append(Sum(np.full(1, np.inf), len(names), names))
            else:
                self.fleet.listener.on_sum(member, result)
                self._sums[member].append(Sum(result.mean, result.weight, result.included))
                self._left_over[member] |= dict.fromkeys(result.included, result.residual_label)
                if result.next_scale and not self.mechanism:
                    self.scales[key] = result.next_scale
        self._chosen = [node for node in self._chosen if node.name not in leaving]
        rest = [(m, [node for node in part if node.name not in leaving]) for m, part in again]
        return [(member, self.fleet.summable(part)) for member, part in rest if part]

    def _merge(self) -> None:
        report, screen = self.report, self.screen
        cohorts = {m: sum(m in node.members for node in self._nodes) for m in self.layouts}
        merger = Merger(
            *(self.settings, self.layouts, self.halves, self.mechanism, screen),
            *(self._assignment.round, self._weights, cohorts),
        )
        try:
            self._weights = merger.merge(self._sums, report)
        except Absurd as fault:
            report.refused = True
            report.abandoned = dict.fromkeys(self.layouts, f"the server refused the round: {fault}")
            self.scales.clear()  # they would suit the absurd sum
        if screen and not report.included:
            summed = {name for own in self._sums.values() for s in own for name in s.included}
            screen.note_failure(summed if report.refused else None)
        for member, included in report.included.items():
            remembering = [name for name in included if (name, member) in self._remembered]
            self.since[member] |= dict.fromkeys(included, "")
            self.since[member] |= labels_after(self._assignment, member, remembering)
            if self.settings.lane_bits == 16:
                self.residuals[member] |= {name: self._left_over[member][name] for name in included}
