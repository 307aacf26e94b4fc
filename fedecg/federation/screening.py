"""The server's checks on each sum, and its search for the group that fails them.

They stop the absurd, such as a bug or volts read as millivolts. A patient attacker stays within
them, and is for `fedecg.strategies.defences`.

A sum is refused for any of these, and `run.screening` adds a check on the new model's loss:

- A total weight under 1 or over 2²⁴ a client. Under `epsilon`, anything but 1 a client.
- A step whose root mean square is over 2 × `learning_rate` × `local_steps`. With SGD or a user's
  optimiser or strategy, the limit is at least 1, or 3 times the weights'. Under `epsilon`, it is
  what clipping and noise allow.
- A step, statistics, loss or extra values 30 times the largest of any accepted round.

After three refusals in a row, each fixed group is summed apart for a round, and those that fail are
left out of training and scoring. Groups too small for a sum of their own sit out in turn.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from fedecg.models.layout import Layout
from fedecg.pieces import is_own
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.config import Recipe, Settings
    from fedecg.privacy.mechanism import Mechanism

REFUSALS = 3  # in a row, before the server looks for their source
_MOST_EXAMPLES = 2**24  # of one client
_GROWTH = 30  # over the largest of any accepted round
_TINY_STEP = 1e-4
_MOST_PATIENTS = 100_000  # of one client, whose true number the server is never told


@dataclass(frozen=True)
class Sum:
    """The weighted mean of some clients' updates, and their weight in all."""

    mean: Floats
    weight: float
    included: Sequence[str]


class Screened(TypedDict):
    """What lasts between rounds. `largest` goes by member, and then by what was measured.

    `refusals` counts the latest in a row, and `among` are the clients who were in all of them.
    """

    largest: dict[str, dict[str, float]]
    refusals: int
    among: list[str]
    left_out: list[str]


def nothing_screened() -> Screened:
    return {"largest": {}, "refusals": 0, "among": [], "left_out": []}


def size_of(values: Floats) -> float:
    """Return the root mean square of the values, which is 0 if there are none."""
    return float(np.sqrt(np.square(values, dtype=float).sum() / max(len(values), 1)))


def largest_step(recipe: "Recipe", round_number: int) -> float | None:
    """Return the most that a round can move weights by, if its steps have a set size."""
    if recipe.optimiser == "sgd" or is_own(recipe.optimiser) or is_own(recipe.strategy):
        return None
    drift = round_number if recipe.strategy == "fedbn" else 1  # its layers never start afresh
    return max(2 * recipe.learning_rate * recipe.local_steps * drift, _TINY_STEP)


class Screen:
    """It keeps `record` up to date. Each check returns why it refuses, or nothing."""

    def __init__(self, settings: "Settings", record: Screened) -> None:
        self._settings, self.record = settings, record
        self._sizes: dict[str, dict[str, float]] = {}
        self._suspects: Collection[str] = ()
        self.apart = self.exhausted = False

    def check_weight(self, found: Sum) -> str:
        clients = len(found.included)
        most = 1 if self._settings.epsilon else _MOST_EXAMPLES
        if clients - 0.5 <= found.weight <= most * clients + 0.5:
            return ""
        return f"{clients} clients claim a weight of {found.weight:.3g} in all"

    def check_noised(self, member: str, found: Sum, mechanism: "Mechanism") -> str:
        """Clipping and the noise's own size bound an honest sum."""
        units = _MOST_PATIENTS if self._settings.privacy_unit == "patient" else 1
        length = len(found.mean)
        limit = mechanism.longest_mean(length, len(found.included), units) / length**0.5
        return self._compare(member, {"noised sum": size_of(found.mean)}, {"noised sum": limit})

    def check_update(
        self, member: str, found: Sum, layout: Layout, start: Floats, round_number: int
    ) -> str:
        settings = self._settings
        change, extra, buffers, loss = layout.unpack_mean(found.mean, start)
        held = start[layout.parameters :]
        sizes = {
            "step": size_of(change),
            "strategy's extra values": size_of(extra),
            "statistics": size_of(buffers[np.isfinite(buffers)]),
            "training loss": abs(loss),
        }
        rate = 2 * settings.learning_rate * settings.local_steps
        unbounded = max(rate, 3 * size_of(start[: layout.parameters]), 1)
        limits = dict.fromkeys(sizes, 1e6)
        limits["step"] = largest_step(settings, round_number) or unbounded
        limits["statistics"] = max(1e6, _GROWTH * size_of(held[np.isfinite(held)]))
        return self._compare(member, sizes, limits)

    def _compare(self, member: str, sizes: dict[str, float], limits: dict[str, float]) -> str:
        self._sizes[member] = sizes
        for name, size in self.record["largest"].get(member, {}).items():
            floor = _TINY_STEP if name == "step" else 10
            limits[name] = min(limits[name], _GROWTH * max(size, floor))
        for name, size in sizes.items():
            if size > limits[name]:
                return f"the size of the {name} is {size:.3g}, against {limits[name]:.3g} at most"
        return ""

    def check_model(self, before: Mapping[str, Floats], after: Mapping[str, Floats]) -> str:
        """Look at the weights that a round would leave."""
        for member, weights in after.items():
            if (np.isfinite(before[member]) & ~np.isfinite(weights)).any():
                return "the new weights are not finite"
        return ""

    def begin(self, groups: Sequence[Collection[str]], *, separable: bool) -> set[str]:
        """Plan a round, and return who stays out of it.

        After `REFUSALS`, each group is summed `apart` if that is `separable`. If that finds
        nothing, each stays out of a round in turn.
        """
        left_out = set(self.record["left_out"])
        groups = [group for group in groups if left_out.isdisjoint(group)]
        self._tries = [*([()] * separable), *groups] if len(groups) > 1 else []
        turn = self.record["refusals"] - REFUSALS
        searching = 0 <= turn < len(self._tries)
        self._suspects, self._sizes = self._tries[turn] if searching else (), {}
        self.apart = searching and not self._suspects
        return left_out.union(self._suspects)

    def accept(self, included: Collection[str], failed: Collection[str]) -> list[str]:
        """Note a round that counted, without the clients whose own sums `failed`.

        Return those who are left out from now on.
        """
        for member, sizes in self._sizes.items():
            before = self.record["largest"].get(member, {})
            self.record["largest"][member] = {k: max(v, before.get(k, 0)) for k, v in sizes.items()}
        # A round without one group shows its fault only if nobody else in doubt was missing too.
        doubted = set(self.record["among"]).difference(included)
        shown = self._suspects if doubted and doubted.issubset(self._suspects) else ()
        leaving = sorted(failed if self.apart else shown)
        self.record["left_out"] += leaving
        self.record["refusals"] = 0
        return leaving

    def note_failure(self, refused: Collection[str] | None) -> None:
        """Note a round that did not count, with the clients in it if it was `refused`.

        Drop-outs start no search, nor stall one.
        """
        if refused is not None:
            earlier = self.record["among"] if self.record["refusals"] else refused
            self.record["among"] = sorted(set(earlier).intersection(refused))
        self.record["refusals"] += refused is not None or self.record["refusals"] >= REFUSALS
        self.exhausted = self.record["refusals"] >= REFUSALS + len(self._tries)
        if self.exhausted:
            self.record["refusals"] = 0  # for whoever mends the cause and resumes
