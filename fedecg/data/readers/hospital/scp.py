"""SCP-ECG (EN 1064), with each of its kinds of compression. Section 1, the patient, is not read.

A cart may subtract a reference beat, keep every sample only around each QRS ("bimodal"), take
differences, and code them with Huffman tables. This undoes those steps from last to first.

Version 3's section 12 is not read.
"""

import binascii
import struct
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.hospital import huffman, strips
from fedecg.data.readers.stored import Stored
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

_TABLES, _LEADS, _BEATS, _REFERENCE, _RHYTHM, _LONG_TERM = 2, 3, 4, 5, 6, 12
_HEADER = struct.Struct("<HHI8x")  # a section's checksum, number and length
_FIRST_SECTION = 6
_MAX_BYTES = 32_000_000  # 255 leads of 65,535 bytes, twice
_MAX_SAMPLES = 4_000_000  # no lead's bytes can stand for more
_LOST_IN_ROUNDING = 8  # samples at the end


@dataclass(frozen=True)
class _Coded:
    """Section 5 or 6: the bytes of each lead, and how to read them."""

    nanovolts: int
    interval_us: int
    differences: int
    bimodal: bool
    leads: list[bytes]
    tables: list[huffman.Table]

    def decode(self, index: int, samples: int) -> Ints:
        data = self.leads[index]
        if self.tables:
            stored = huffman.decode(data, self.tables, samples)
        else:
            stored = np.frombuffer(data, "<i2", min(samples, len(data) // 2)).astype(np.int64)
        return strips.undo_differences(stored, self.differences)


@dataclass(frozen=True)
class _Beats:
    """Section 4. Samples count from 1, and a zone includes its last."""

    reference_ms: int
    reference_fiducial: int
    subtracted: list[tuple[int, int, int]]  # the first sample, the fiducial and the last
    protected: list[tuple[int, int]]


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    limits.check_file(path, max_bytes=_MAX_BYTES)
    data = path.read_bytes()
    sections = _sections(data)
    if _RHYTHM not in sections:
        if _LONG_TERM in sections:
            raise InputError("SCP-ECG 3's long-term section is not supported. Export it as EDF.")
        raise InputError(strips.ONLY_MEDIAN)
    count, flags = sections[_LEADS][:2]
    leads = list(struct.iter_unpack("<IIB", sections[_LEADS][2 : 2 + 9 * count]))
    if len(leads) < count or not all(first <= last < _MAX_SAMPLES for first, last, _ in leads):
        raise ValueError("impossible leads")
    tables = huffman.read_tables(sections[_TABLES]) if _TABLES in sections else []
    rhythm = _coded(sections[_RHYTHM], tables, [last - first + 1 for first, last, _ in leads])
    is_bimodal = rhythm.bimodal and data[_FIRST_SECTION + 9] < 30  # version 3 has no such thing
    beats, reference, interval_us = _Beats(0, 0, [], []), rhythm, rhythm.interval_us
    if flags & 1 or is_bimodal:
        beats = _beats(sections[_BEATS], subtracted=bool(flags & 1), protected=is_bimodal)
        reference = _coded(sections[_REFERENCE], tables, [0] * count)
        interval_us = reference.interval_us  # the rhythm's own is that after decimation
    rate_hz = round(1e6 / interval_us, 4) if interval_us else None

    group = [
        strips.Strip(
            strips.ecg_channel(strips.coded_lead(code), i + 1, rhythm.nanovolts / 1e6, rate_hz),
            last - first + 1,
            partial(_counts, rhythm, reference, beats, i, first, last),
            start_s=first * interval_us / 1e6,
        )
        for i, (first, last, code) in enumerate(leads)
    ]
    return strips.assemble(strips.rhythm_only([group]), fs_hz)


def _sections(data: bytes) -> dict[int, bytes]:
    """Return the contents of the sections that hold samples, as section 0 points to them."""
    _, _, length = _HEADER.unpack_from(data, _FIRST_SECTION)
    pointers = data[_FIRST_SECTION + _HEADER.size : _FIRST_SECTION + min(length, 4096)]
    sections = {}
    for number, length, place in struct.iter_unpack("<HII", pointers[: len(pointers) // 10 * 10]):
        if length > _HEADER.size and (_TABLES <= number <= _RHYTHM or number == _LONG_TERM):
            limits.check_complete(claimed_bytes=place - 1 + length, held_bytes=len(data))
            section = data[place - 1 : place - 1 + length]
            checksum, own_number, _ = _HEADER.unpack_from(section)
            if own_number != number:
                raise ValueError("a pointer leads elsewhere")
            if checksum not in {0, binascii.crc_hqx(section[2:], 0xFFFF)}:
                limits.warn(limits.BAD_CHECKSUM)
            sections[number] = section[_HEADER.size :]
    return sections


def _coded(section: bytes, tables: list[huffman.Table], samples: list[int]) -> _Coded:
    nanovolts, interval_us, differences, bimodal, *sizes = struct.unpack_from(
        f"<HHBB{len(samples)}H", section
    )
    start, plain = 6 + 2 * len(samples), [2 * count for count in samples]
    # Some writers let a long lead's size overflow, and some name a table that they do not use.
    if (
        any(plain)
        and sizes == [size % 2**16 for size in plain]
        and start + sum(plain) <= len(section)
    ):
        sizes, tables = plain, []
    edges = np.cumsum([start, *sizes]).tolist()
    limits.check_complete(claimed_bytes=edges[-1], held_bytes=len(section), holder="its section")
    leads = [section[first:last] for first, last in pairwise(edges)]
    return _Coded(nanovolts, interval_us, differences, bimodal == 1, leads, tables)


def _beats(section: bytes, *, subtracted: bool, protected: bool) -> _Beats:
    reference_ms, fiducial, count = struct.unpack_from("<HHH", section)
    end = 6 + 14 * count
    zones = struct.iter_unpack("<HIII", section[6:end]) if subtracted else ()
    kept = struct.unpack_from(f"<{2 * count}I", section, end) if protected else ()
    return _Beats(
        reference_ms,
        fiducial,
        [(first, centre, last) for kind, first, centre, last in zones if kind == 0],
        sorted(zip(kept[::2], kept[1::2], strict=True)),
    )


def _counts(
    rhythm: _Coded, reference: _Coded, beats: _Beats, index: int, first: int, last: int
) -> Floats:
    """Return a lead, whose samples are numbered from `first` to `last`, in the rhythm's unit."""
    step = max(round(rhythm.interval_us / (reference.interval_us or 1)), 1)
    places = _stored_places(first, last, beats.protected, step)
    stored = rhythm.decode(index, len(places))
    numbers = np.arange(first, last + 1)
    counts = np.interp(numbers, places[: len(stored)], stored)
    if len(stored) < len(places):
        counts[numbers >= places[len(stored)]] = np.nan
    if len(stored) < len(places) - _LOST_IN_ROUNDING:
        limits.warn(limits.CUT_SHORT)
    if beats.subtracted:
        beat = reference.decode(index, beats.reference_ms * 1000 // reference.interval_us)
        scaled = beat * (reference.nanovolts / rhythm.nanovolts)
        for start, fiducial, end in beats.subtracted:
            origin = fiducial - beats.reference_fiducial + 1  # where the beat's first sample falls
            start, stop = max(start, first, origin), min(end + 1, last + 1, origin + len(beat))
            if start < stop:
                counts[start - first : stop - first] += scaled[start - origin : stop - origin]
    return counts


def _stored_places(first: int, last: int, protected: list[tuple[int, int]], step: int) -> Floats:
    """Return where each stored sample lies. Outside the protected zones it is a mean of `step`."""
    places, done = [], first
    for start, end in [*(zone for zone in protected if zone[0] < zone[1]), (last + 1, last)]:
        start, stop = (min(max(edge, done), last + 1) for edge in (start, end + 1))
        firsts = np.arange(done, start, step)
        places += [(firsts + np.minimum(firsts + step, start) - 1) / 2, np.arange(start, stop)]
        done = stop
    return np.concatenate(places)
