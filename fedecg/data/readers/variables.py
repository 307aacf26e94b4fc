"""Find the recording among named arrays, as NumPy and MATLAB files hold them.

The longest arrays, or those called ECG, are the columns of a table, with time along the longer
axis. Variables or fields such as `fs`, `dt`, `units` and `labels` describe them.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedecg.data.readers import clock, leads, limits
from fedecg.data.readers.columns import Column, read_columns
from fedecg.data.readers.preamble import Facts, rate_among
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.units import millivolts_in, seconds_in, words
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

BLOCK_ROWS = 1 << 16
_LEAD_NAMES = re.compile(
    r"(?:lead|channel|ch|sig|signal|column)s?(?:names?|labels?)?|labels?|titles|desc"
)
_UNITS = re.compile(r"units?|physdim")
_GAIN = re.compile(r"gains?|adcgain|scale|resolution")
_INTERVAL = re.compile(r"isi|dt|sampl(?:e|ing)(?:interval|period)")
_NUMBER = re.compile(r"(?i)\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*(?:hz)?\s*")

Settings = list[tuple[str, NDArray[Any]]]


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


def read_variables(variables: list[Variable], settings: Settings, fs_hz: float | None) -> Stored:
    """Return the recording in the longest `variables`, as the `settings` describe it.

    A name starts with those of the structs that hold it. An array called ECG need not be longest.
    """
    lengths = [v.samples for v in variables if leads.is_ecg(v.name) and leads.is_plain(v.name)]
    if max(lengths, default=0) <= limits.MAX_CHANNELS:
        lengths = [variable.samples for variable in variables]
    samples = max(lengths, default=0)
    limits.check_samples(samples)
    longest = [variable for variable in variables if variable.samples == samples]
    limits.check_channels(sum(variable.channels for variable in longest))
    sources = [(variable, i) for variable in longest for i in range(variable.channels)]
    limits.check_samples(len(sources))

    def load(indices: list[int]) -> Iterator[list[Floats]]:
        streams = [variable.blocks(channel) for variable, channel in (sources[i] for i in indices)]
        for blocks in zip(*streams, strict=True):
            yield [block.astype(np.float64) for block in blocks]

    numbers = _numbers(settings, variables)
    lead_names, units = _texts(settings, _LEAD_NAMES), _texts(settings, _UNITS)
    heads = [next(load([index]))[0] for index in range(len(sources))]
    # Whole numbers beside a gain are counts, and the unit is what they would be scaled to.
    has_gain = any(
        _GAIN.fullmatch(_field(name.partition(" ")[0])) and value != 1 for name, value in numbers
    )
    if has_gain and not any((head % 1 > 0).any() for head in heads):
        units = []
    columns = []
    for (variable, channel), head in zip(sources, heads, strict=True):
        if variable.channels == 1:
            columns.append(Column(variable.name, head))
        else:
            name = lead_names[channel] if len(lead_names) == variable.channels else ""
            unit = units[channel] if len(units) == variable.channels else None
            is_time = unit is not None and seconds_in(unit) and not leads.is_other_signal(name)
            columns.append(
                Column(f"{name} {unit}", head) if is_time else Column(name, head, unit=unit)
            )

    scales = set(map(millivolts_in, units or [v.name for v in longest if v.channels > 1]))
    facts = Facts(
        fs_hz=rate_among(numbers) or _rate_from_interval(numbers, settings),
        millivolts=scales.pop() if len(scales) == 1 else None,
        lead=lead_names[0] if len(lead_names) == 1 else None,
    )
    return read_columns(columns, load, facts, fs_hz)


def _field(name: str) -> str:
    """Return a name without those of its structs, and without case or punctuation."""
    return "".join(words(name.rpartition(" ")[2]))


def _numbers(settings: Settings, variables: list[Variable]) -> list[tuple[str, float]]:
    """Return the numbers in a header: alone, as text, or the same for each of its channels."""
    short = [v for v in variables if v.channels == 1 and 0 < v.samples <= limits.MAX_CHANNELS]
    numbers = []
    for name, array in [*settings, *((v.name, next(v.blocks(0))) for v in short)]:
        if len(values := np.unique(array)) == 1 and (found := _NUMBER.fullmatch(str(values[0]))):
            structs, _, field = name.rpartition(" ")
            numbers.append((f"{field} {structs}", float(found[1])))  # as in `freq of the header`
    return numbers


def _rate_from_interval(numbers: list[tuple[str, float]], settings: Settings) -> float | None:
    """Return the rate from the time between samples, such as BIOPAC's `isi` in `isi_units`."""
    for name, step in numbers:
        field = _field(name.partition(" ")[0])
        if _INTERVAL.fullmatch(field) and step > 0:
            unit = " ".join(_texts(settings, re.compile(f"{field}units?")))
            rate_hz = clock.rate_from_step(step, seconds_in(unit))
            return rate_hz and round(rate_hz, 4)
    return None


def _texts(settings: Settings, field: re.Pattern[str]) -> list[str]:
    """Return a setting's text: the ECG's own if there is one, and never another signal's."""
    found = [(name, value) for name, value in settings if field.fullmatch(_field(name))]
    for name, value in sorted(found, key=lambda item: not leads.is_ecg(item[0].rpartition(" ")[0])):
        if value.dtype.kind in "SU" and not leads.is_other_signal(name.rpartition(" ")[0]):
            return [text.strip() for text in value.astype(str).ravel().tolist()]
    return []
