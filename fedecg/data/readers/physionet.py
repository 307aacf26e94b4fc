"""WFDB records: one segment or many, in any signal format that the wfdb package reads."""

import math
from pathlib import Path

import numpy as np
import wfdb

from fedecg.data.readers import limits
from fedecg.data.readers.stored import Channel, Stored, in_turn
from fedecg.data.readers.units import millivolts_in
from fedecg.data.recording import Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

# The FLAC formats are absent: their size says nothing about their length.
_BITS = {"8": 8, "80": 8, "310": 10, "311": 10, "212": 12, "16": 16, "61": 16, "160": 16}
_BITS |= {"24": 24, "32": 32}
_ABSENT = "~"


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
    states_rate = len(_record_line(path)) > 2  # wfdb would assume 250 Hz
    channels = [
        Channel(
            name,
            name or None,
            millivolts_in(unit or ""),
            header.fs * per_frame if states_rate else None,
        )
        for name, unit, per_frame in zip(
            _names(layout), layout.units, layout.samps_per_frame, strict=True
        )
    ]

    def load(index: int) -> Recording:
        return _load(segments, layout, index, limits.settle_rate(channels[index].fs_hz, fs_hz))

    return [Stored(channels, in_turn(load))]


def _load(segments: list[_Segment], layout: wfdb.Record, chosen: int, rate_hz: float) -> Recording:
    name, per_frame = _names(layout)[chosen], layout.samps_per_frame[chosen]
    samples = per_frame * sum(frames for _, _, frames in segments)
    limits.check_samples(samples)

    signal = np.full(samples, np.nan, np.float32)
    start, calibrated = 0, True
    for segment_path, segment, frames in segments:
        stop = start + frames * per_frame
        if segment is not None and frames and name in (names := _names(segment)):
            channel = chosen if names == _names(layout) else names.index(name)
            scale = millivolts_in(segment.units[channel] or "")
            _fill(signal[start:stop], segment_path, segment, channel)
            signal[start:stop] *= scale or 1
            calibrated &= scale is not None
        start = stop
    return Recording(signal, rate_hz, calibrated=calibrated)


def _names(header: wfdb.Record) -> list[str]:
    return [name or "" for name in header.sig_name]


def _record_line(path: Path) -> list[str]:
    lines = (line.split() for line in path.read_text("ascii", "ignore").splitlines())
    return next((fields for fields in lines if fields and not fields[0].startswith("#")), [])


def _record_name(path: Path) -> str:
    return str(path.absolute().with_suffix(""))


def _read_header(path: Path) -> wfdb.Record | wfdb.MultiRecord:
    if not path.is_file():
        raise InputError(f"the segment header {path.name} is missing. Put it in the same folder.")
    limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
    if not _record_line(path):
        raise InputError(limits.NO_SAMPLES)
    header = wfdb.rdheader(_record_name(path))
    limits.check_channels(header.n_sig)
    return header


def _segments(
    path: Path, header: wfdb.Record | wfdb.MultiRecord
) -> list[tuple[Path, wfdb.Record | None, int]]:
    """Return the path, header and length in frames of each segment. A gap has no header."""
    if isinstance(header, wfdb.Record):
        return [(path, header, _checked_frames(path, header))]
    segments = []
    for name, frames in zip(header.seg_name, header.seg_len, strict=True):
        segment_path = path.with_name(f"{name}.hea")
        segment = None if name == _ABSENT else _read_header(segment_path)
        if segment is not None and frames:
            _checked_frames(segment_path, segment)
        segments.append((segment_path, segment, int(frames)))
    return segments


def _checked_frames(path: Path, header: wfdb.Record) -> int:
    """Return a segment's length, once sure that its signal files hold that much."""
    held_frames = []
    for name in set(header.file_name or ()) - {_ABSENT}:
        if not path.with_name(name).is_file():
            raise InputError(f"the signal file {name} is missing. Put it in the same folder.")
        channels = [i for i, file_name in enumerate(header.file_name) if file_name == name]
        bits = sum(_BITS.get(header.fmt[i], 0) * header.samps_per_frame[i] for i in channels)
        held = path.with_name(name).stat().st_size - (header.byte_offset[channels[0]] or 0)
        claimed = math.ceil((header.sig_len or 0) * bits / 8)
        limits.check_complete(claimed_bytes=claimed, held_bytes=max(held, 0), holder=name)
        held_frames.append(held * 8 // bits if bits else 0)
    return min(held_frames, default=0) if header.sig_len is None else header.sig_len


def _fill(signal: Floats, path: Path, header: wfdb.Record, channel: int) -> None:
    """Read a channel block by block, since wfdb decodes all the channels of a file at once."""
    per_frame = header.samps_per_frame[channel]
    frames = len(signal) // per_frame
    # wfdb cannot seek in a record of unstated length, nor in one stored as differences.
    seekable = header.sig_len is not None and header.fmt[channel] != "8"
    block = max(1, limits.BLOCK_VALUES // sum(header.samps_per_frame)) if seekable else frames
    for start in range(0, frames, block):
        stop = min(start + block, frames)
        record = wfdb.rdrecord(
            _record_name(path),
            sampfrom=start,
            sampto=stop if seekable else None,
            channels=[channel],
            smooth_frames=False,
        )
        signal[start * per_frame : stop * per_frame] = record.e_p_signal[0]
