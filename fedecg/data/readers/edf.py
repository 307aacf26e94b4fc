"""EDF, EDF+ and BDF, continuous or not.

The file is read a block at a time, because edfio holds every channel of a BDF file in memory
several times over. The header's patient and recording fields are never decoded.

Values outside the declared range are kept, and a channel with a blank range has no unit.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedecg.data.readers import limits
from fedecg.data.readers.stored import Channel, Stored, in_turn
from fedecg.data.readers.units import millivolts_in
from fedecg.data.recording import Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

_HEADER_BYTES = 256  # for the file, and as much again for each channel
_FIELD_BYTES = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_ANNOTATIONS = {"EDF Annotations", "BDF Annotations"}


@dataclass(frozen=True)
class _Channel:
    label: str
    unit: str
    scaling: tuple[float, float] | None  # a gain and an offset
    samples: int  # in each data record

    @property
    def millivolts(self) -> float | None:
        return millivolts_in(self.unit) if self.scaling else None


@dataclass(frozen=True)
class _Header:
    channels: list[_Channel]
    sample_bytes: int
    records: int
    record_s: float
    continuous: bool


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    header = _read_header(path)
    channels = [
        Channel(
            channel.label,
            channel.label or None,
            channel.millivolts,
            channel.samples / header.record_s if header.record_s > 0 else None,
            holds="annotations" if channel.label in _ANNOTATIONS else "",
        )
        for channel in header.channels
    ]
    if all(channel.holds for channel in channels) or header.records == 0:
        raise InputError(limits.NO_SAMPLES)
    for number, channel in enumerate(header.channels, 1):
        if not channel.scaling and channel.label not in _ANNOTATIONS:
            limits.warn(f"channel {number} has a blank or empty range, so it has no unit.")

    def load(index: int) -> Recording:
        rate_hz = limits.settle_rate(channels[index].fs_hz, fs_hz)
        limits.check_samples(header.records * header.channels[index].samples)
        signal, calibrated = _read_signal(path, header, index)
        return Recording(signal, rate_hz, calibrated=calibrated)

    return [Stored(channels, in_turn(load))]


def _text(field: bytes) -> str:
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")


def _number(field: bytes) -> float:
    return float(_text(field).replace(",", "."))


def _scaling(*ranges: bytes) -> tuple[float, float] | None:
    """Return the gain and offset that map the digital range to the physical, if both are given."""
    try:
        low, high, digital_low, digital_high = map(_number, ranges)
        gain = (high - low) / (digital_high - digital_low)
    except (ValueError, ZeroDivisionError):
        return None
    return (gain, low - gain * digital_low) if gain and math.isfinite(gain) else None


def _read_header(path: Path) -> _Header:
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(_HEADER_BYTES)
        count = int(_number(fixed[252:256]))
        limits.check_channels(count)
        header_bytes = _HEADER_BYTES * (count + 1)
        limits.check_complete(claimed_bytes=header_bytes, held_bytes=size)
        fields = [[file.read(width) for _ in range(count)] for width in _FIELD_BYTES]
    channels = [
        _Channel(_text(label), _text(unit), _scaling(*ranges), int(_number(samples)))
        for label, _, unit, *ranges, _, samples in zip(*fields, strict=True)
    ]
    if any(channel.samples < 0 for channel in channels):
        raise ValueError("negative length")
    sample_bytes = 3 if fixed.startswith(b"\xff") else 2
    record_bytes = sample_bytes * sum(channel.samples for channel in channels)
    records, held = int(_number(fixed[236:244])), (size - header_bytes) // record_bytes
    # A recorder that loses power leaves the count that it meant to reach, or 0, or -1.
    if records > held > 0 and records * max(c.samples for c in channels) <= limits.MAX_SAMPLES:
        limits.warn(f"the file is cut short. Read {held:,} of its {records:,} records.")
        records = held
    elif records <= 0 < held:
        limits.warn("the recorder did not finish the header, so the file was read to its end.")
        records = held
    records = max(records, 0)
    limits.check_complete(claimed_bytes=header_bytes + records * record_bytes, held_bytes=size)
    continuous = fixed[195:197] != b"+D"
    return _Header(channels, sample_bytes, records, _number(fixed[244:252]), continuous)


def _blocks(path: Path, header: _Header, index: int) -> Iterator[NDArray[np.uint8]]:
    """Yield one channel's bytes, a row for each data record."""
    edges = np.cumsum([0] + [channel.samples for channel in header.channels]) * header.sample_bytes
    block = max(1, limits.BLOCK_VALUES // int(edges[-1]))
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES * (len(header.channels) + 1))
        for start in range(0, header.records, block):
            records = min(block, header.records - start)
            data = np.frombuffer(file.read(records * edges[-1]), np.uint8).reshape(records, -1)
            yield data[:, edges[index] : edges[index + 1]]


def _record_starts(path: Path, header: _Header, samples: int) -> Ints:
    """Return the sample at which each data record starts."""
    packed = np.arange(header.records) * samples
    if header.continuous:
        return packed
    clock = next(i for i, channel in enumerate(header.channels) if channel.label in _ANNOTATIONS)
    rows = (row.tobytes() for block in _blocks(path, header, clock) for row in block)
    onsets_s = np.fromiter((float(re.split(b"[\x14\x15]", row)[0]) for row in rows), float)
    pauses = np.diff(onsets_s, prepend=onsets_s[0] - header.record_s) / header.record_s - 1
    if pauses.min() < -0.5:
        raise InputError("its data records overlap or are out of order. Export it again.")
    missing = np.where(pauses * samples >= 0.99, pauses * samples, 0).round()
    limits.check_samples(header.records * samples + missing.sum())
    return packed + missing.cumsum().astype(np.int64)


def _read_signal(path: Path, header: _Header, index: int) -> tuple[Floats, bool]:
    """Return a channel, and whether it is in millivolts. Values past its stated range are kept."""
    channel = header.channels[index]
    (gain, offset), scale = channel.scaling or (1, 0), channel.millivolts

    starts = _record_starts(path, header, channel.samples)
    signal = np.full(starts[-1] + channel.samples, np.nan, np.float32)
    done = 0
    for block in _blocks(path, header, index):
        parts = block.reshape(len(block), channel.samples, header.sample_bytes)
        digital = parts[..., -1].view(np.int8).astype(np.int32)
        for byte in reversed(range(header.sample_bytes - 1)):
            digital = digital << 8 | parts[..., byte]
        places = starts[done : done + len(block), None] + np.arange(channel.samples)
        signal[places] = (digital * gain + offset) * (scale or 1)
        done += len(block)
    return signal, scale is not None
