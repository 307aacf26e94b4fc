"""BIOPAC's text export. Its MATLAB export needs no reader of its own."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits, text
from fedecg.data.readers.cells import to_numbers
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.table_form import SPACES
from fedecg.data.readers.tables import find_separator, open_text, split_rows
from fedecg.data.readers.units import seconds_in
from fedecg.errors import InputError

_HEAD_CHARS = 1 << 18
_INTERVAL = re.compile(r"(?i)(\d[\d.,]*(?:e[-+]?\d+)?) (\w+)/sample")
_CHANNELS = re.compile(r'(?i)"?(\d+) channels?\b')
_COLUMN = re.compile(r"(?i)\bCH ?(\d+)\b")
_FEWEST_SAMPLES = 50


def read(path: Path, fs_hz: float | None) -> list[Stored]:
    """The header is an interval, a count, two lines for each channel, and two rows of headings."""
    with open_text(path) as file:
        lines = file.read(_HEAD_CHARS).split("\n")
    top, interval = next(
        (i, found) for i, line in enumerate(lines) if (found := _INTERVAL.search(line))
    )
    top, count = next(
        (i + 1, int(found[1]))
        for i, line in islice(enumerate(lines), top, None)
        if (found := _CHANNELS.match(line))
    )
    limits.check_channels(count)
    start = top + 2 * count
    described = [line.strip(' \t,;"') for line in lines[top:start]]
    start = next((i for i in range(start, len(lines)) if _COLUMN.search(lines[i])), start)
    body = lines[start : start + 200]
    separator = find_separator(body) if re.search(r"[\t,;]", body[0]) else SPACES
    numbers = [int(number) for number in _COLUMN.findall(body[0])]
    if numbers != sorted(numbers):
        raise InputError("its columns are not in the order of its header. Export it again.")
    first_rows = enumerate(split_rows(body[:10], separator))
    start += next((i for i, row in first_rows if _is_samples(row)), 0)
    interval_s = float(interval[1].replace(",", ".")) * (seconds_in(interval[2]) or 0)
    rate_hz = round(1 / interval_s, 4) if interval_s else None
    rows = text.Rows(separator, lines=start)
    return [text.read_listed(path, rows, described[::2], described[1::2], rate_hz, fs_hz)]


def _is_samples(row: list[str]) -> bool:
    """Tell samples from the row of headings, and from the row that counts them."""
    values = to_numbers(np.array(row, object))
    values = values[np.isfinite(values)]
    return not ((values % 1 == 0) & (values >= _FEWEST_SAMPLES)).all()
