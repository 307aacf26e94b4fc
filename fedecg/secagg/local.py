"""The whole exchange in one process, for studying the protocol by itself."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fedecg.errors import InputError
from fedecg.secagg.client import Identity, Update, respond
from fedecg.secagg.commons import Commons
from fedecg.secagg.context import parse_context
from fedecg.secagg.encoding import MAX_NARROW_COHORT, MAX_WEIGHT, add_residual, check_lane_bits
from fedecg.secagg.errors import AggregationError, Refusal
from fedecg.secagg.graph import Policy, plan_graph
from fedecg.secagg.ledger import MemoryLedger
from fedecg.secagg.server import Aggregate, Exchange

_NO_MODEL = bytes(32)


class LocalCohort:
    """Clients in this process, each with its own identity, state and ledger."""

    def __init__(
        self, names: Iterable[str], policy: Policy, commons: Commons | None = None
    ) -> None:
        self.policy, self.commons = policy, commons
        self.identities = {name: Identity.generate(name) for name in names}
        self.roster = {name: identity.public_key for name, identity in self.identities.items()}
        self.ledgers = {name: MemoryLedger() for name in self.roster}
        self.states = dict.fromkeys(self.roster, b"")
        self.residuals: dict[str, np.ndarray] = {}

    def answer(self, name: str, request: bytes, update: Update | None) -> bytes:
        """Return a client's reply, or raise its `Refusal`."""
        party = (self.identities[name], self.roster, self.policy, self.ledgers[name])

        def keep(label: str, residual: np.ndarray) -> None:
            self.residuals[name] = residual

        saved = self.states[name]
        reply, self.states[name] = respond(request, saved, *party, update, keep, self.commons)
        return reply

    def run(
        self, exchange: Exchange, updates: Mapping[str, Update], dropouts: Mapping[str, int]
    ) -> Aggregate:
        """Carry `exchange` through. A client in `dropouts` answers only that many requests."""
        asked: Counter[str] = Counter()
        refused = ""
        if self.commons:
            self.commons.exchange = parse_context(exchange.context.packed)
        while not exchange.done:
            for name, request in exchange.requests().items():
                asked[name] += 1
                if asked[name] <= dropouts.get(name, asked[name]):
                    try:
                        exchange.receive(name, self.answer(name, request, updates[name]))
                    except Refusal as refusal:
                        refused = refused or f". Client {name} refused: {refusal}"
            exchange.close_step()
        try:
            return exchange.result()
        except AggregationError as error:
            raise type(error)(f"{error}{refused}") from None


def secure_mean(
    updates: Sequence[ArrayLike],
    weights: ArrayLike,
    neighbours: int | None = None,
    threshold: int | None = None,
    dropouts: Mapping[int, int] | None = None,
    *,
    lane_bits: int = 32,
    residuals: MutableMapping[int, np.ndarray] | None = None,
) -> Aggregate:
    """Return the weighted mean of `updates`, found by a server that sees only masked vectors.

    By default the graph and threshold allow for a tenth of the clients colluding with the server
    and a tenth dropping out. Give `neighbours` (rounded up to even) or `threshold` (a majority of
    a client and its neighbours) to choose them yourself; no collusion is then allowed for.
    `dropouts` maps a client's index to the number of messages it answers before it goes silent.
    A client whose update is not finite leaves itself out. Raises `AggregationError` where no safe
    and correct mean exists.

    `lane_bits=16` halves the uploads of vectors over 1,024 values, and `error_bound` grows. For
    error feedback, pass every call the same dict as `residuals`. It holds, by client's index, what
    rounding has left out so far, and changes only for those who are included.

    >>> result = secure_mean([[1.0], [2.0], [4.0], [9.0]], [1, 1, 2, 5], dropouts={3: 2})
    >>> result.mean.tolist(), result.included
    ([2.75], [0, 1, 2])
    """
    vectors = [_as_numbers(update, f"Update {index}") for index, update in enumerate(updates)]
    counts = _as_numbers(weights, "The list of weights").astype(np.float64)
    _check_arguments(vectors, counts, dropouts or {})
    for name, value in (("neighbours", neighbours), ("threshold", threshold)):
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise InputError(f"{name} is {value!r}. Pass a whole number from 1 up, or None.")
    residuals = {} if residuals is None else residuals
    _check_lanes(lane_bits, vectors, residuals)
    for index, left_over in residuals.items():
        vectors[index] = add_residual(vectors[index], left_over)
    policy = Policy() if neighbours is None and threshold is None else Policy(corrupt=0)
    plan_graph(len(vectors), policy, neighbours, threshold)  # refuse before any key is made

    names = [str(index) for index in range(len(vectors))]
    cohort = LocalCohort(names, policy, Commons())
    exchange = Exchange(
        run="local",
        round=0,
        member="mean",
        cohort=names,
        roster=cohort.roster,
        length=vectors[0].size,
        narrow=vectors[0].size if lane_bits == 16 else 0,
        digest=_NO_MODEL,
        policy=policy,
        neighbours=neighbours,
        threshold=threshold,
    )
    unit = _weight_unit(counts)
    held = {
        name: Update(vector, count / unit, _NO_MODEL, held=True)
        for name, vector, count in zip(names, vectors, counts, strict=True)
    }
    result = cohort.run(exchange, held, {names[i]: n for i, n in (dropouts or {}).items()})
    for name in result.included:
        residuals.pop(int(name), None)
        if result.residual_label:
            residuals[int(name)] = cohort.residuals[name]
    if unit < 1:
        result = replace(result, total=result.total * unit, weight=result.weight * unit)
    return replace(result, included=sorted(map(int, result.included)))


def _weight_unit(weights: np.ndarray) -> float:
    """Return the power of two that lifts fractional weights to the protocol's least, which is 1."""
    unit = min(1.0, 2.0 ** math.floor(math.log2(weights.min())))
    if weights.max() > MAX_WEIGHT * unit:
        raise InputError(
            f"The weights run from {weights.min():g} to {weights.max():g}. "
            "Keep the largest, and its ratio to the smallest, under 2**32."
        )
    return unit


def _as_numbers(given: ArrayLike, what: str) -> np.ndarray:
    with suppress(ValueError):
        array = np.asarray(given)
        if array.ndim == 1 and array.dtype.kind in "fiu":
            return array
    raise InputError(f"{what} is not a 1-D array of real numbers. Flatten or convert it.")


def _check_lanes(bits: int, vectors: list[np.ndarray], residuals: Mapping[int, np.ndarray]) -> None:
    check_lane_bits(bits)
    if bits == 16 and len(vectors) > MAX_NARROW_COHORT:
        raise InputError(
            f"16-bit lanes resolve the sum of {MAX_NARROW_COHORT:,} updates at most, and there are "
            f"{len(vectors):,}. Leave out lane_bits."
        )
    if not isinstance(residuals, MutableMapping) or any(
        index not in range(len(vectors))
        or _as_numbers(left_over, f"Residual {index}").size > vectors[index].size
        for index, left_over in residuals.items()
    ):
        raise InputError("residuals is not of these clients and lengths. Start with an empty dict.")


def _check_arguments(
    vectors: list[np.ndarray], weights: np.ndarray, dropouts: Mapping[int, int]
) -> None:
    if len(weights) != len(vectors):
        raise InputError(f"There are {len(vectors)} updates but {len(weights)} weights.")
    for index, (vector, weight) in enumerate(zip(vectors, weights.tolist(), strict=True)):
        if vector.size != vectors[0].size:
            raise InputError(
                f"Update {index} has {vector.size} values, but update 0 has {vectors[0].size}."
            )
        if not 0 < weight < math.inf:
            raise InputError(f"Weight {index} is {weight}, but must be finite and above 0.")
    if not isinstance(dropouts, Mapping):
        raise InputError("dropouts is not a mapping. Pass {client's index: messages it answers}.")
    for index, answers in dropouts.items():
        whole = isinstance(index, Integral) and isinstance(answers, Integral)
        if not (whole and 0 <= index < len(vectors) and answers >= 0):
            raise InputError(
                f"dropouts maps {index!r} to {answers!r}. Map a client's index, from 0 to "
                f"{len(vectors) - 1}, to the number of messages it answers."
            )
