"""Where samples come from: standard input, or a file that is replayed.

A file is read whole, and several recordings in one play in turn, 2 s apart.
"""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedecg.data.readers import read_recordings
from fedecg.data.readers.limits import settle_rate
from fedecg.errors import InputError
from fedecg.monitor.lines import LineReader
from fedecg.signal.arrays import Floats

_TICK_S = 0.02
_LONGEST_PIECE_S = 10
_BETWEEN_RECORDINGS_S = 2


@dataclass(frozen=True)
class Source:
    """Pieces of one lead. An empty one comes now and then, so that the reader can stop."""

    name: str
    fs_hz: float
    pieces: Iterator[Floats]
    lead: str | None = None


def standard_input(fs_hz: float | None, lead: str | None, warn: Callable[[str], None]) -> Source:
    """Return the samples on standard input, as they come."""
    if fs_hz is None or sys.stdin is None:
        raise InputError(
            "Name a FILE to replay, or send samples to standard input and pass their rate, "
            "e.g. --fs 250."
        )
    if sys.stdin.isatty():
        warn("Reading samples from the terminal. Pipe them in, or name a FILE to replay.")
    return Source("standard input", settle_rate(None, fs_hz), _read(LineReader(lead, warn)), lead)


def _read(reader: LineReader) -> Iterator[Floats]:
    descriptor, piece, count = sys.stdin.fileno(), None, 0
    while piece != b"":
        if select.select([descriptor], [], [], 10 * _TICK_S)[0]:
            try:
                piece = os.read(descriptor, 1 << 16)
            except OSError as error:
                raise InputError(
                    f"standard input cannot be read ({error.strerror}). Check its source."
                ) from None
            samples = reader.feed(piece)
            count += len(samples)
            yield samples
            time.sleep(_TICK_S if len(piece) < 256 else 0)  # not a turn for every single sample
        else:
            yield np.empty(0)
    if count == 0:
        raise InputError("standard input held no samples. Send a number on each line.")


def replay(path: Path, fs_hz: float | None, lead: str | None, speed: float) -> Source:
    """Return a file's samples at `speed` times their own. Its recordings play one after another."""
    if not speed > 0:
        raise InputError(f"--speed is {speed:g}. Pass a positive number, or inf for no waiting.")
    first, *others = read_recordings(path, fs_hz=fs_hz, lead=lead)
    if any(other.fs_hz != first.fs_hz for other in others):
        raise InputError(f"{path}: its recordings have different rates. Replay one at a time.")
    gap = np.full(round(_BETWEEN_RECORDINGS_S * first.fs_hz), np.nan)
    parts = [first.signal, *(part for other in others for part in (gap, other.signal))]
    signal = np.concatenate(parts) if others else first.signal
    return Source(path.name, first.fs_hz, _pace(signal, first.fs_hz, speed), first.lead)


def _pace(signal: Floats, fs_hz: float, speed: float) -> Iterator[Floats]:
    began, sent = time.monotonic() - 1 / fs_hz, 0
    while sent < len(signal):
        due = (time.monotonic() - began) * speed * fs_hz
        end = int(min(due, sent + _LONGEST_PIECE_S * fs_hz))
        yield signal[sent:end]
        sent = end
        if due < end + 1:
            time.sleep(_TICK_S)
