"""ISHNE's Holter format (Badilini 1998), read a block at a time. The patient's fields are not."""

import struct
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.hospital.strips import ecg_channel
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.readers.stored import Stored, from_counts
from fedecg.signal.arrays import Floats

# Samples and where they start; the leads' number, codes and nanovolts; and the rate.
_HEADER = struct.Struct("<14xI4xI130xh12h24x12h42xh248x")
_LEADS = dict(enumerate(["X", "Y", "Z", *STANDARD_LEADS, "ES", "AS", "AI"], 2))
_LEAD_FAULT = -32768


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    size = path.stat().st_size
    limits.check_complete(claimed_bytes=_HEADER.size, held_bytes=size)
    with path.open("rb") as file:
        stated, start, count, *leads, rate_hz = _HEADER.unpack(file.read(_HEADER.size))
    if not 1 <= count <= 12 or start < _HEADER.size:
        raise ValueError("impossible header")
    limits.check_complete(claimed_bytes=start, held_bytes=size)
    frames = (size - start) // (2 * count)
    limits.check_samples(frames)
    # Writers differ on whether the header counts the samples of one lead or of all.
    if stated > frames and stated // count != frames:
        limits.warn(limits.CUT_SHORT)
    channels = [
        ecg_channel(_LEADS.get(code, ""), number, max(nanovolts, 0) / 1e6, max(rate_hz, 0) or None)
        for number, (code, nanovolts) in enumerate(zip(leads[:count], leads[12:], strict=False), 1)
    ]

    def counts(index: int) -> Floats:
        signal, block = np.empty(frames, np.float32), max(limits.BLOCK_VALUES // count, 1)
        with path.open("rb") as file:
            file.seek(start)
            for first in range(0, frames, block):
                part = signal[first : first + block]
                part[:] = np.frombuffer(file.read(2 * count * len(part)), "<i2")[index::count]
                part[part == _LEAD_FAULT] = np.nan
        return signal

    return [from_counts(channels, counts, fs_hz)]
