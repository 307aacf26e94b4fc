"""Delimited text with a sample in each row, as devices and spreadsheets write it.

None of these changes the result:

- UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends. Other code pages are detected too, but
  may be mistaken from only a few words.
- Commas, semicolons, tabs, `|` or spaces between cells.
- Decimal commas (also unquoted between commas, if every column has them), thousands marks,
  exponents, the Unicode minus, or a unit beside each number.
- Up to 1,000 lines of titles, a row of units, comments, blank rows and totals.
- The order of the columns, and rows that come newest first if there is a time column.

A cell that is no number is a missing sample. With no time column, so is each row in a run of eight
or more blank ones. A table in which channels take turns, row by row, is refused.

Real exports of Apple Watch (in English), OpenSignals and Movesense are tested. Shimmer and Withings
follow published headings. Polar's loggers and Fitbit (taken as 250 Hz) have no real file behind
them.
"""

import io
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedecg.data.readers import cells, limits, packed
from fedecg.data.readers.cells import Kind
from fedecg.data.readers.columns import Column, Load, read_columns
from fedecg.data.readers.leads import is_ecg
from fedecg.data.readers.preamble import Facts, read_facts
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.table_form import COMMENT_MARK, SPACES, TableForm, find_form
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


@dataclass(frozen=True)
class Rows:
    """Where a table's samples are: in `chars` characters, after some `lines` past an `offset`."""

    separator: str
    offset: int = 0
    lines: int = 0
    chars: int = sys.maxsize


def read(path: Path, fs_hz: float | None) -> Iterable[Stored]:
    with open_text(path) as file:
        head = file.read(_HEAD_CHARS)
    if packed.is_packed(head):
        return packed.read(path, head, fs_hz)
    lines = head.split("\n")
    if len(head) == _HEAD_CHARS:
        lines.pop()
        _check_size(path, lines)
    form = find_form(lines)
    facts = read_facts(form.preamble, header=" | ".join(form.names), need_rate=fs_hz is None)
    rows = Rows(form.separator, lines=form.start)
    return [read_columns(*_columns(path, rows, form, lines[form.start :]), facts, fs_hz)]


def read_listed(
    path: Path,
    rows: Rows,
    titles: list[str],
    units: list[str],
    stated_hz: float | None,
    fs_hz: float | None,
) -> Stored:
    """Read a table whose header lists its channels and states its rate.

    Any columns before the channels are times or dates. They are rounded, so they are not used.
    """
    with _open_at(path, rows) as file:
        head = file.read(min(_HEAD_CHARS, rows.chars))
    lines = head.split("\n")[: -1 if len(head) == _HEAD_CHARS else None]
    form = TableForm(rows.separator, 0, [], [], [])
    filled = [form.cells(line.partition("#")[0]) for line in lines[:_HEAD_ROWS:16]]
    widest = max(filled, key=len, default=[])
    limits.check_samples(len(widest))
    before = len(widest) - len(titles)
    firsts = cells.to_numbers(np.array([row[0] for row in filled if row], object))
    if len(firsts) > 8 and (np.diff(firsts) > 0).all():  # the last channels may be blank
        before = max(before, 1)
    if not titles or not 0 <= before <= 2 or Kind.WORD in map(cells.kind_of, widest[before:]):
        raise InputError(
            "its rows do not have the channels that its header lists. Export it again."
        )
    are_numbers = (cells.kind_of(cell) is Kind.NUMBER for cell in widest[:before])
    kinds = [Kind.NUMBER if is_number else Kind.MISSING for is_number in are_numbers]
    kinds += [Kind.NUMBER] * len(titles)
    form = replace(form, kinds=kinds, names=["time"] * before + titles)
    columns, load = _columns(path, rows, form, lines)
    times = [Column("time", np.empty(0))] * before
    listed = [replace(one, unit=unit) for one, unit in zip(columns[before:], units, strict=True)]
    return read_columns(times + listed, load, Facts(stated_hz), fs_hz)


def _columns(
    path: Path, rows: Rows, form: TableForm, lines: list[str]
) -> tuple[list[Column], Load]:
    """Return the columns, as the first `lines` of samples show them, and a way to load them."""
    sample = _without_footer("\n".join(lines[:_HEAD_ROWS]), form)
    table = _parse(sample, form, list(range(len(form.kinds))), dtype=object)
    columns, decimals = [], []
    for index, (name, kind) in enumerate(zip(form.names, form.kinds, strict=True)):
        texts = table[index].fillna("").to_numpy(object)
        if kind is Kind.WORD:
            _check_one_channel(texts, index)
        decimals.append(cells.decimal_mark(texts) if kind is Kind.NUMBER else None)
        heading = f"{name} {cells.unit_beside(texts)}".strip() if kind is Kind.NUMBER else name
        values = _values(texts, kind, decimals[-1])
        columns.append(Column(heading, values, is_clock=kind is Kind.CLOCK))
    return columns, partial(_load, path, rows, form, decimals)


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


@contextmanager
def _open_at(path: Path, rows: Rows) -> Iterator[TextIO]:
    with open_text(path) as file:
        file.seek(rows.offset)
        for _ in range(rows.lines):
            file.readline()
        yield file


def _blocks(path: Path, rows: Rows, form: TableForm) -> Iterator[str]:
    """Yield the lines of samples, many at a time."""
    with _open_at(path, rows) as file:
        block, left = "", rows.chars
        while following := file.read(min(_BLOCK_CHARS, left)):
            rest = file.readline(min(limits.MAX_LINE_BYTES, left - len(following)))
            if len(rest) == limits.MAX_LINE_BYTES:
                raise InputError(packed.LONG_LINE)
            if len(following) == _BLOCK_CHARS and block:
                yield block
                block = ""
            block += following + rest
            left -= len(following) + len(rest)
        yield _without_footer(block, form)


def _without_footer(text: str, form: TableForm) -> str:
    """Return the text without the blank rows, totals and notes below the samples."""
    lines = text.rstrip(" \t\n,;|\0\x1a").rsplit("\n", _FOOTER_LINES)
    while len(lines) > 1 and not (lines[-1].strip(' \t,;|"') and form.holds_samples(lines[-1])):
        lines.pop()
    return "\n".join(lines)


def _blank_run(found: re.Match[str]) -> str:
    rows = found[0].count("\n") - 1
    return "\n" + '""\n' * (rows if rows >= _BLANK_RUN else 0)


def _parse(text: str, form: TableForm, indices: list[int], **options: Any) -> pd.DataFrame:
    text = f"\n{form.join_decimals(text)}".replace("−", "-").replace("\0", "")
    if any(mark in text for mark in "#%/"):
        text = _COMMENTS.sub("", text)
    text = _BLANKS.sub(_blank_run, text)
    # A header of full width lets rows be shorter, and `usecols` lets them be longer.
    header = form.separator.join(map(str, range(len(form.kinds))))
    with limits.parsing("a text table with its quotes closed"):
        table = pd.read_csv(
            io.BytesIO((header + text).encode()),
            sep=r"\s+" if form.separator == SPACES else form.separator,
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
    path: Path, rows: Rows, form: TableForm, decimals: list[str | None], indices: list[int]
) -> Iterator[list[Floats]]:
    """Yield columns by the block. pandas reads plain numbers, and `cells` whatever it cannot."""
    decimal = "," if any(decimals[index] == "," for index in indices) else "."
    dtypes: dict[str, Any] = {str(i): object for i in indices if decimals[i] not in {decimal, None}}
    dtypes |= {str(i): cells.CLOCK_DTYPE for i in indices if form.kinds[i] is Kind.CLOCK}
    for block in _blocks(path, rows, form):
        table = _parse(block, form, indices, decimal=decimal, dtype=dtypes)
        yield [_values(table[i].to_numpy(), form.kinds[i], decimals[i]) for i in indices]
