"""BIOPAC AcqKnowledge's own files, compressed or not, through bioread.

bioread trusts the counts and lengths in a header, so each is checked before it is acted on.
"""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from bioread.data_reader import DataReader
from bioread.reader import Reader
from numpy.typing import NDArray

from fedecg.data.readers import archives, limits
from fedecg.data.readers.leads import lead_words
from fedecg.data.readers.stored import Channel, Stored, from_counts
from fedecg.data.readers.units import millivolts_in

_MOST_HEADER_READS = 20_000  # a marker takes two
_LONGEST_CYCLE = 1 << 20  # of channels that take turns at different rates, in values


class _Rationed(io.FileIO):
    """A file that allows only so many reads, none longer than itself."""

    reads = 0

    def read(self, size: int | None = -1) -> bytes:
        self.reads += 1
        if (
            self.reads > _MOST_HEADER_READS
            or size is None
            or not 0 <= size <= limits.MAX_LINE_BYTES
        ):
            raise EOFError  # bioread then keeps the headers that it has
        return super().read(size)


def read(path: Path, fs_hz: float | None) -> Iterator[Stored]:
    with limits.silencing("bioread"), _Rationed(path) as file:
        reader = Reader.read_headers(file)
    stored = reader.datafile.channels
    limits.check_channels(len(stored))
    dividers = [channel.frequency_divider for channel in stored]
    if min(dividers) < 1 or math.lcm(*dividers) * len(stored) > _LONGEST_CYCLE:
        raise ValueError("impossible rates")
    if min(channel.point_count for channel in stored) < 0:
        raise ValueError("negative length")
    claimed = reader.data_start_offset + reader.data_length
    limits.check_complete(claimed_bytes=claimed, held_bytes=path.stat().st_size)

    def counts(index: int) -> NDArray[Any]:
        channel = stored[index]
        limits.check_samples(channel.point_count)
        with limits.silencing("bioread"), path.open("rb") as file:
            if reader.is_compressed:
                header = reader.channel_compression_headers[index]
                file.seek(header.compressed_data_offset)
                packed = file.read(min(header.compressed_data_len, path.stat().st_size))
                raw = np.frombuffer(archives.inflate(packed), channel.dtype)
            else:
                DataReader(file, reader.datafile, reader.data_start_offset).read_data([index])
                raw, channel.raw_data = channel.raw_data, None
        return raw * channel.raw_scale_factor + channel.raw_offset

    channels = [
        Channel(one.name, lead_words(one.name), millivolts_in(one.units), one.samples_per_second)
        for one in stored
    ]
    yield from_counts(channels, counts, fs_hz)
