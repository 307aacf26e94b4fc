"""Arrays that are made once and kept in a file: safetensors, with their SHA-256 in front."""

import contextlib
import json
import math
import os
import weakref
from collections.abc import Callable
from functools import partial
from hashlib import file_digest, sha256
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.numpy import load, save_file

from fedecg.errors import InputError
from fedecg.signal.arrays import Ints
from fedecg.storage import write_atomically

Arrays = dict[str, np.ndarray]
T = TypeVar("T")

_DIGEST_BYTES = 32
_FAULTS = (OSError, SafetensorError)


class EntryRows:
    """Acts as one of an entry's arrays, which only indexing by a slice or by row numbers reads.

    A memory map would count every page that it has touched as this process's own.
    """

    def __init__(
        self, entry: Path, descriptor: int, start: int, dtype: str, shape: list[int]
    ) -> None:
        self._entry, self._descriptor, self._start = entry, os.dup(descriptor), start
        weakref.finalize(self, os.close, self._descriptor)  # so the entry may be deleted meanwhile
        self._dtype, self.shape = np.dtype(f"<{dtype[0].lower()}{int(dtype[1:]) // 8}"), (*shape,)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Ints | slice) -> np.ndarray:
        size = math.prod(self.shape[1:]) * self._dtype.itemsize
        starts = (self._start + size * np.arange(len(self))[rows]).tolist()
        content = bytearray().join(os.pread(self._descriptor, size, start) for start in starts)
        if len(content) < size * len(starts):
            raise InputError(
                f"{self._entry}: was cut short while in use. Leave the cache (FEDECG_CACHE) alone "
                "during a run, and start or resume it again."
            )
        return np.frombuffer(content, self._dtype).reshape(-1, *self.shape[1:])


def read_entry(entry: Path) -> Arrays | None:
    """Return an entry's arrays, or None if it is missing or fails its checksum."""
    with contextlib.suppress(*_FAULTS):
        content = entry.read_bytes()
        if sha256(memoryview(content)[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
            return load(content[_DIGEST_BYTES:])
    return None


def open_entry(entry: Path) -> dict[str, EntryRows] | None:
    """Do as `read_entry`, and leave the arrays, which must be of numbers, on disk."""
    with contextlib.suppress(OSError, ValueError), entry.open("rb") as file:
        if file.read(_DIGEST_BYTES) == file_digest(file, "sha256").digest():
            file.seek(_DIGEST_BYTES)
            header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
            rows = partial(EntryRows, entry, file.fileno())
            return {
                name: rows(file.tell() + own["data_offsets"][0], own["dtype"], own["shape"])
                for name, own in header.items()
            }
    return None


def _write_entry(entry: Path, arrays: Arrays) -> None:
    """Go by way of a file, since `save` would hold the arrays in memory three times."""
    with TemporaryDirectory(dir=entry.parent) as folder:
        save_file(arrays, draft := Path(folder, "arrays"))
        with draft.open("rb") as file:
            digest = file_digest(file, "sha256").digest()
            file.seek(0)
            write_atomically(entry, chain([digest], iter(partial(file.read, 1 << 20), b"")))


def _once(entry: Path, make: Callable[[], Arrays], read: Callable[[Path], T | None]) -> T | Arrays:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            entry.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(entry.with_suffix(".lock")))
        if (found := read(entry)) is not None:
            return found
        arrays = make()
        with contextlib.suppress(*_FAULTS):
            _write_entry(entry, arrays)
        return read(entry) or arrays


def make_once(entry: Path, make: Callable[[], Arrays]) -> Arrays:
    """Return an entry's arrays. One process makes them while the others wait.

    A full or read-only cache only costs time.
    """
    return _once(entry, make, read_entry)


def store_once(entry: Path, make: Callable[[], Arrays]) -> dict[str, EntryRows] | Arrays:
    """Do as `make_once`, and leave the arrays on disk if the cache can take them."""
    return _once(entry, make, open_entry)
