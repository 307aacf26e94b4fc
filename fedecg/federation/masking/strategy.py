"""The server's side: a strategy that hands another the masked mean in place of the replies."""

import logging
import secrets
from collections.abc import Callable, Iterable
from os import PathLike
from typing import Literal

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedecg.federation.masking.eligibility import (
    require_mean_only,
    require_no_privacy,
    weight_key_of,
)
from fedecg.federation.masking.keys import read_roster
from fedecg.federation.masking.letters import Call
from fedecg.federation.masking.summing import MaskedSum, Residuals, Scales
from fedecg.secagg.encoding import check_lane_bits

_log = logging.getLogger("flwr")


class Masked(Strategy):
    """Run `strategy` on nodes that have `masking_mod`, and show it only their weighted mean.

    It gets a reply from each node in the sum, and all are alike: the mean of the arrays and of the
    metrics, and an equal share of the total weight. Nodes that were left out reply with an error.
    `roster` is a file of the public keys that may take part. `mean_only` vouches that a strategy
    of your own needs no more than that. Raises `InputError` for one that needs single updates.
    `lane_bits=16` halves the upload of large arrays. What rounding leaves out goes into the next
    sum, if all of its nodes were in the last one, and set `masking-residuals`.

    FedAvg, FedProx, FedAvgM, FedAdam, FedYogi, FedAdagrad and client-side fixed clipping with no
    accountant give their unmasked result, up to rounding. A metric that should be added up comes
    back as a mean. The strategy's own `start` is not called. It must sample three nodes or more and
    send each the same message. A reply holds arrays of real numbers, and a `MetricRecord` with the
    strategy's `weighted_by_key`, from 1 to 2³³; a `ConfigRecord` stays on the node.

    A sum takes six messages to each node, or nine the first time if there are over 1,024 values,
    and `timeout` holds for each, so pass `fraction_evaluate=0` if you need no evaluation. A node is
    left out if it fails, is late, has a value that is not finite, or differs from most in its
    reply's layout. If too few are left, the round leaves the model as it was.

    >>> result = Masked(FedAdam()).start(grid, initial_arrays, num_rounds=10)  # doctest: +SKIP
    """

    def __init__(
        self,
        strategy: Strategy,
        *,
        roster: str | PathLike[str] | None = None,
        mean_only: bool = False,
        lane_bits: Literal[16, 32] = 32,
    ) -> None:
        require_mean_only(strategy, vouched=mean_only)
        check_lane_bits(lane_bits)
        if lane_bits == 16:
            require_no_privacy(strategy)
        self.strategy, self._lane_bits = strategy, lane_bits
        self._roster = None if roster is None else read_roster(roster)
        self._run, self._sums = secrets.token_hex(16), 0
        self._scales: Scales = {}
        self._residuals: Residuals = {}
        self._timeout_s: float = 3600
        self._asked: tuple[Grid, list[Message]] | None = None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run Flower's own loop. `timeout` is the seconds that each step of a round may take."""
        self._timeout_s = timeout
        return super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )

    def summary(self) -> None:
        nodes = "any node" if self._roster is None else f"{len(self._roster)} pinned nodes"
        _log.info("\t├──> Masks around %s, for %s", type(self.strategy).__name__, nodes)
        self.strategy.summary()

    # A sum takes several messages and the loop sends one, so all are sent while aggregating.

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._asked = grid, list(self.strategy.configure_train(server_round, arrays, config, grid))
        return []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return self.strategy.aggregate_train(server_round, self._sum())

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        requests = self.strategy.configure_evaluate(server_round, arrays, config, grid)
        self._asked = grid, list(requests)
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(server_round, self._sum())

    def _sum(self) -> list[Message]:
        asked, self._asked = self._asked, None
        if not (asked and asked[1]):
            return []
        self._sums += 1  # not the round, which a second `start` would repeat
        key = weight_key_of(self.strategy)
        call = Call(run=self._run, number=self._sums, weight_key=key, lane_bits=self._lane_bits)
        masked = MaskedSum(*asked, call, self._timeout_s, self._residuals)
        return masked.replies(self._roster, self._scales)
