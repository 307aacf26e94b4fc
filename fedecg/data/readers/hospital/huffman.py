"""The Huffman tables of SCP-ECG's section 2."""

import struct
from dataclasses import dataclass

import numpy as np

from fedecg.signal.arrays import Ints

_DEFAULT_COUNT = 19999  # in place of the number of tables
_ENTRY = struct.Struct("<BBBhI")


@dataclass(frozen=True)
class Code:
    """A prefix stands for a `value`, or for a number in the `bits` after it, or for a table."""

    value: int
    bits: int = 0
    switches: bool = False


Table = dict[str, Code]

DEFAULT_TABLE: Table = {
    "0": Code(0),
    **{"1" * size + "00": Code(size) for size in range(1, 9)},
    **{"1" * size + "01": Code(-size) for size in range(1, 9)},
    "1111111110": Code(0, bits=8),
    "1111111111": Code(0, bits=16),
}


def read_tables(section: bytes) -> list[Table]:
    (count,) = struct.unpack_from("<H", section)
    if count == _DEFAULT_COUNT:
        return [DEFAULT_TABLE]
    tables, start = [], 2
    for _ in range(count):
        (size,) = struct.unpack_from("<H", section, start)
        entries = _ENTRY.iter_unpack(section[start + 2 : start + 2 + size * _ENTRY.size])
        start += 2 + size * _ENTRY.size
        # A prefix is stored with its first bit lowest.
        tables.append(
            {
                f"{code:032b}"[::-1][:prefix]: Code(
                    value, max(whole - prefix, 0), switches=not mode
                )
                for prefix, whole, mode, value, code in entries
                if prefix
            }
        )
    return tables


def decode(data: bytes, tables: list[Table], samples: int) -> Ints:
    """Return `samples` values, or fewer if the data ends. Each lead starts in the first table."""
    bits = f"{int.from_bytes(data):0{8 * len(data)}b}" if data else ""
    sizes = [sorted(set(map(len, table))) for table in tables]
    values: list[int] = []
    place, current = 0, 0
    while len(values) < samples and place < len(bits):
        prefixes = (bits[place : place + size] for size in sizes[current])
        prefix = next(filter(tables[current].__contains__, prefixes), None)
        if prefix is None:
            if len(bits) - place > 32:
                raise ValueError("no such code")
            break
        code = tables[current][prefix]
        place += len(prefix) + code.bits
        if code.switches:
            current = range(len(tables)).index(code.value - 1)
        elif not code.bits:
            values.append(code.value)
        elif place <= len(bits):
            number = bits[place - code.bits : place]
            values.append(int(number, 2) - (int(number[0]) << code.bits))
    return np.array(values, np.int64)
