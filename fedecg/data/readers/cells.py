"""Read numbers and clock times from cells, however a locale or a spreadsheet spells them."""

import re
import unicodedata
from collections.abc import Iterable
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fedecg.data.readers.units import is_unit
from fedecg.signal.arrays import Floats

CLOCK_DTYPE = np.dtype("S48")  # bytes, since a Python string for each row is several times slower

_SPELLINGS = str.maketrans(
    dict.fromkeys("−–\u2010\u2011\u2012\u2014", "-")
    | {"\u066b": ","}
    | dict.fromkeys("'’\u00a0\u202f\u2009\u066c\u200e\u200f\u061c")
)
_SWAP_MARKS = str.maketrans(".,", ",.")
_NUMBER = re.compile(r"([-+(]?)((?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?)([-)]?) ?(\w*)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*")
_CLOCK = re.compile(r"(?:[^:]{0,24}[ T_\['])?\d{1,4}:\d\d(?::\d\d)?(?:[.,:]\d+)?(?![\d:]).{0,16}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)? ?(?:Z|[+-][\d:]+)?")
_DECIMALS = re.compile(rb":\d\d[.,](\d{1,9})")
_MISSING = re.compile(
    r"|[-?.]+|[-+]?(?:nan?|inf|infinity)|n/a|null|none|#[\w/]+[!?]?", re.IGNORECASE
)


class Kind(Enum):
    MISSING = 0
    NUMBER = 1
    CLOCK = 2
    WORD = 3


def _parts(cell: str) -> tuple[bool, str, str] | None:
    """Return whether a number is negative, its digits and marks, and any unit beside it."""
    if not cell.isascii() or "'" in cell:
        cell = unicodedata.normalize("NFKC", cell.translate(_SPELLINGS))
    found = _NUMBER.fullmatch(cell.strip())
    if found is None or (found[4] and not is_unit(found[4])):
        return None
    return found[1] in {"-", "("} or found[3] == "-", found[2], found[4]


def kind_of(cell: str) -> Kind:
    if _parts(cell):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    return Kind.CLOCK if _CLOCK.fullmatch(cell) else Kind.WORD


def unit_beside(cells: Iterable[str]) -> str:
    """Return the unit that is typed beside the first number, if any."""
    return next((parts[2] for cell in cells if (parts := _parts(cell))), "")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return a column's decimal mark, or None if its numbers do not show one."""
    marked, hundreds = [], 0
    for cell in dict.fromkeys(cells):
        number = parts[1] if (parts := _parts(cell)) else ""
        if "." not in number and "," not in number:
            hundreds += len(number) == 3
        elif _GROUPED.fullmatch(number):
            marked.append(number)
        else:
            return "," if number.rfind(",") > number.rfind(".") else "."
    if not marked:
        return None
    # Every mark has three digits after it. Beside 794, 1,958 is a whole number.
    mark, other = (",", ".") if "," in marked[0] else (".", ",")
    groups = hundreds > len(marked) / 20 or any(number.count(mark) > 1 for number in marked)
    return other if groups else mark


def _number(cell: str, decimal: str) -> float:
    if (parts := _parts(cell)) is None:
        return np.nan
    negative, digits, _ = parts
    grouping = "." if decimal == "," else ","
    if grouping in digits and not _GROUPED.fullmatch(digits.partition(decimal)[0]):
        grouping, decimal = decimal, grouping  # this cell was typed in the other locale
    try:
        value = float(digits.replace(grouping, "").replace(",", "."))
    except ValueError:
        return np.nan
    return -value if negative else value


def to_numbers(cells: NDArray[Any], decimal: str | None = None) -> Floats:
    """Return the cells' values, and NaN for any that is not a number."""
    codes, distinct = pd.factorize(cells)
    texts = [str(cell) for cell in distinct]
    decimal = decimal or decimal_mark(texts) or "."
    try:
        plain = texts if decimal == "." else [text.translate(_SWAP_MARKS) for text in texts]
        values = [float(text or "nan") for text in plain]
    except ValueError:
        values = [_number(text, decimal) for text in texts]
    return np.array([*values, np.nan])[codes]


def to_seconds(cells: NDArray[Any]) -> Floats:
    """Return clock times in seconds. Only ISO dates count; other dates are ambiguous.

    Parsing is slow, so cells that differ only in their decimals are parsed as one.
    """
    if cells.dtype != CLOCK_DTYPE:
        # Asked for CLOCK_DTYPE, pandas 2 gives objects that are bytes.
        encoded = [cell if isinstance(cell, bytes) else str(cell).encode() for cell in cells]
        cells = np.array(encoded, CLOCK_DTYPE)
    first = next(filter(None, cells), b"")
    if not first:
        return np.full(len(cells), np.nan)
    start, stop = found.span(1) if (found := _DECIMALS.search(first)) else (1, 1)
    chars = cells.copy().view(np.uint8).reshape(len(cells), -1)
    digits = chars[:, start:stop] - np.uint8(ord("0"))
    is_alike = (digits < 10).all(axis=1) & (chars[:, start - 1] == first[start - 1])
    decimals = np.where(is_alike, digits @ 0.1 ** np.arange(1, stop - start + 1), 0)
    chars[:, start:stop] = 0
    rests = chars.view(CLOCK_DTYPE).ravel()
    follows = (rests[1:] == rests[:-1]) & is_alike[1:] & is_alike[:-1]
    leaders = np.flatnonzero(np.append(True, ~follows))
    whole_s = _parse_times(cells[leaders]) - decimals[leaders]
    return whole_s.repeat(np.diff(leaders, append=len(cells))) + decimals


def _parse_times(cells: NDArray[Any]) -> Floats:
    seconds = np.full(len(cells), np.nan)
    present = cells != b""
    cells = np.array([cell.decode(errors="replace") for cell in cells[present]], object)
    if any(_ISO.fullmatch(cell.strip()) for cell in cells[:3]):
        times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        since_1970 = times.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
        seconds[present] = since_1970 / np.timedelta64(1, "s")
    elif len(cells):
        seconds[present] = _times_of_day(cells)
    return seconds


def _times_of_day(cells: NDArray[Any]) -> Floats:
    """Read `[date] [h:]m:s[.f]` or `h:m:s:ms`. All but the last field is parsed once a minute."""
    if re.search(r" [\d/]+\]|:\d\d.*[+-]\d\d:?\d\d$", cells[0]):  # a date or an offset follows
        cells = np.array([re.sub(r" [\d/]+\]| ?[+-]\d\d:?\d\d$", "", cell) for cell in cells])
    fronts, _, backs = np.strings.rpartition(cells.astype("U48"), ":")
    starts = np.flatnonzero(np.append(True, fronts[1:] != fronts[:-1]))
    parsed = np.array([_minute(str(front)) for front in fronts[starts]])
    bases_s, scales = np.repeat(parsed, np.diff(starts, append=len(cells)), axis=0).T
    last_fields = np.strings.replace(np.strings.rstrip(backs, " ]'APMZapm"), ",", ".")
    return bases_s + scales * to_numbers(last_fields, ".")


def _minute(front: str) -> tuple[float, float]:
    """Return the seconds in all but a time's last field, and the size of that field's unit."""
    if not (found := re.search(r"\d+(?::\d+){0,2}$", front)):
        return np.nan, 1.0
    fields = [int(field) for field in found[0].split(":")]
    total = sum(field * 60**power for power, field in enumerate(reversed(fields)))
    return (total, 1e-3) if len(fields) == 3 else (total * 60, 1.0)
