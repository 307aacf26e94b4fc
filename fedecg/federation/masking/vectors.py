"""A reply's arrays and metrics as one vector, and the mean of such vectors as a reply again."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, StringConstraints

from fedecg.secagg.encoding import BLOCK, MAX_WEIGHT, SHORT, count_blocks
from fedecg.secagg.errors import Refusal

Vector = NDArray[np.float64]
LaneBits = Annotated[Literal[16, 32], Field(exclude_if=lambda bits: bits == 32)]
"""Unwritten at 32, so that peers that do not know the key still read and hash the same letters."""

_MOST_CHANNELS = 4096


class Piece(BaseModel):
    """An array, or a metric if it has no `dtype`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    record: str
    name: str
    shape: Annotated[tuple[NonNegativeInt, ...], Field(max_length=32)]
    dtype: Annotated[str, StringConstraints(pattern="^float(16|32|64)$")] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def may_be_narrow(self) -> bool:
        """Metrics and short rows may not: a coarse step could turn a running variance negative."""
        return bool(self.dtype) and (len(self.shape) > 1 or self.size > _MOST_CHANNELS)


class Form(BaseModel):
    """What a reply holds, less its values. This much travels in the clear."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    pieces: tuple[Piece, ...]
    weight_record: str
    lane_bits: LaneBits = 32

    @classmethod
    def read(
        cls, reply: RecordDict, weight_key: str, lane_bits: LaneBits = 32
    ) -> tuple[Self, list[Vector], float]:
        """Return a reply's form, the values of each piece, and its weight."""
        holders = [key for key, record in reply.metric_records.items() if weight_key in record]
        if len(holders) != 1:
            raise Refusal(f"its reply needs one MetricRecord that holds '{weight_key}'")
        weight = reply.metric_records[holders[0]][weight_key]
        if isinstance(weight, list) or not 1 <= weight <= MAX_WEIGHT:
            raise Refusal(f"its '{weight_key}' is not a number from 1 to 2**33")
        found = list(_pieces_of(reply, weight_key))
        pieces = tuple(piece for piece, _ in found)
        form = cls(pieces=pieces, weight_record=holders[0], lane_bits=lane_bits)
        return form, [values.astype(np.float64).ravel() for _, values in found], weight

    def length(self, *, apart: bool) -> int:
        """Return the vector's length. `apart` starts each piece on a block of its own.

        A block shares one fixed-point scale, so a large metric would blur small weights beside it.
        Only a short vector can do without, as it is summed in 64 bits.
        """
        end = self._starts(apart)[-1]
        return max(end, SHORT + 1 if apart else 1)

    @property
    def narrow(self) -> int:
        """How many values go in 16-bit lanes. Set apart, their pieces come first."""
        return sum(count_blocks(p.size) * BLOCK for p in self.pieces if self._is_narrow(p))

    def _is_narrow(self, piece: Piece) -> bool:
        return self.lane_bits == 16 and piece.may_be_narrow

    def _starts(self, apart: bool) -> list[int]:
        """Return where each piece starts, and then where the vector ends."""
        starts, ends = [], {True: 0, False: self.narrow if apart else 0}
        for piece in self.pieces:
            narrow = apart and self._is_narrow(piece)
            starts.append(ends[narrow])
            ends[narrow] += count_blocks(piece.size) * BLOCK if apart else piece.size
        return [*starts, ends[False]]

    def changes(self, values: list[Vector], request: RecordDict) -> Vector:
        """Return the pieces end to end, less the request's arrays of the same names and shapes.

        Changes are small and so round finely, and an array that did not change comes back exactly.
        """
        parts = [np.zeros(0)]
        for piece, own, base in zip(self.pieces, values, self._bases(request), strict=True):
            parts.append(np.subtract(own, base, out=np.zeros_like(own), where=own != base))
            if not np.isfinite(parts[-1]).all():
                raise Refusal(f"its '{piece.name}' is not finite")
        return np.concatenate(parts)

    def spread(self, changes: Vector, length: int) -> Vector:
        """Return what `changes` gave, as the vector of that length."""
        apart = length == self.length(apart=True)
        vector = np.zeros(self.length(apart=apart))
        places = zip(self.pieces, self._starts(False), self._starts(apart), strict=False)
        for piece, source, target in places:
            vector[target : target + piece.size] = changes[source : source + piece.size]
        return vector

    def reply(
        self, mean: Vector, request: RecordDict, weight_key: str, weight: float
    ) -> RecordDict:
        """Return the reply of a node whose vector is `mean`."""
        starts = self._starts(len(mean) == self.length(apart=True))
        arrays: dict[str, ArrayRecord] = {}
        metrics = {self.weight_record: MetricRecord({weight_key: weight})}
        for piece, start, base in zip(self.pieces, starts, self._bases(request), strict=False):
            values = (base + mean[start : start + piece.size]).reshape(piece.shape)
            if piece.dtype:
                record = arrays.setdefault(piece.record, ArrayRecord())
                record[piece.name] = Array(values.astype(piece.dtype))
            else:
                metrics.setdefault(piece.record, MetricRecord())[piece.name] = values.tolist()
        return RecordDict({**arrays, **metrics})

    def _bases(self, request: RecordDict) -> Iterator[Vector | float]:
        sent = {name: a for record in request.array_records.values() for name, a in record.items()}
        for piece in self.pieces:
            base = sent.get(piece.name) if piece.dtype else None
            fits = base is not None and tuple(base.shape) == piece.shape
            yield _numbers(piece.name, base).astype(np.float64).ravel() if base and fits else 0.0


def _numbers(name: str, array: Array) -> np.ndarray:
    try:
        values = array.numpy()
    except (TypeError, ValueError):
        raise Refusal(f"'{name}' is not a NumPy array") from None
    if values.dtype.kind not in "biuf" or values.itemsize > 8:
        raise Refusal(f"'{name}' holds {values.dtype}, and only real numbers can be masked")
    return values


def _pieces_of(reply: RecordDict, weight_key: str) -> Iterator[tuple[Piece, np.ndarray]]:
    for key, arrays in sorted(reply.array_records.items()):
        for name, array in arrays.items():
            values = _numbers(name, array)
            # As in Flower's own mean, whole numbers come back as float64.
            dtype = values.dtype.name if values.dtype.kind == "f" else "float64"
            yield Piece(record=key, name=name, shape=values.shape, dtype=dtype), values
    for key, metrics in sorted(reply.metric_records.items()):
        for name in sorted(metrics.keys() - {weight_key}):
            values = np.asarray(metrics[name], np.float64)
            yield Piece(record=key, name=name, shape=values.shape), values
