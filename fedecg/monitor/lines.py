"""Samples from lines of text that arrive in pieces of any size.

Text is UTF-8. A line holds one number, or columns between tabs, semicolons, commas or spaces, and
one line of headings may come first. A comma inside a cell is a decimal mark. Blank lines and `#`
comments are skipped. `nan`, an empty cell and a garbled line are each a missing sample.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fedecg.data.readers.cells import Kind, kind_of
from fedecg.data.readers.choice import choose_lead
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_LONGEST_LINE_BYTES = 4096
_ERROR_CELLS = ("#N/A", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!")  # a spreadsheet's; no comments
_AS_FILE = "Send a sample a line, or name a device's export as FILE."


class LineReader:
    """Reads a sample from each line: a number, or one column of several, under one heading at most.

    A live source cannot be asked again, so once samples flow, a garbled line is a missing sample.
    """

    def __init__(self, lead: str | None, warn: Callable[[str], None]) -> None:
        self._lead, self._warn = lead, warn
        self._unfinished = b""
        self._heading: str | None = None
        self._separator: str | None = None
        self._columns = 0
        self._column = 0

    def feed(self, piece: bytes) -> Floats:
        """Return the samples of the lines that `piece` completes. An empty piece ends the input."""
        lines = (self._unfinished + piece).replace(b"\r", b"\n").split(b"\n")
        self._unfinished = lines.pop()[: _LONGEST_LINE_BYTES + 1] if piece else b""
        if self._columns == 1 and max(map(len, lines), default=0) <= _LONGEST_LINE_BYTES:
            with suppress(ValueError):  # plain numbers are read ten times as fast this way
                return np.fromiter(map(float, filter(None, lines)), np.float64)
        values = [value for line in lines if (value := self._read(line)) is not None]
        if not self._columns:
            self._check_opening(self._unfinished)
        return np.array(values, np.float64)

    def _check_opening(self, line: bytes) -> None:
        if b"\0" in line[: _LONGEST_LINE_BYTES + 1]:
            raise InputError(f"standard input is not UTF-8 text. {_AS_FILE}")
        if len(line) > _LONGEST_LINE_BYTES:
            raise InputError(
                f"standard input has a line of over {_LONGEST_LINE_BYTES:,} bytes. {_AS_FILE}"
            )

    def _read(self, line: bytes) -> float | None:
        text = line[:_LONGEST_LINE_BYTES].decode(errors="replace").lstrip("\ufeff")
        if not self._columns:
            self._check_opening(line)
        if not text.strip() or (text.startswith("#") and not text.startswith(_ERROR_CELLS)):
            return None
        if not self._columns and not self._find_columns(text):
            return None
        cells = self._split(text)
        if len(cells) == self._columns and len(line) <= _LONGEST_LINE_BYTES:
            try:
                return float(cells[self._column].replace(",", ".").replace("−", "-"))
            except ValueError:
                if kind_of(cells[self._column]) is Kind.MISSING:
                    return math.nan
        self._warn("Some lines of input hold no plain number. They count as missing samples.")
        return math.nan

    def _split(self, text: str) -> list[str]:
        cells = [text] if self._columns == 1 else text.split(self._separator)
        return [cell.strip().strip('"') for cell in cells]

    def _find_columns(self, text: str) -> bool:
        """Take in the heading, or else the first row. Return whether it was the row."""
        self._separator = next((mark for mark in "\t;," if mark in text), None)
        cells = self._split(text)
        if any(kind_of(cell) is Kind.WORD for cell in cells):
            if self._heading is not None:
                raise InputError(f"standard input starts with text, not numbers. {_AS_FILE}")
            self._heading = text
            return False
        names = self._split(self._heading) if self._heading else []
        # Under one name, a comma is a decimal mark.
        if len(cells) == 1 or (len(names), len(cells), self._separator) == (1, 2, ","):
            names = [self._heading or ""]
        elif len(names) != len(cells):
            names = [""] * len(cells)
        if len(names) > 1 or self._lead is not None:
            try:
                self._column = choose_lead(names, self._lead)
            except InputError as error:
                raise InputError(f"standard input: {error}") from None
        self._columns = len(names)
        return True
