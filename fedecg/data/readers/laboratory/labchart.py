"""LabChart's text and MATLAB exports. Each block, from a start to a stop, is a recording."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedecg.data.readers import limits, text
from fedecg.data.readers.cells import to_numbers
from fedecg.data.readers.leads import lead_words
from fedecg.data.readers.stored import Channel, Stored, from_counts
from fedecg.data.readers.tables import open_text, split_rows
from fedecg.data.readers.units import millivolts_in, seconds_in

_SETTING = re.compile(r' *"?([A-Za-z]+)="?(?: *([\t,;]))?')
_SAMPLES = re.compile(r'[\s"]*(?:[-−+]?[.,]?\d|NaN)')
_MAX_BLOCKS = 10_000


@dataclass
class _Block:
    """Its samples lie in the `chars` that follow the first `lines` after the file's `offset`."""

    offset: int
    separator: str
    settings: dict[str, list[str]] = field(default_factory=dict)
    lines: int = 0
    chars: int = 0


def read(path: Path, fs_hz: float | None) -> Iterator[Stored]:
    for block in _blocks(path):
        titles, ranges, units = (
            block.settings.get(name, []) for name in ("channeltitle", "range", "unitname")
        )
        count = max(len(titles), len(ranges))
        titles, ranges, units = (
            (cells + [""] * count)[:count] for cells in (titles, ranges, units)
        )
        # A channel with no conversion has a star for its unit, and is in that of its range.
        units = [
            span if unit in {"*", ""} else unit for unit, span in zip(units, ranges, strict=True)
        ]
        rows = text.Rows(block.separator, block.offset, block.lines, block.chars)
        yield text.read_listed(path, rows, titles, units, _rate(block.settings["interval"]), fs_hz)


def _rate(cells: list[str]) -> float | None:
    number, _, unit = ".".join(cells).partition(" ")  # a decimal comma may have split it
    interval_s = to_numbers(np.array([number], object))[0] * (seconds_in(unit) or 1)
    return round(1 / interval_s, 4) if interval_s > 0 else None


def _blocks(path: Path) -> list[_Block]:
    """Return the blocks that have samples. Each starts with its interval."""
    blocks: list[_Block] = []
    with open_text(path) as file:
        for line in iter(partial(file.readline, limits.MAX_LINE_BYTES), ""):
            setting = _SETTING.match(line) if "=" in line else None
            name = setting[1].lower() if setting else ""
            if setting and name == "interval":
                blocks.append(_Block(file.tell(), setting[2] or "\t", lines=-1))
                if len(blocks) > _MAX_BLOCKS:
                    raise ValueError("too many blocks")
            if not blocks:
                continue
            block = blocks[-1]
            if block.chars or _SAMPLES.match(line):
                block.chars += len(line)
                continue
            block.lines += 1
            if setting:
                cells = next(split_rows([line[setting.end() :]], block.separator), [])
                while cells and not cells[-1]:
                    cells.pop()
                block.settings[name] = cells
    return [block for block in blocks if block.chars]


def is_matlab_export(arrays: Mapping[str, NDArray[Any]]) -> bool:
    return {"data", "datastart", "dataend", "samplerate"} <= arrays.keys()


def read_matlab(arrays: Mapping[str, NDArray[Any]], fs_hz: float | None) -> Iterator[Stored]:
    """Cut up `data`, in which each block's channels lie end to end."""
    titles, units = (np.ravel(arrays.get(name, [])).tolist() for name in ("titles", "unittext"))
    titles = [str(title).strip() for title in titles] or [""] * len(
        np.atleast_1d(arrays["dataend"])
    )
    limits.check_channels(len(titles))

    def table(name: str, default: float = 0) -> NDArray[Any]:
        values = arrays.get(name, np.full(arrays["dataend"].shape, default))
        return values.reshape(len(titles), -1)

    starts, ends, unit_numbers = (
        table(name).astype(int) for name in ("datastart", "dataend", "unittextmap")
    )
    # An export of 16-bit numbers says how to scale them.
    offsets, scales = table("scaleoffset"), table("scaleunits", 1)
    data, rates_hz = arrays["data"].ravel(), table("samplerate")
    limits.check_complete(claimed_bytes=int(ends.max()) * data.itemsize, held_bytes=data.nbytes)

    def counts(block: int, i: int) -> NDArray[Any]:
        return (data[starts[i, block] - 1 : ends[i, block]] + float(offsets[i, block])) * scales[
            i, block
        ]

    for block in np.flatnonzero((starts > 0).any(axis=0)).tolist():
        channels = [
            Channel(
                title,
                lead_words(title),
                millivolts_in(str(units[unit - 1])) if 0 < unit <= len(units) else None,
                float(rate_hz) if start > 0 else None,
                holds="" if start > 0 else "no samples",
            )
            for title, unit, rate_hz, start in zip(
                titles, unit_numbers[:, block], rates_hz[:, block], starts[:, block], strict=True
            )
        ]
        yield from_counts(channels, partial(counts, block), fs_hz, "LabChart MATLAB")
