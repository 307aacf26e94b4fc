"""Weighted vectors as integers, in a form whose sum shows whether it has wrapped around.

Each block of 256 values has its own step, a power of two. Beside the values travel twelve 64-bit
header lanes: a canary, an overflow alarm, the weight in two parts, and eight linear checksums.
The first blocks may be *narrow*, with 16-bit lanes. What their rounding leaves out is a client's
*residual*, which it can add to its next update (Seide et al., Interspeech 2014).
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fedecg.errors import InputError
from fedecg.secagg.crypto import aligned, derive, key_stream
from fedecg.secagg.errors import AggregationError, ScaleError

BLOCK = 256
SHORT = 1024  # up to this length, 64-bit lanes cost less than finding a scale
MAX_LENGTH = 200_000_000
MAX_WEIGHT = 2**33
HEADER_LANES = 12
MAX_NARROW_COHORT = 1024  # a probed 16-bit scale leaves each of so many about 16 steps

_CANARY, _ALARM, _WHOLE, _FRACTION = range(4)
_CHECKSUMS = slice(4, HEADER_LANES)
_CHUNK_BLOCKS = 128
_HEADROOM = 32  # how far a sum may grow from one round to the next
_NARROW_HEADROOM = 16
_FINE_ENOUGH = 2.0**-25  # precision beyond this is better spent on more headroom

SavedScale = dict[str, Any]


@dataclass(frozen=True)
class Scale:
    """A lane width, and for each block the exponent of its step, as a signed byte.

    The first `narrow` blocks of a 32-bit scale have 16-bit lanes instead.
    """

    lane_bytes: int
    exponents: bytes
    narrow: int = 0

    @classmethod
    def of(cls, lane_bytes: int, exponents: np.ndarray, narrow: int = 0) -> "Scale":
        """Return the scale with these exponents."""
        return cls(lane_bytes, np.clip(exponents, -128, 127).astype(np.int8).tobytes(), narrow)

    @cached_property
    def steps(self) -> np.ndarray:
        """What one unit is worth, in each block."""
        return np.ldexp(1.0, np.frombuffer(self.exponents, np.int8))


@dataclass(frozen=True)
class Lanes:
    """An encoded vector, masked or not, or a sum of them. `values` follow the `narrow` ones."""

    header: np.ndarray
    narrow: np.ndarray
    values: np.ndarray

    @classmethod
    def unfilled(cls, length: int, scale: Scale) -> "Lanes":
        """Return a header of zeros, and room for the values."""
        narrow = aligned(scale.narrow * BLOCK, "<u2")
        values = aligned(length - narrow.size, f"<u{scale.lane_bytes}")
        return cls(np.zeros(HEADER_LANES, "<u8"), narrow, values)

    @classmethod
    def zeros(cls, length: int, scale: Scale) -> "Lanes":
        """Return the sum of no vectors."""
        lanes = cls.unfilled(length, scale)
        lanes.narrow[:] = lanes.values[:] = 0
        return lanes

    @property
    def alarmed(self) -> bool:
        """Whether some value did not fit the scale, or was not finite."""
        return bool(self.header[_ALARM])

    @property
    def arrays(self) -> list[np.ndarray]:
        """The lanes in their order on the wire."""
        return [array for array in (self.header, self.narrow, self.values) if array.size]


def check_lane_bits(bits: int) -> None:
    """Raise `InputError` unless a caller's `lane_bits` is one of the two."""
    if bits not in (16, 32):
        raise InputError(f"lane_bits is {bits!r}. Pass 32, or 16 for uploads of half the size.")


def count_blocks(length: int) -> int:
    """Return the number of blocks in a vector. The last may be short."""
    return -(-length // BLOCK)


@np.errstate(over="ignore", invalid="ignore")
def encode(values: np.ndarray, weight: float, scale: Scale, clients: int, salt: bytes) -> Lanes:
    """Return `weight * values` in steps of `scale`. If it cannot fit, return noise and an alarm."""
    lanes = Lanes.unfilled(values.size, scale)
    checksums = _Checksums(salt, len(scale.exponents)) if scale.lane_bytes == 4 else None
    limit = 2.0**36 if checksums else 2.0 ** (63 - (clients - 1).bit_length())
    factors = (weight / scale.steps)[:, None]
    np.setbufsize(BLOCK)  # or NumPy spreads the factors out first; `errstate` undoes it
    for blocks, span, signed, units in _chunks(lanes):
        rounded = units.ravel()[: signed.size]
        rounded[:] = values[span]
        np.rint(np.multiply(units, factors[blocks], out=units), out=units)
        peak = max(-np.minimum.reduce(rounded), np.maximum.reduce(rounded))
        if not peak < limit:
            return _spoil(lanes)
        # The direct cast is the faster, but only a cast between integers is sure to wrap.
        signed[:] = rounded if peak < 2.0 ** (8 * signed.itemsize - 1) else rounded.astype(np.int64)
        if checksums:
            checksums.take(blocks, units)
    lanes.header[_CHECKSUMS] = checksums.total() if checksums else 0
    lanes.header[_WHOLE] = int(weight)
    lanes.header[_FRACTION] = round(weight % 1 * 2**40)
    return lanes


def residual(values: np.ndarray, weight: float, scale: Scale) -> np.ndarray:
    """Return what `encode` rounds off the narrow values, which is half a step at most."""
    factors = (weight / scale.steps[: scale.narrow])[:, None]
    with np.errstate(over="ignore", invalid="ignore"):  # then `encode` raises the alarm
        units = values[: scale.narrow * BLOCK].reshape(-1, BLOCK) * factors
        return ((units - np.rint(units)) / factors).astype(np.float32).ravel()


def add_residual(values: np.ndarray, left_over: np.ndarray) -> np.ndarray:
    """Return the values, with an earlier update's `residual` added to the first of them."""
    return values + np.pad(left_over, (0, len(values) - len(left_over)))


def decode(lanes: Lanes, scale: Scale, salt: bytes) -> tuple[np.ndarray, float]:
    """Return the sum of weighted values and the sum of weights, or raise if either is wrong."""
    if lanes.header[_CANARY]:
        raise AggregationError("the masks did not cancel: a client did not follow the protocol")
    if lanes.alarmed:
        raise ScaleError("a client's weighted values are too large for the fixed-point scale")
    total = np.empty(lanes.narrow.size + lanes.values.size)
    steps = scale.steps[:, None]
    checksums = _Checksums(salt, len(steps))
    for blocks, span, signed, units in _chunks(lanes):
        units.ravel()[: signed.size] = signed
        if scale.lane_bytes == 4:
            checksums.take(blocks, units)
        units *= steps[blocks]
        total[span] = units.ravel()[: signed.size]
    if not np.array_equal(checksums.total(), lanes.header[_CHECKSUMS]):
        raise ScaleError("the sum fails its checksum: it outgrew the scale, or a client altered it")
    weight = int(lanes.header[_WHOLE]) + int(lanes.header[_FRACTION]) / 2**40
    if not weight:
        raise AggregationError("the weights add up to zero")
    return total, weight


def block_peaks(values: np.ndarray) -> np.ndarray:
    """Return the largest magnitude in each block."""
    peaks, starts = [], np.arange(0, _CHUNK_BLOCKS * BLOCK, BLOCK)
    for start in range(0, values.size, _CHUNK_BLOCKS * BLOCK):
        # The bits of magnitudes are in the same order as they are, and faster to compare.
        bits = np.abs(values[start : start + _CHUNK_BLOCKS * BLOCK]).view(f"i{values.itemsize}")
        peaks.append(np.maximum.reduceat(bits, starts[: count_blocks(bits.size)]))
    return np.concatenate(peaks).view(values.dtype).astype(np.float64)


def probe(values: np.ndarray, weight: float) -> np.ndarray:
    """Return for each block the least power of two, from 2**-12, above its weighted magnitudes."""
    peaks = np.fmin(block_peaks(values), 2.0**900) * weight  # so NaN too raises the alarm
    return np.ldexp(1.0, np.frexp(np.maximum(peaks, 2.0**-13))[1])


@lru_cache(maxsize=16)
def probe_scale(length: int) -> Scale:
    """Return the scale that sums the probes of vectors of `length` exactly."""
    return Scale.of(8, np.full(count_blocks(count_blocks(length)), -12))


def scale_from_probes(total: np.ndarray, clients: int, narrow: int = 0) -> Scale:
    """Return the finest scale that the clients whose probes add up to `total` must fit."""
    room = np.where(np.arange(total.size) < narrow, 2**15, 2**31) - clients
    return Scale.of(4, np.frexp(total / room)[1], narrow)


def wide_scale(length: int, clients: int) -> Scale:
    """Return the 64-bit scale, which fits any weighted values under 2**33."""
    return Scale.of(8, np.full(count_blocks(length), (clients - 1).bit_length() - 30))


def fixed_scale(exponent: int) -> SavedScale:
    """Return a scale that never adapts, and sums multiples of 2**exponent exactly in 32 bits."""
    return {"version": 1, "fixed": exponent}


def next_scale(
    peaks: np.ndarray,
    weight: float,
    included: int,
    clients: int,
    narrow: int = 0,
    used: Scale | None = None,
) -> SavedScale:
    """Return, as JSON, a scale for means with such `peaks`. It tells no more than the mean.

    Its first blocks are `narrow`, even if a drop-out made the scale that was `used` a wide one.
    """
    finest = weight / included * _FINE_ENOUGH
    exponents = np.frexp(np.maximum(peaks * weight * _HEADROOM / 2**31, finest))[1]
    if not narrow:
        return {"version": 1, "clients": clients, "exponents": exponents.tolist()}
    # A quiet block may wake up, so each has room for a typical one's peak.
    own = peaks[:narrow]
    own = np.maximum(own, np.median(own[own > 0]) if own.any() else 0)
    wanted = np.frexp(np.maximum(own * weight * _NARROW_HEADROOM / 2**15, finest))[1]
    if used and used.narrow:  # a step that only halves leaves room for the last one's residuals
        wanted = np.maximum(wanted, np.frombuffer(used.exponents, np.int8, narrow) - 1)
    exponents[:narrow] = wanted
    return {"version": 2, "clients": clients, "narrow": narrow, "exponents": exponents.tolist()}


def load_scale(
    saved: SavedScale | None, length: int, clients: int, narrow: int = 0
) -> Scale | None:
    """Return the scale to announce to a cohort of `clients`, or None if a probe must find one."""
    if saved is None:
        return wide_scale(length, clients) if length <= SHORT else None
    try:
        if "fixed" in saved:
            exponents = np.full(count_blocks(length), saved["fixed"], np.int64)
        else:
            growth = round(math.log2(clients / saved["clients"]))
            exponents = np.array(saved["exponents"], np.int64) + growth
        had = saved["narrow"] if saved["version"] == 2 else 0
        if saved["version"] in (1, 2) and exponents.shape == (count_blocks(length),):
            if "fixed" in saved:
                return Scale.of(4, exponents)
            return Scale.of(4, exponents, narrow) if had == narrow else None
    except (ArithmeticError, KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"The saved scale is damaged, or is not for {length:,} values. Pass none to find a new one."
    )


def _chunks(lanes: Lanes) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
    """Yield which blocks, which values, their signed lanes, and zero-padded rows of scratch."""
    length, start = lanes.narrow.size + lanes.values.size, 0
    scratch = aligned(min(_CHUNK_BLOCKS, count_blocks(length)) * BLOCK, "f8").reshape(-1, BLOCK)
    for array in lanes.arrays[1:]:
        for at in range(0, array.size, scratch.size):
            signed = array[at : at + scratch.size].view(f"<i{array.itemsize}")
            first, rows = start // BLOCK, scratch[: count_blocks(signed.size)]
            rows.ravel()[signed.size :] = 0
            yield slice(first, first + len(rows)), slice(start, start + signed.size), signed, rows
            start += signed.size


class _Checksums:
    """Blocks that it was not given count as zeros."""

    def __init__(self, salt: bytes, blocks: int) -> None:
        self._within, self._between = _checksum_factors(salt, blocks)
        self._sums = np.zeros(self._between.shape)

    def take(self, blocks: slice, units: np.ndarray) -> None:
        self._sums[:, blocks] = self._within @ units.T  # exact, as 2**36 * 2**8 * 256 < 2**53

    def total(self) -> np.ndarray:
        return np.einsum("rb,rb->r", self._sums.astype(np.int64).view(np.uint64), self._between)


@lru_cache(maxsize=8)
def _checksum_factors(salt: bytes, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    stream = key_stream(derive(salt, "checksum"))
    within = np.frombuffer(stream.update(bytes(BLOCK * 8)), np.uint8).reshape(BLOCK, 8) + 1.0
    between = np.frombuffer(stream.update(bytes(blocks * 64)), "<u8").reshape(blocks, 8)
    return within.T.copy(), between.T.copy()


def _spoil(lanes: Lanes) -> Lanes:
    # Zeros would let a server pick a scale that only one client fits, and read that client.
    for array in (lanes.header[_ALARM:], *lanes.arrays[1:]):
        array[:] = np.frombuffer(os.urandom(array.nbytes), array.dtype)
    return lanes
