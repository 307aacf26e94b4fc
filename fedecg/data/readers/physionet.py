"""WFDB records: one segment or many, in any signal format that the wfdb package reads."""

import math
from pathlib import Path

import numpy as np
import wfdb

from fedecg.data.readers import limits
from fedecg.data.readers.stored import Channel, Stored
from fedecg.data.readers.units import millivolts_in
from fedecg.data.readers.wfdb_header import ABSENT, read_header, readable
from fedecg.data.recording import Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

# The FLAC formats are absent: their size says nothing about their length.
_BITS = {"8": 8, "80": 8, "310": 10, "311": 10, "212": 12, "16": 16, "61": 16, "160": 16}
_BITS |= {"24": 24, "32": 32}


_Segment = tuple[Path, wfdb.Record | None, int]


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    """Return the record whose header is `path`."""
    header = _read_header(path)
    segments = _segments(path, header)
    described = [segment for _, segment, _ in segments if segment is not None]
    if not described or not described[0].n_sig:
        raise InputError(limits.NO_SAMPLES)
    # In a record of varying layout, the first segment is empty and lists every signal.
    layout = described[0]
    channels = [
        Channel(
            name,
            name or None,
            millivolts_in(unit or ""),
            header.fs and header.fs * per_frame,
        )
        for name, unit, per_frame in zip(
            _names(layout), layout.units, layout.samps_per_frame, strict=True
        )
    ]

    def load(indices: list[int]) -> list[Recording]:
        rates_hz = [limits.settle_rate(channels[index].fs_hz, fs_hz) for index in indices]
        signals, calibrated = _load(segments, layout, indices)
        return [
            Recording(signals[index], rate_hz, calibrated=calibrated[index])
            for index, rate_hz in zip(indices, rates_hz, strict=True)
        ]

    return [Stored(channels, load)]


def _load(
    segments: list[_Segment], layout: wfdb.Record, indices: list[int]
) -> tuple[dict[int, Floats], dict[int, bool]]:
    """Return some of the layout's channels, and whether each is in millivolts throughout."""
    names, total = _names(layout), sum(frames for _, _, frames in segments)
    limits.check_samples(total * sum(layout.samps_per_frame[i] for i in indices))
    # A row for each frame.
    tables = {i: np.full((total, layout.samps_per_frame[i]), np.nan, np.float32) for i in indices}
    start, calibrated = 0, dict.fromkeys(indices, True)
    for path, segment, frames in segments:
        if segment is not None and frames:
            own = _names(segment)
            places = {
                i: i if own == names else own.index(names[i]) for i in indices if names[i] in own
            }
            _fill(
                {places[i]: tables[i][start : start + frames] for i in places},
                path,
                segment,
                frames,
            )
            for index, place in places.items():
                scale = millivolts_in(segment.units[place] or "")
                tables[index][start : start + frames] *= scale or 1
                calibrated[index] &= scale is not None
        start += frames
    return {index: table.ravel() for index, table in tables.items()}, calibrated


def _names(header: wfdb.Record) -> list[str]:
    return [name or "" for name in header.sig_name]


def _read_header(path: Path) -> wfdb.Record | wfdb.MultiRecord:
    if not path.is_file():
        raise InputError(f"the segment header {path.name} is missing. Put it in the same folder.")
    return read_header(path)


def _segments(
    path: Path, header: wfdb.Record | wfdb.MultiRecord
) -> list[tuple[Path, wfdb.Record | None, int]]:
    """Return the path, header and length in frames of each segment. A gap has no header."""
    if isinstance(header, wfdb.Record):
        return [(path, header, _checked_frames(path, header))]
    segments = []
    for name, frames in zip(header.seg_name, header.seg_len, strict=True):
        segment_path = path.with_name(f"{name}.hea")
        segment = None if name == ABSENT else _read_header(segment_path)
        if segment is not None and frames:
            _checked_frames(segment_path, segment)
        segments.append((segment_path, segment, int(frames)))
    return segments


def _checked_frames(path: Path, header: wfdb.Record) -> int:
    """Return a segment's length, once sure that its signal files hold that much."""
    held_frames = []
    for name in set(header.file_name or ()) - {ABSENT}:
        if not path.with_name(name).is_file():
            raise InputError(f"the signal file {name} is missing. Put it in the same folder.")
        channels = [i for i, file_name in enumerate(header.file_name) if file_name == name]
        bits = sum(_BITS.get(header.fmt[i], 0) * header.samps_per_frame[i] for i in channels)
        held = path.with_name(name).stat().st_size - (header.byte_offset[channels[0]] or 0)
        claimed = math.ceil((header.sig_len or 0) * bits / 8)
        limits.check_complete(claimed_bytes=claimed, held_bytes=max(held, 0), holder=name)
        held_frames.append(held * 8 // bits if bits else 0)
    return min(held_frames, default=0) if header.sig_len is None else header.sig_len


def _fill(tables: dict[int, Floats], path: Path, header: wfdb.Record, frames: int) -> None:
    """Read channels block by block, since wfdb decodes all the channels of a file at once."""
    channels = sorted(tables)
    seekable = "8" not in header.fmt  # which stores differences
    block = max(1, limits.BLOCK_VALUES // sum(header.samps_per_frame)) if seekable else frames
    with readable(path, frames) as record_name:
        for start in range(0, frames * bool(channels), block):
            stop = min(start + block, frames)
            record = wfdb.rdrecord(record_name, start, stop, channels, smooth_frames=False)
            for channel, values in zip(channels, record.e_p_signal, strict=True):
                tables[channel][start:stop] = values.reshape(stop - start, -1)
