"""Work out a text table's shape from its first lines: where the samples start, under what names."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.cells import Kind, kind_of, to_numbers
from fedecg.data.readers.columns import Column
from fedecg.data.readers.leads import is_ecg
from fedecg.data.readers.preamble import opensignals_columns
from fedecg.data.readers.tables import find_separator, split_rows
from fedecg.data.readers.units import is_unit, millivolts_in
from fedecg.errors import InputError

SPACES = " "
COMMENT_MARK = r"(?:#(?![A-Z/0]+[!?]|N/A)|%|//)"  # #DIV/0! and #N/A are cells
_MAX_PREAMBLE_LINES = 1000
_SAMPLE_ROWS = 200
# With both a colon and a comma, the space is the one between a date and a time.
_SPACED_NUMBERS = re.compile(
    r"(?=[^:]*$|[^,]*$) *(?:(?:[-−+]?[\d.][\d.,:/eET+-]*(?<!,)|nan|->|\"\d+\")(?: +|$)){2,}"
)
_COMMENT = re.compile(rf'[\s"]*(?:{COMMENT_MARK}|```)')
# Shimmer's older tools put this row between the names and the units.
_SHIMMER_FORMS = re.compile(r"\W*(?:(?:RAW|CAL|UNCAL)\b\W*)+")
_VALUES = {Kind.NUMBER, Kind.CLOCK}


@dataclass(frozen=True)
class TableForm:
    """`start` is the first line of samples, and `kinds` is what each column mostly holds.

    With `split_decimals`, the separator also stands for the decimal comma in every number.
    """

    separator: str
    start: int
    kinds: list[Kind]
    names: list[str]
    preamble: list[str]
    split_decimals: bool = False

    def cells(self, line: str) -> list[str]:
        return _cells(self.join_decimals(line), self.separator)

    def join_decimals(self, text: str) -> str:
        if not self.split_decimals:
            return text
        mark = re.escape(self.separator)
        if len(self.kinds) == 1 and not re.search(rf"{mark}(?!\d)", text):
            return text.replace(self.separator, ".")
        return re.sub(rf'(\d)"?{mark} ?"?(\d+)', r"\1.\2", text)

    def holds_samples(self, line: str) -> bool:
        return not _COMMENT.match(line) and _fits(self.cells(line), self.kinds)


def find_form(lines: list[str]) -> TableForm:
    lines = _unwrapped(_telling(lines))
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"')]
    uncommented = [i for i in filled if not _COMMENT.match(lines[i])]
    last = [lines[i] for i in uncommented[-_SAMPLE_ROWS:]]
    is_spaced = sum(bool(_SPACED_NUMBERS.fullmatch(line)) for line in last) > len(last) / 2
    separator = SPACES if is_spaced else find_separator(lines)

    rows = {i: _cells(lines[i], separator) for i in uncommented}
    body = [row for row in list(rows.values())[-_SAMPLE_ROWS:] if _has_value(row)]
    limits.check_channels(max(map(len, body), default=0))
    kinds = [_usual_kind(cells) for cells in zip_longest(*body, fillvalue="")]
    start = _first_samples(rows, kinds)
    numbered = [str(number) for number in range(len(kinds))]
    if start == 0 and len(kinds) > 1 and rows[0] in (numbered, ["", *numbered[:-1]]):
        start, filled = 1, []  # pandas numbers the columns that have no name
    above = [lines[i] for i in filled if i < start]
    body = [row for i, row in rows.items() if i >= start and _fits(row, kinds)]
    width = max(map(len, body))
    form = TableForm(separator, start, _padded(kinds, width, Kind.MISSING), [], above)
    return _with_names(form, body)


def _telling(lines: list[str]) -> list[str]:
    """Return the first lines, and past a long gap at the start, the first that hold numbers."""
    later = range(_MAX_PREAMBLE_LINES, len(lines))
    first = next((i for i in later if re.search(r"\d", lines[i])), _MAX_PREAMBLE_LINES)
    skipped = [""] * (first - _MAX_PREAMBLE_LINES)
    return lines[:_MAX_PREAMBLE_LINES] + skipped + lines[first : first + _SAMPLE_ROWS]


def _unwrapped(lines: list[str]) -> list[str]:
    """Return the lines with each cell that holds a line break on one, and a blank in its place."""
    lines = list(lines)
    opened = [i for i, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(opened[::2], opened[1::2], strict=False):
        if last - first < 4:
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines


def _cells(line: str, separator: str) -> list[str]:
    """Return a line's cells, without the empty ones that pad its end."""
    cells = next(split_rows([line], separator), [])
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _padded(items: list, width: int, filler: object) -> list:
    return (items + [filler] * width)[:width]


def _has_value(row: list[str]) -> bool:
    return any(kind_of(cell) in _VALUES for cell in row)


def _usual_kind(cells: tuple[str, ...]) -> Kind:
    counts = Counter(kind for kind in map(kind_of, cells) if kind is not Kind.MISSING)
    return counts.most_common(1)[0][0] if counts else Kind.MISSING


def _fits(row: list[str], kinds: list[Kind]) -> bool:
    """Tell whether a row has no word where the samples have numbers, and is not words alone."""
    found = [kind_of(cell) for cell in row]
    if Kind.WORD not in found:
        return True
    if found[0] in _VALUES and found[:1] == kinds[:1]:
        return not any(map(is_unit, row))  # a time, and perhaps `lead off` for a sample
    pairs = zip(found, kinds, strict=False)
    if any(kind is Kind.WORD and usual in _VALUES for kind, usual in pairs):
        return False
    return bool(_VALUES.intersection(found))


def _first_samples(rows: dict[int, list[str]], kinds: list[Kind]) -> int:
    """Return the first line that fits, and has no header among the lines just below it."""
    is_settings_alone = len(rows) < 50 and kinds[:1] == [Kind.WORD]
    numbers = list(rows) if _VALUES.intersection(kinds) and not is_settings_alone else []
    for place, number in enumerate(numbers):
        if _fits(rows[number], kinds):
            following = [rows[i] for i in numbers[place : place + 12]]
            misfits = [row for row in following[:-1] if not _fits(row, kinds)]
            if len(misfits) < 3 and all(map(_has_value, misfits)):
                return number
    raise InputError(
        "the file holds no samples: no rows of numbers follow its header. Export it again."
    )


def _with_names(form: TableForm, body: list[list[str]]) -> TableForm:
    """Return the form with its header read, and taken out of the preamble."""
    width = len(form.kinds)
    if names := opensignals_columns(form.preamble):
        return replace(form, names=_padded(names, width, ""))
    counts_up = _counts_up(body)
    names, preamble = _header(form, counts_up=counts_up)

    if _splits_decimals(form, body, names, counts_up=counts_up):
        width //= 2
        if len(names) > width:  # it was a setting
            names, preamble = [], form.preamble
        form = replace(form, kinds=[Kind.NUMBER] * width, split_decimals=True)
    elif len(names) == width - 1 > 0 and counts_up and _numbers_rows(body):
        names = ["", *names]  # R and pandas give the row numbers no heading
    elif 1 < len(names) < np.median([len(row) for row in body]) and form.separator == ",":
        if form.kinds[len(names)] is Kind.NUMBER and any(map(is_ecg, names)):
            raise InputError(
                f"rows have more cells than the {len(names)} that the header names, as when "
                "decimal commas split the numbers. Save it with semicolons between the columns."
            )
    elif len(names) == 1 < width and (counts_up or not is_ecg(names[0])):
        names, preamble = [], form.preamble  # it was a title
    width = max(width, len(names))
    kinds = _padded(form.kinds, width, Kind.MISSING)
    return replace(form, kinds=kinds, names=_padded(names, width, ""), preamble=preamble)


def _splits_decimals(
    form: TableForm, body: list[list[str]], names: list[str], *, counts_up: bool
) -> bool:
    """Tell whether each pair of cells is one number, cut in two at its decimal comma."""
    wholes = [cell for row in body for cell in row[::2]]
    fractions = [cell for row in body for cell in row[1::2]]
    are_wholes = all(re.fullmatch(r"\W*(?:0|[1-9]\d*)", cell) for cell in wholes)
    if not (are_wholes and all(map(str.isdecimal, fractions))):
        return False
    width = len(form.kinds)
    if width != 2:
        return form.separator == "," and width == 2 * len(names)
    # Two leads of counts look the same, but hold no -0 or 007, and have two names or no unit.
    telling = any(re.fullmatch(r"\W0", cell) for cell in wholes) or any(
        re.match(r"0\d", cell) for cell in fractions
    )
    one_name = len(names) == 1 or (not names and any(map(millivolts_in, form.preamble)))
    return not counts_up and (telling or one_name)


def _counts_up(body: list[list[str]]) -> bool:
    """Tell whether the first column is times or row numbers."""
    firsts = np.array([row[0] for row in body if row], object)
    return kind_of(firsts[0]) is Kind.CLOCK or Column("", to_numbers(firsts)).direction != 0


def _numbers_rows(body: list[list[str]]) -> bool:
    return [row[0] for row in body[:3]] in (["0", "1", "2"], ["1", "2", "3"])


def _headings(line: str, form: TableForm) -> list[str]:
    line = re.sub(r"^\s*(?:#+|%+|//)(?![,;\t])", "", line)
    if form.separator != SPACES:
        cells = _cells(line, form.separator)
        if len(cells) > 1 or form.separator != "\t":
            return [cell.strip("'") for cell in cells]
    ways = (re.split(gap, line.strip()) for gap in (r"\s+(?![(\[])", r"\s{2,}|\t", ",", r"\s+"))
    fitting = next((cells for cells in ways if len(cells) == len(form.kinds)), None)
    return fitting or (_cells(line, SPACES) if line.startswith('"') else [line])


def _header(form: TableForm, *, counts_up: bool) -> tuple[list[str], list[str]]:
    """Return the column names, each with its unit from any row of units, and the other lines."""
    above = [line for line in form.preamble if re.search(r"\w", line)]
    if len(above) > 2 and _SHIMMER_FORMS.fullmatch(above[-2]):
        del above[-2]
    rows = [_headings(line, form) for line in above[-3:]]
    is_units = bool(rows) and any(map(is_unit, rows[-1])) and not any(map(is_ecg, rows[-1]))
    end = len(above)
    if len(rows) > 1 and not is_units and _has_value(rows[-1][1:]) and not _has_value(rows[-2]):
        rows.pop()  # the first row of samples, with a word for its time
        end -= 1
    if not rows:
        return [], above
    kinds = _padded(form.kinds, len(rows[-1]), Kind.MISSING)
    over_numbers = [cell for cell, kind in zip(rows[-1], kinds, strict=True) if kind != Kind.WORD]
    if _is_setting(over_numbers, counts_up=counts_up):
        return [], above
    names, start = rows[-1], end - 1
    upper = rows[-2] if is_units and len(rows) > 1 else []
    is_one_setting = len(upper) == 1 and _is_setting(upper, counts_up=counts_up)
    if len(upper) >= len(names) and not _has_value(upper) and not is_one_setting:
        names = [" ".join(pair) for pair in zip_longest(upper, names, fillvalue="")]
        start -= 1
    return names, above[:start] + above[end:]


def _is_setting(row: list[str], *, counts_up: bool) -> bool:
    """Tell a line such as `Unit,µV` or `Rate: 250 Hz` from a header."""
    if len(row) < 2:
        return not row or bool(re.search(r"\w\s*[:=;\t]+\s*\w", row[0]))
    key, value, *more = row
    if _timely(key):
        return False
    if re.fullmatch(r"[\d.,]+ ?[^\W\d]*", value):
        return True
    gives_unit = not more and is_unit(value) and bool(millivolts_in(value))
    return gives_unit and not (counts_up or is_unit(key) or is_ecg(key))


def _timely(name: str) -> bool:
    return Column(name, np.empty(0)).named_time
