"""Movesense's JSON: packets of `Samples`, each with a `Timestamp` in milliseconds.

Its apps and tools wrap the packets in different ways, and a log that was cut off is not valid
JSON. So the packets are picked out of the text, a block at a time, and the rest is passed over.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.columns import Column, read_columns
from fedecg.data.readers.preamble import Facts
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.tables import open_text
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_BLOCK_CHARS = 1 << 20
_MILLIVOLTS_A_COUNT = 0.000381469726563  # from Movesense's API reference
# An object with none inside it, and the name that it has, if any.
_PACKET = re.compile(r'(?:"([^"{}]{0,64}+)"\s*+:\s*+\[?\s*+)?(\{[^{}]*+\})')
_IN_MILLIVOLTS = re.compile(r"(?i)ecg[\\/\d]*mv")


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    if (first := next(_blocks(path), None)) is None:
        raise InputError(
            "the file is JSON, but holds no packets of ECG as Movesense writes them. "
            "Export the recording as CSV."
        )
    with open_text(path) as file:
        in_millivolts = _IN_MILLIVOLTS.search(file.read(_BLOCK_CHARS)) or (first[1] % 1 > 0).any()
    columns = [Column("Timestamp (ms)", first[0]), Column("ECG", first[1])]

    def load(indices: list[int]) -> Iterator[list[Floats]]:
        return ([block[index] for index in indices] for block in _blocks(path))

    facts = Facts(millivolts=1.0 if in_millivolts else _MILLIVOLTS_A_COUNT)
    return [read_columns(columns, load, facts, fs_hz)]


def _blocks(path: Path) -> Iterator[tuple[Floats, Floats]]:
    """Yield times and samples. Only the first sample of a packet has a time."""
    with open_text(path) as file:
        text = ""
        while following := file.read(_BLOCK_CHARS):
            text, closed, rest = (text + following).rpartition("}")
            packets = list(filter(None, map(_packet, _PACKET.finditer(text + closed))))
            if len(text := rest) > limits.MAX_LINE_BYTES:
                raise ValueError("a packet without end")
            if packets:
                sizes = [len(samples) for _, samples in packets]
                times = np.full(sum(sizes), np.nan)
                times[np.cumsum(sizes) - sizes] = [time for time, _ in packets]
                yield times, np.concatenate([samples for _, samples in packets])
    if "{" in text:
        limits.warn(limits.CUT_SHORT)


def _packet(found: re.Match[str]) -> tuple[float, Floats] | None:
    name, text = (found[1] or "").lower(), found[2]
    if not re.search(r'(?i)"samples"', text) or re.search("acc|gyro|magn|imu|temp|hr$|rr$", name):
        return None
    fields = {key.lower(): value for key, value in json.loads(text).items()}
    samples = fields.get("samples")
    if not (isinstance(samples, list) and samples):
        return None
    return float(fields.get("timestamp", np.nan)), np.array(samples, np.float64).reshape(
        len(samples)
    )
