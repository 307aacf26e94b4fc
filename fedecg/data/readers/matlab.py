"""MATLAB files up to version 7 that have no WFDB header beside them."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import matlab

from fedecg.data.readers import archives, leads, limits
from fedecg.data.readers.laboratory import labchart
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.variables import (
    BLOCK_ROWS,
    Variable,
    is_setting,
    read_variables,
    table_shape,
)
from fedecg.errors import InputError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS_AND_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE = 5, 17
_MAX_ARRAYS = 200_000
_LABEL_FIELDS = ("label", "name", "title")
_BLOCK = re.compile(r"(.*)_block(\d+)")

Named = tuple[str, NDArray[Any]]


def read(path: Path, fs_hz: float | None) -> Iterator[Stored]:
    arrays = list(_flatten(_load(path)))
    by_name = dict(arrays)
    if labchart.is_matlab_export(by_name):
        yield from labchart.read_matlab(by_name, fs_hz)
    elif any(re.fullmatch(r"data_block\d+", name) for name in by_name):  # its "simple format"
        blocks: dict[int, list[Named]] = {}
        for found in filter(None, map(_BLOCK.fullmatch, by_name)):
            blocks.setdefault(int(found[2]), []).append((found[1], by_name[found[0]]))
        for _, block in sorted(blocks.items()):
            yield replace(_stored(block, fs_hz), format="LabChart MATLAB")
    else:
        yield replace(_stored(arrays, fs_hz), format="BIOPAC MATLAB" * ("isi_units" in by_name))


def _load(path: Path) -> dict[str, object]:
    limits.check_file(path, max_bytes=limits.MAX_WHOLE_BYTES)
    with path.open("rb") as file, limits.silencing("scipy"):
        if (version := matlab.matfile_version(file)[0]) == 2:
            raise InputError("MATLAB's version 7.3 is not supported. Save it again with '-v7'.")
        if version == 1:
            _check_elements(path.read_bytes())
        else:
            claimed = sum(math.prod(shape) for _, shape, _ in matlab.whosmat(file))
            limits.check_complete(claimed_bytes=claimed, held_bytes=path.stat().st_size)
        contents: dict[str, object] = matlab.loadmat(file, simplify_cells=True)
    return contents


def _check_elements(data: bytes) -> None:
    """Walk the file's tree before scipy does, which allocates whatever an element claims."""
    order = "<" if data[126:128] == b"IM" else ">"
    unpacked = arrays = 0
    pending = [(_elements(memoryview(data)[_HEADER_BYTES:], order), 0)]
    while pending:
        elements, depth = pending[-1]
        kind, body = next(elements, (None, memoryview(b"")))
        if kind is None:
            pending.pop()
        elif kind == _COMPRESSED and not depth:
            contents = archives.inflate(body)
            unpacked += len(contents)
            archives.check_unpacked(unpacked, len(data), limits.MAX_WHOLE_BYTES)
            pending.append((_elements(memoryview(contents), order), 1))
        elif kind == _MATRIX and depth < 50 and arrays < _MAX_ARRAYS:
            arrays += 1
            _check_shape(body, order)
            pending.append((_elements(body, order), depth + 1))
        elif kind not in _NUMBERS_AND_TEXT:
            raise ValueError("an unknown element, or too many")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # up to four bytes share a tag's eight
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            limits.check_complete(claimed_bytes=start + 8 + size, held_bytes=len(data))
            yield kind, data[start + 8 : start + 8 + size]
            start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_shape(matrix: memoryview, order: str) -> None:
    parts = _elements(matrix, order)
    if matrix and np.frombuffer(next(parts)[1], f"{order}u4")[0] & 0xFF not in {_SPARSE, _OPAQUE}:
        size = math.prod(np.frombuffer(next(parts)[1], f"{order}i4").tolist())
        limits.check_complete(claimed_bytes=size, held_bytes=len(matrix), holder="a variable")


def _flatten(contents: dict[str, Any], parent: str = "") -> Iterator[Named]:
    """Yield the variables and the fields of structs, each after the names of its structs."""
    for name, value in contents.items():
        whole = f"{parent} {name}".strip()
        if isinstance(value, dict):
            yield from _flatten(value, whole)
        elif isinstance(value, list):
            yield from _flatten_structs([one for one in value if isinstance(one, dict)], whole)
        elif not name.startswith("__"):
            array = np.asarray(value)
            if array.dtype == object and any(isinstance(item, str) for item in array.flat):
                array = np.array([item if isinstance(item, str) else "" for item in array.flat])
            yield whole, array


def _flatten_structs(structs: list[dict[str, Any]], parent: str) -> Iterator[Named]:
    """Flatten an array with a struct for each channel, which holds or describes its samples."""
    labels = [_label(one) for one in structs]
    if any(map(leads.is_ecg, labels)):
        yield f"{parent} labels", np.array(labels)
    for label, one in zip(labels, structs, strict=True):
        rest = {name: value for name, value in one.items() if name.lower() not in _LABEL_FIELDS}
        yield from _flatten(rest, label or parent)


def _label(fields: dict[str, Any]) -> str:
    values = (value for name, value in fields.items() if name.lower() in _LABEL_FIELDS)
    return next((value for value in values if isinstance(value, str)), "")


def _stored(arrays: list[Named], fs_hz: float | None) -> Stored:
    variables, settings = [], []
    for name, array in arrays:
        if is_setting(array.shape, array.dtype):
            settings.append((name, array))
        elif array.dtype.kind in "iuf":
            variables.append(Variable(name, *table_shape(array.shape), partial(_blocks, array)))
    return read_variables(variables, settings, fs_hz)


def _blocks(array: NDArray[Any], channel: int) -> Iterator[NDArray[Any]]:
    table = np.atleast_2d(array)
    values = table[channel] if table.shape[1] >= table.shape[0] else table[:, channel]
    return (values[start : start + BLOCK_ROWS] for start in range(0, len(values), BLOCK_ROWS))
