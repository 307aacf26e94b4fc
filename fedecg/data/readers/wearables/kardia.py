"""AliveCor Kardia's ATC files, of one lead, six or twelve (ATC specification 1.7)."""

import struct
import zlib
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.readers.stored import Channel, Stored, from_counts
from fedecg.errors import InputError

_FIRST_BLOCK = 12
_BLOCK = struct.Struct("<4sI")  # its name and length; a checksum follows its contents
_MAX_BLOCKS = 1000
_FORMAT = b"fmt "
_SIGNED_16_BITS = 1
# The blocks `avg` and `med` hold one beat each.
_LEADS = dict(zip((b"ecg%c" % mark for mark in b" 23456789abc"), STANDARD_LEADS, strict=True))


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    limits.check_file(path, max_bytes=limits.MAX_WHOLE_BYTES)
    blocks = _blocks(path.read_bytes())
    coding, rate_hz, nanovolts = struct.unpack_from("<BHH", blocks.pop(_FORMAT))
    if coding != _SIGNED_16_BITS:
        raise InputError("its samples are coded in a way that is not known. Export it again.")
    leads = {_LEADS[name]: data for name, data in blocks.items() if len(data) > 1}
    limits.check_samples(len(leads))
    channels = [Channel(name, name, nanovolts / 1e6 or None, rate_hz or None) for name in leads]
    stored = [np.frombuffer(data, "<i2", len(data) // 2) for data in leads.values()]
    return [from_counts(channels, stored.__getitem__, fs_hz)]


def _blocks(data: bytes) -> dict[bytes, bytes]:
    """Return the contents of the format's block and of each lead's."""
    blocks, start = {}, _FIRST_BLOCK
    for _ in range(_MAX_BLOCKS):
        if start + _BLOCK.size > len(data):
            break
        name, length = _BLOCK.unpack_from(data, start)
        end = start + _BLOCK.size + length
        if name == _FORMAT or name in _LEADS:
            blocks[name], whole = data[start + _BLOCK.size : end], data[start:end]
            # The specification says CRC-32, but AliveCor's own code adds up the bytes.
            sums = {int(np.frombuffer(whole, np.uint8).sum()) % 2**32, zlib.crc32(whole)}
            if end + 4 > len(data):
                limits.warn(limits.CUT_SHORT)
            elif int.from_bytes(data[end : end + 4], "little") not in sums:
                limits.warn(limits.BAD_CHECKSUM)
        start = end + 4
    return blocks
