"""Cleaned signals on disk, read a batch at a time, so that they never fill the memory."""

import contextlib
import os
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import WINDOW_SAMPLES

# Three digits are finer than any recorder's noise, and halve what a round reads.
SAMPLE = np.dtype("<f2")
STRIP_BYTES = WINDOW_SAMPLES * SAMPLE.itemsize
NO_STRIP = -1

Rows = Ints | NDArray[np.bool_] | Sequence[int] | slice


@dataclass(frozen=True)
class StripFile:
    """A file of strips, each one lead of one window, and the SHA-256 of its content."""

    path: Path
    digest: str

    def delete_when_unused(self) -> None:
        """Have the file deleted once this process has no more use for it."""
        weakref.finalize(self, _delete, self.path, os.getpid())


def _delete(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker only borrows the file
        with contextlib.suppress(OSError):
            path.unlink()


@dataclass(frozen=True, eq=False)
class StoredSignals:
    """Acts as a float32 array of shape (windows, leads, samples), which only indexing reads.

    Window i lies in `files[file_numbers[i]]`, and its lead j is strip `strips[i, j]` there, or is
    `NO_STRIP` and reads as zeros. It pickles as paths and numbers.
    """

    files: tuple[StripFile, ...]
    file_numbers: Ints
    strips: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.strips.shape, WINDOW_SAMPLES)

    def __len__(self) -> int:
        return len(self.strips)

    def __getitem__(self, rows: Rows | int) -> Floats:
        if isinstance(rows, int | np.integer):
            return self[[int(rows)]][0]
        chosen = self.select(rows)
        signals = np.zeros(chosen.shape, np.float32)
        for number in np.unique(chosen.file_numbers):
            path = self.files[number].path
            try:
                chosen._fill(signals, np.flatnonzero(chosen.file_numbers == number), path)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"{path}: the prepared signals were deleted or cut short while in use. Leave "
                    "the cache (FEDECG_CACHE) alone during a run, and start or resume it again."
                ) from error
        return signals

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return self[:]

    def _fill(self, signals: Floats, rows: Ints, path: Path) -> None:
        # A memory map would count every page that it has touched as this process's own.
        with path.open("rb", buffering=0) as file:
            for row in rows:
                held = self.strips[row] != NO_STRIP
                strips = self.strips[row, held]
                if len(strips):
                    first = int(strips.min())
                    count = int(strips.max()) - first + 1
                    file.seek(first * STRIP_BYTES)
                    span = np.frombuffer(file.read(count * STRIP_BYTES), SAMPLE)
                    signals[row, held] = span.reshape(count, WINDOW_SAMPLES)[strips - first]

    def select(self, rows: Rows) -> "StoredSignals":
        """Return these rows, unread."""
        return StoredSignals(self.files, self.file_numbers[rows], self.strips[rows])

    def fingerprint(self) -> bytes:
        """Return bytes that differ where the signals do, without reading them."""
        digests = "".join(file.digest for file in self.files).encode()
        return digests + np.column_stack([self.file_numbers, self.strips]).astype("<i8").tobytes()

    @classmethod
    def concatenate(cls, parts: Sequence["StoredSignals"]) -> "StoredSignals":
        """Return the rows of all parts, unread."""
        files = list(dict.fromkeys(file for part in parts for file in part.files))
        numbers = [
            np.array([files.index(file) for file in part.files], np.int32)[part.file_numbers]
            for part in parts
        ]
        strips = np.concatenate([part.strips for part in parts])
        return cls(tuple(files), np.concatenate(numbers), strips)
