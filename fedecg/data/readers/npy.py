"""NumPy's .npy and .npz files, streamed, so that only the chosen lead is held. Never pickles."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from fedecg.data.readers import archives, limits
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.variables import (
    BLOCK_ROWS,
    Variable,
    is_setting,
    read_variables,
    table_shape,
)
from fedecg.errors import InputError

_MAX_ROW_BYTES = 8 * limits.MAX_CHANNELS


@dataclass(frozen=True)
class _Array:
    open: Callable[[], IO[bytes]]
    offset: int
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    def whole(self) -> NDArray[Any]:
        with self.open() as file:
            return npy_format.read_array(file, allow_pickle=False)

    def blocks(self, channel: int, field: str | None = None) -> Iterator[NDArray[Any]]:
        samples, channels = table_shape(self.shape)
        stored = [size for size in self.shape if size != 1][:: -1 if self.fortran_order else 1]
        interleaved = channels > 1 and stored[0] == samples
        width, skipped = (channels, 0) if interleaved else (1, channel * samples)
        with self.open() as file:
            file.seek(self.offset + skipped * self.dtype.itemsize)
            for start in range(0, samples, BLOCK_ROWS):
                count = min(BLOCK_ROWS, samples - start) * width
                block = np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype, count)
                values = block[field] if field else block
                yield values[channel::channels] if interleaved else values


def read(path: Path, fs_hz: float | None) -> Iterator[Stored]:
    with ExitStack() as stack:
        with path.open("rb") as file:
            is_archive = file.read(2) == b"PK"
        if is_archive:
            archive = stack.enter_context(zipfile.ZipFile(path))
            members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
            limits.check_channels(len(members))
            archives.check_zip(archive, members)
            arrays = {
                item.filename[:-4]: _describe(partial(archive.open, item), item.file_size)
                for item in members
            }
        else:
            arrays = {"": _describe(lambda: path.open("rb"), path.stat().st_size)}

        variables, settings = [], []
        for name, array in arrays.items():
            if is_setting(array.shape, array.dtype):
                settings.append((name.replace(" ", "_"), array.whole()))
            else:
                variables += _variables(name, array)
        if not variables and any(array.dtype.hasobject for array in arrays.values()):
            raise InputError(
                "the file holds pickled Python objects, which can run code and are never loaded. "
                "Save the samples as an array of numbers."
            )
        yield read_variables(variables, settings, fs_hz)


def _describe(open_array: Callable[[], IO[bytes]], size: int) -> _Array:
    with open_array() as file:
        if npy_format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = npy_format.read_array_header_2_0(file)
        offset = file.tell()
    if not dtype.hasobject:
        claimed = offset + math.prod(shape) * dtype.itemsize
        limits.check_complete(claimed_bytes=claimed, held_bytes=size)
    return _Array(open_array, offset, shape, fortran_order, dtype)


def _variables(name: str, array: _Array) -> list[Variable]:
    """Return the array if it holds numbers, or else those of its fields that do."""
    dtype = array.dtype
    if dtype.kind in "iuf":
        return [Variable(name, *table_shape(array.shape), array.blocks)]
    if dtype.hasobject or dtype.itemsize > _MAX_ROW_BYTES:
        return []
    return [
        Variable(field, *table_shape(array.shape), partial(array.blocks, field=field))
        for field in dtype.names or ()
        if dtype[field].kind in "iuf"
    ]
