"""Find the recording among named arrays, as NumPy and MATLAB files hold them."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedecg.data.readers import limits
from fedecg.data.readers.columns import Column, read_columns
from fedecg.data.readers.preamble import Facts, rate_among
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.units import millivolts_in, words
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

BLOCK_ROWS = 1 << 16
_LEAD_NAMES = re.compile(r"(?:lead|channel|ch|sig|signal|column)s?(?:names?|labels?)?|labels")


@dataclass(frozen=True)
class Variable:
    """Channels of equal length. `blocks` yields one of them, `BLOCK_ROWS` samples at a time."""

    name: str
    samples: int
    channels: int
    blocks: Callable[[int], Iterator[NDArray[Any]]]


def table_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return an array's samples and channels. Time runs along the longer axis."""
    sizes = [size for size in shape if size != 1]
    if len(sizes) > 2:
        raise InputError(f"an array has shape {shape}. Save one recording, as samples × leads.")
    return max(sizes, default=1), min(sizes) if len(sizes) == 2 else 1


def is_setting(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Tell a rate, a unit or a list of names from an array of samples."""
    if dtype.kind in "SU":
        return math.prod(shape) * dtype.itemsize < 1 << 16
    return math.prod(shape) == 1 and dtype.kind in "iuf"


def read_variables(
    variables: list[Variable],
    settings: dict[str, NDArray[Any]],
    fs_hz: float | None,
) -> Stored:
    """Return the recording in the longest `variables`, as the `settings` describe it."""
    samples = max((variable.samples for variable in variables), default=0)
    limits.check_samples(samples)
    longest = [variable for variable in variables if variable.samples == samples]
    limits.check_channels(sum(variable.channels for variable in longest))
    sources = [(variable, i) for variable in longest for i in range(variable.channels)]
    limits.check_samples(len(sources))

    def load(indices: list[int]) -> Iterator[list[Floats]]:
        streams = [variable.blocks(channel) for variable, channel in (sources[i] for i in indices)]
        for blocks in zip(*streams, strict=True):
            yield [block.astype(np.float64) for block in blocks]

    lead_names = _texts(settings, _LEAD_NAMES)
    columns = []
    for index, (variable, channel) in enumerate(sources):
        if variable.channels == 1:
            name = variable.name
        else:
            name = lead_names[channel] if len(lead_names) == variable.channels else ""
        columns.append(Column(name, next(load([index]))[0]))

    numbers = (
        (name, value.item()) for name, value in settings.items() if value.dtype.kind in "iuf"
    )
    units = {millivolts_in(unit) for unit in _texts(settings, re.compile("units?"))}
    units = units or {millivolts_in(v.name) for v in longest if v.channels > 1}
    facts = Facts(
        fs_hz=rate_among(numbers),
        millivolts=units.pop() if len(units) == 1 else None,
        lead=lead_names[0] if len(lead_names) == 1 else None,
    )
    return read_columns(columns, load, facts, fs_hz)


def _texts(settings: dict[str, NDArray[Any]], name_pattern: re.Pattern[str]) -> list[str]:
    for name, value in settings.items():
        if value.dtype.kind in "SU" and name_pattern.fullmatch("".join(words(name))):
            return [text.strip() for text in value.astype(str).ravel().tolist()]
    return []
