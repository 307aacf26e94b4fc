"""From a round's sums to its new weights: screening, any defence, and the strategy's step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.config import Settings
from fedecg.federation.dialogue import RoundReport
from fedecg.federation.screening import Screen, Sum
from fedecg.models.layout import Layout
from fedecg.pieces import DEFENCE
from fedecg.privacy.mechanism import Mechanism
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import NOTHING, ServerRound
from fedecg.strategies.halves import ServerHalf

_FEWEST_TO_COMPARE = 3


class Absurd(Exception):
    """The round is refused. The message says why, and names no client."""


@dataclass
class Merger:
    """One round's. A member has one sum, or one for each client or group that is seen alone.

    `cohorts` counts the clients that could have trained each member.
    """

    settings: Settings
    layouts: Mapping[str, Layout]
    halves: Mapping[str, ServerHalf]
    mechanism: Mechanism | None
    screen: Screen | None
    round: int
    weights: Mapping[str, Floats]
    cohorts: Mapping[str, int]

    def merge(self, sums: Mapping[str, Sequence[Sum]], report: RoundReport) -> dict[str, Floats]:
        """Return the new weights, or raise `Absurd` and leave every member as it was."""
        screen, failed = self.screen, set[str]()
        for member, own in sums.items() if self.settings.defence else ():
            if 0 < len(own) < _FEWEST_TO_COMPARE:
                report.abandoned[member] = f"only {len(own)} sums came, too few for the defence"
                sums = {**sums, member: []}
        if screen and (screen.apart or (self.settings.defence and self.settings.masked)):
            sums, failed = self._without_failures(sums)
        merged = {member: self._as_one(member, own) for member, own in sums.items() if own}
        for member, found in merged.items():
            if fault := self._fault(member, found):
                raise Absurd(fault)
        kept = {member: self.halves[member].state for member in merged}
        losses: dict[str, float] = {}
        stepped = {member: self._step(member, found, losses) for member, found in merged.items()}
        if screen and (fault := screen.check_model(self.weights, stepped)):
            for member, state in kept.items():
                self.halves[member].restore(state)
            raise Absurd(fault)
        report.losses |= losses
        for member, found in merged.items():
            report.included[member] = list(found.included)
            report.abandoned.pop(member, None)
        if screen and merged:
            report.left_out = screen.accept(
                {n for s in merged.values() for n in s.included}, failed
            )
        return {**self.weights, **stepped}

    def _without_failures(
        self, sums: Mapping[str, Sequence[Sum]]
    ) -> tuple[dict[str, list[Sum]], set[str]]:
        faults = [(s, self._fault(member, s)) for member, own in sums.items() for s in own]
        failed = {name for found, fault in faults if fault for name in found.included}
        sound = {m: [s for s in own if failed.isdisjoint(s.included)] for m, own in sums.items()}
        if failed and not any(sound.values()):
            raise Absurd(f"in every group, {next(fault for _, fault in faults if fault)}")
        return sound, failed

    def _as_one(self, member: str, sums: Sequence[Sum]) -> Sum:
        included = sorted(name for found in sums for name in found.included)
        half, name = self.halves[member], self.settings.defence
        if len(sums) == 1 and not half.needs_updates:
            return sums[0]
        rows, weights = np.array([s.mean for s in sums]), np.array([s.weight for s in sums])
        if name:
            mean = DEFENCE.load(name).combine(rows, self.layouts[member].parameters)
            return Sum(mean, len(included), included)
        return Sum(half.aggregate(rows, weights), weights.sum(), included)

    def _fault(self, member: str, found: Sum) -> str:
        if not (screen := self.screen):
            return ""
        if not np.isfinite(found.mean).all():
            return "the sum is too large for any scale, or was altered"
        if self.mechanism:
            return screen.check_weight(found) or screen.check_noised(member, found, self.mechanism)
        update = member, found, self.layouts[member], self.weights[member], self.round
        return screen.check_weight(found) or screen.check_update(*update)

    def _step(self, member: str, found: Sum, losses: dict[str, float]) -> Floats:
        layout, start = self.layouts[member], self.weights[member]
        if self.mechanism:  # the mean is already divided by the number of clients
            change, extra = self.mechanism.mean(found.mean, self.settings.units_per_client), NOTHING
            buffers = start[layout.parameters :]
        else:
            change, extra, buffers, losses[member] = layout.unpack_mean(found.mean, start)
        participation = len(found.included) / self.cohorts[member]
        server = ServerRound(
            self.round, member, self.settings, layout, start.copy(), change, extra, participation
        )
        return layout.stepped(start, self.halves[member].step(server), buffers)
