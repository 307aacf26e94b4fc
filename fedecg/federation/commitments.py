"""What the clients' ledgers hold them to in this round, so that a rerun asks for nothing else."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from fedecg.secagg.context import Context
from fedecg.secagg.errors import AggregationError
from fedecg.secagg.wire import Step

_UNMASKING = (Step.PROBE_CONFIRM, Step.PROBE_UNMASK, Step.CONFIRM, Step.UNMASK)


@dataclass
class Commitments:
    """Both tables go by member and client."""

    _round: int = -1
    _colluders: dict[tuple[str, str], int] = field(default_factory=dict)
    _line_ups: dict[tuple[str, str], bytes] = field(default_factory=dict)

    def begin(self, number: int) -> None:
        """Forget any other round."""
        if number != self._round:
            self._round, self._colluders, self._line_ups = number, {}, {}

    def note(self, context: Context, step: Step, answered: list[str]) -> None:
        """Note what answering a step has bound these clients to."""
        keys = ((context.member, name) for name in answered)
        if step in _UNMASKING:
            self._line_ups.update(dict.fromkeys(keys, context.line_up))
        elif step.uploads and context.limits.exclusive:
            self._colluders.update(dict.fromkeys(keys, context.limits.colluders))

    def colluders(self, member: str, names: Iterable[str]) -> int:
        """Return how many a rerun must still allow for, though its cohort has shrunk."""
        return max((self._colluders.get((member, name), 0) for name in names), default=0)

    def check(self, context: Context) -> None:
        """Raise `AggregationError` if too few of the cohort are free to join this exchange."""
        wanted = context.line_up
        free = sum(
            self._line_ups.get((context.member, n), wanted) == wanted for n in context.cohort
        )
        if free < context.limits.fewest:
            raise AggregationError(
                "a client dropped out once the round's cohort was fixed, by its probe or its sum"
            )
