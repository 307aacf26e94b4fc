"""MATLAB files up to version 7 that have no WFDB header beside them."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import matlab

from fedecg.data.readers import limits
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.variables import (
    BLOCK_ROWS,
    Variable,
    is_setting,
    read_variables,
    table_shape,
)
from fedecg.errors import InputError

_CLASS_BYTES = {"int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "single": 4}


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    limits.check_file(path, max_bytes=limits.MAX_WHOLE_BYTES)
    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            raise InputError("MATLAB's version 7.3 is not supported. Save it again with '-v7'.")
        listed = matlab.whosmat(file)
        claimed = sum(math.prod(shape) * _CLASS_BYTES.get(kind, 8) for _, shape, kind in listed)
        if claimed > limits.MAX_WHOLE_BYTES:
            raise InputError(
                f"its variables claim {claimed / 1e6:,.0f} MB, over the limit of "
                f"{limits.MAX_WHOLE_BYTES / 1e6:.0f} MB. Save one lead alone, as single or int16."
            )
        arrays = dict(_flatten(matlab.loadmat(file, simplify_cells=True)))

    variables, settings = [], {}
    for name, array in arrays.items():
        if is_setting(array.shape, array.dtype):
            settings[name] = array
        elif array.dtype.kind in "iuf":
            variables.append(Variable(name, *table_shape(array.shape), partial(_blocks, array)))
    return [read_variables(variables, settings, fs_hz)]


def _flatten(contents: dict[str, Any], parent: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the variables, and the fields of structs. A cell array of text becomes a list."""
    for name, value in contents.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{parent} {name}")
        elif not name.startswith("__") and not isinstance(value, list):
            array = np.asarray(value)
            if array.dtype == object and all(isinstance(item, str) for item in array.flat):
                array = array.astype(str)
            # Two structs may each have a `data`, so samples keep their struct's name.
            yield (name if is_setting(array.shape, array.dtype) else f"{parent} {name}"), array


def _blocks(array: NDArray[Any], channel: int) -> Iterator[NDArray[Any]]:
    table = np.atleast_2d(array)
    values = table[channel] if table.shape[1] >= table.shape[0] else table[:, channel]
    return (values[start : start + BLOCK_ROWS] for start in range(0, len(values), BLOCK_ROWS))
