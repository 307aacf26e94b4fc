"""Delimited text with a sample in each row, as devices and spreadsheets write it."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedecg.data.readers import cells, limits, packed
from fedecg.data.readers.cells import Kind
from fedecg.data.readers.columns import Column, read_columns
from fedecg.data.readers.layout import COMMENT_MARK, SPACES, Layout, find_layout
from fedecg.data.readers.leads import is_ecg
from fedecg.data.readers.preamble import read_facts
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.tables import open_text
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_HEAD_CHARS = 1 << 19
_HEAD_ROWS = 4096
_BLOCK_CHARS = 1 << 22
_FOOTER_LINES = 20
# A spreadsheet saves an empty cell of a one-column table as a blank line. So a few blank lines
# are only spacing, but a run this long is missing samples.
_BLANK_RUN = 8
_BLANKS = re.compile(r'\n(?:(?:[ \t,;|][ \t,;|"]*|""[,;\t][ \t,;|"]*)?\n)+')
_COMMENTS = re.compile(rf"\n{COMMENT_MARK}[^\n]*")


def read(path: Path, fs_hz: float | None) -> Iterable[Stored]:
    with open_text(path) as file:
        head = file.read(_HEAD_CHARS)
    if packed.is_packed(head):
        return packed.read(path, head, fs_hz)
    lines = head.split("\n")
    if len(head) == _HEAD_CHARS:
        lines.pop()
        _check_size(path, lines)
    layout = find_layout(lines)
    facts = read_facts(layout.preamble, header=" | ".join(layout.names), need_rate=fs_hz is None)

    sample = _without_footer("\n".join(lines[layout.start :][:_HEAD_ROWS]), layout)
    table = _parse(sample, layout, list(range(len(layout.kinds))), dtype=object)
    columns, decimals = [], []
    for index, (name, kind) in enumerate(zip(layout.names, layout.kinds, strict=True)):
        texts = table[index].fillna("").to_numpy(object)
        if kind is Kind.WORD:
            _check_one_channel(texts, index)
        decimals.append(cells.decimal_mark(texts) if kind is Kind.NUMBER else None)
        heading = f"{name} {cells.unit_beside(texts)}".strip() if kind is Kind.NUMBER else name
        values = _values(texts, kind, decimals[-1])
        columns.append(Column(heading, values, is_clock=kind is Kind.CLOCK))
    return [read_columns(columns, partial(_load, path, layout, decimals), facts, fs_hz)]


def _check_size(path: Path, lines: list[str]) -> None:
    """Refuse at once a file that has far too many rows, going by the length of its first."""
    with open_text(path) as file:
        char_bytes = {"utf-16": 2, "utf-32": 4}.get(file.encoding[:6], 1)
    rows = path.stat().st_size / char_bytes / _HEAD_CHARS * len(lines)
    limits.check_samples(rows / 1.5 or 1)  # later rows are longer, as their times grow


def _check_one_channel(texts: NDArray[Any], index: int) -> None:
    """Refuse a table in which channels take turns, each row naming its own."""
    usual = [name for name, rows in Counter(texts).items() if name and rows > len(texts) / 20]
    turns = np.count_nonzero(texts[1:] != texts[:-1])  # a column of labels changes seldom
    if turns > 8 and len(usual) > 1 and any(map(is_ecg, usual)):
        raise InputError(
            f"its rows belong to several channels, which column {index + 1} names. "
            "Keep the rows of one lead, or give each channel a column."
        )


def _blocks(path: Path, layout: Layout) -> Iterator[str]:
    """Yield the lines of samples, many at a time."""
    with open_text(path) as file:
        for _ in range(layout.start):
            file.readline()
        block = ""
        while following := file.read(_BLOCK_CHARS):
            rest = file.readline(limits.MAX_LINE_BYTES)
            if len(rest) == limits.MAX_LINE_BYTES:
                raise InputError(packed.LONG_LINE)
            if len(following) == _BLOCK_CHARS and block:
                yield block
                block = ""
            block += following + rest
        yield _without_footer(block, layout)


def _without_footer(text: str, layout: Layout) -> str:
    """Return the text without the blank rows, totals and notes below the samples."""
    lines = text.rstrip(" \t\n,;|\0\x1a").rsplit("\n", _FOOTER_LINES)
    while len(lines) > 1 and not (lines[-1].strip(' \t,;|"') and layout.holds_samples(lines[-1])):
        lines.pop()
    return "\n".join(lines)


def _blank_run(found: re.Match[str]) -> str:
    rows = found[0].count("\n") - 1
    return "\n" + '""\n' * (rows if rows >= _BLANK_RUN else 0)


def _parse(text: str, layout: Layout, indices: list[int], **options: Any) -> pd.DataFrame:
    text = f"\n{layout.join_decimals(text)}".replace("−", "-").replace("\0", "")
    if any(mark in text for mark in "#%/"):
        text = _COMMENTS.sub("", text)
    text = _BLANKS.sub(_blank_run, text)
    # A header of full width lets rows be shorter, and `usecols` lets them be longer.
    header = layout.separator.join(map(str, range(len(layout.kinds))))
    with limits.parsing("a text table with its quotes closed"):
        table = pd.read_csv(
            io.BytesIO((header + text).encode()),
            sep=r"\s+" if layout.separator == SPACES else layout.separator,
            usecols=indices,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **options,
        )
    return table.rename(columns=int)


def _values(column: NDArray[Any], kind: Kind, decimal: str | None) -> Floats:
    if kind is Kind.CLOCK:
        return cells.to_seconds(column)
    if column.dtype.kind in "iuf":
        return column.astype(np.float64, copy=False)
    return cells.to_numbers(column, decimal)


def _load(
    path: Path, layout: Layout, decimals: list[str | None], indices: list[int]
) -> Iterator[list[Floats]]:
    """Yield columns by the block. pandas reads plain numbers, and `cells` whatever it cannot."""
    decimal = "," if any(decimals[index] == "," for index in indices) else "."
    dtypes: dict[str, Any] = {str(i): object for i in indices if decimals[i] not in {decimal, None}}
    dtypes |= {str(i): cells.CLOCK_DTYPE for i in indices if layout.kinds[i] is Kind.CLOCK}
    for block in _blocks(path, layout):
        table = _parse(block, layout, indices, decimal=decimal, dtype=dtypes)
        yield [_values(table[i].to_numpy(), layout.kinds[i], decimals[i]) for i in indices]
