"""Aggregation with no masks, for comparison. It has the interface of `secagg.server.Exchange`."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.secagg import AggregationError
from fedecg.signal.arrays import Floats

_WEIGHT = struct.Struct("<d")


def plain_upload(update: Floats, weight: float) -> bytes:
    """Return a client's reply."""
    return _WEIGHT.pack(weight) + update.astype("<f4").tobytes()


@dataclass(frozen=True)
class PlainMean:
    """The weighted mean, the clients in it and their weight in all."""

    mean: Floats
    included: list[str]
    weight: float
    next_scale: None = None
    residual_label: str = ""


class PlainExchange:
    """One step, in which clients send their updates as they are."""

    needs_update = True

    def __init__(self, cohort: Sequence[str], length: int) -> None:
        self.done = False
        self._waiting = set(cohort)
        self._weights: dict[str, float] = {}
        self._coarse, self._fine = np.zeros(length), np.zeros(length)

    def requests(self) -> dict[str, bytes]:
        return dict.fromkeys(sorted(self._waiting), b"")

    def receive(self, name: str, reply: bytes) -> bool:
        if name not in self._waiting or len(reply) != _WEIGHT.size + 4 * len(self._coarse):
            return False
        (weight,) = _WEIGHT.unpack_from(reply)
        weighted = weight * np.frombuffer(reply, "<f4", offset=_WEIGHT.size).astype(float)
        if not (weight > 0 and np.isfinite(weighted).all()):
            return False
        # Sums on two fixed grids are exact, so the order of arrival cannot change the model.
        coarse = np.rint(weighted * 2.0**8) / 2.0**8
        self._coarse += coarse
        self._fine += np.rint((weighted - coarse) * 2.0**46) / 2.0**46
        self._waiting.remove(name)
        self._weights[name] = weight
        return True

    def close_step(self) -> None:
        self.done = True

    def result(self) -> PlainMean:
        if not self._weights:
            raise AggregationError("no client sent an update")
        total = self._coarse + self._fine
        weight = sum(sorted(self._weights.values()))
        return PlainMean(total / weight, sorted(self._weights), weight)
