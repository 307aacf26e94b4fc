"""Delimited text with many samples in each row: Withings, Fitbit, packet logs and row vectors."""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from fedecg.data.readers import cells, limits
from fedecg.data.readers.cells import Kind
from fedecg.data.readers.columns import Column, read_columns
from fedecg.data.readers.leads import is_ecg
from fedecg.data.readers.preamble import Facts, rate_among, read_facts
from fedecg.data.readers.stored import Stored
from fedecg.data.readers.tables import find_separator, open_text, split_rows
from fedecg.data.readers.units import millivolts_in, words
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

LONG_LINE = (
    f"a line is over the limit of {limits.MAX_LINE_BYTES / 1e6:.0f} MB. "
    "Write one sample in each row."
)
_FITBIT_FS_HZ = 250.0  # fixed by the device, and stated nowhere in its export
_WITHINGS_ARMS = {"2", "3"}
_MOST_MILLIVOLTS = 100
_VALUE = r"(?:[-−+]?\d[\d.eE+-]{0,24}|nan|NaN|NA|null)"
_LIST = re.compile(rf'(?:\[|(?<![^,;\t\n ])") *(?:{_VALUE}[,; \n]{{1,12}}){{7,}}')
# Between semicolons or tabs, a spreadsheet leaves a list without quotes.
_BARE_LIST = re.compile(rf"[;\t] ?(?:{_VALUE},){{32,}}|^(?:{_VALUE},){{32,}}(?=.*[;\t])", re.M)
_ROW_VECTOR = re.compile(
    rf"^(?=[-+\d.,;\t eEnaN]*$)(?: *{_VALUE}[,;\t ]){{{limits.MAX_CHANNELS + 1}}}", re.MULTILINE
)
_PREAMBLE_ROWS = 50
_SNIFF_CHARS = 50_000
_MAX_PACKET_SAMPLES = 200


def is_packed(head: str) -> bool:
    """Tell whether much of a file's head is lists of numbers. Settings may hold a short one."""
    text = head[:_SNIFF_CHARS]
    listed = max(sum(map(len, pattern.findall(text))) for pattern in (_LIST, _BARE_LIST))
    return listed > len(text) / 4 or bool(_ROW_VECTOR.search(text))


def read(path: Path, head: str, fs_hz: float | None) -> Iterator[Stored]:
    if found := _ROW_VECTOR.search(head[:_SNIFF_CHARS]):
        yield _read_row_vectors(path, head[: found.start()].splitlines(), fs_hz)
        return
    without_lists = re.sub(rf'"[^"]*("|$)|\[[^\]]*(\]|$)|(?:{_VALUE},){{32,}}', "", head)
    separator = find_separator(without_lists.split("\n"))

    def rows(start: int = 0) -> Iterator[list[str]]:
        return islice((row for row in split_rows(_lines(path), separator) if any(row)), start, None)

    top = list(islice(rows(), _PREAMBLE_ROWS))
    start = next((i for i, row in enumerate(top) if any(map(_is_list, row))), None)
    if start is None:
        raise InputError("the file is not a table of samples. Export the recording as CSV.")
    # The header is the fuller of the two rows above, since the other may be a title or units.
    names = max(reversed(top[:start][-2:]), key=lambda row: sum(map(bool, row)), default=[])
    names = names + [""] * (len(top[start]) - len(names))
    facts = read_facts([" ".join(row) for row in top[:start]], need_rate=fs_hz is None)
    lists = [i for i, cell in enumerate(top[start]) if _is_list(cell)]
    first = next((i for i in lists if is_ecg(names[i])), lists[0])

    def filled() -> Iterator[list[str]]:
        padded = (row + [""] * (len(names) - len(row)) for row in rows(start))
        return (row for row in padded if row[first])

    sizes = [len(_samples(row[first])) for row in islice(filled(), 2)]
    if len(sizes) > 1 and max(sizes) < _MAX_PACKET_SAMPLES:
        yield _read_packets(names, first, filled, facts, fs_hz)
    else:
        yield from (_read_row(names, row, facts, fs_hz) for row in filled() if _is_list(row[first]))


def _is_list(cell: str) -> bool:
    return bool(_LIST.match(f'"{cell[:500].lstrip("[")}'))


def _lines(path: Path) -> Iterator[str]:
    """Yield the file's lines, with quotes around any list that has only brackets."""
    with open_text(path) as file:
        while line := file.readline(limits.MAX_LINE_BYTES):
            if len(line) == limits.MAX_LINE_BYTES:
                raise InputError(LONG_LINE)
            yield re.sub(r'(?<![^,;\t])\[[^\]["]*\](?=[,;\t]|$)', r'"\g<0>"', line)


def _samples(text: str) -> Floats:
    text = text.strip(" \t\n[]").rstrip(",;")
    separator = next((mark for mark in ";\t," if mark in text), None)
    items = text.split(separator)
    try:
        return np.array(items, np.float64)
    except ValueError:
        return cells.to_numbers(np.array(items, object))


def _read_row(names: list[str], row: list[str], facts: Facts, fs_hz: float | None) -> Stored:
    lists = [cell if _is_list(cell) else "" for cell in row[: len(names)]]
    if any("..." in cell or cell.count("[") != cell.count("]") for cell in lists):
        raise InputError("a list of samples is cut short. Use the file as it was exported.")
    settings = [(name, cell) for name, cell in zip(names, row, strict=False) if not _is_list(cell)]
    numbers = ((name, cells.to_numbers(np.array([cell], object))[0]) for name, cell in settings)
    stated_hz = rate_among(numbers) or facts.fs_hz
    units = [millivolts_in(cell) for name, cell in settings if words(name) in (["unit"], ["units"])]
    millivolts = next(iter(units), facts.millivolts)
    if ["waveform", "samples"] in map(words, names):  # Fitbit
        stated_hz = stated_hz or _FITBIT_FS_HZ
    headings = [name if cell else "" for name, cell in zip(names, lists, strict=True)]
    arrays = [_samples(cell) if cell else np.empty(0) for cell in lists]
    for name, position in settings:
        if "".join(words(name)) == "wearposition":
            millivolts = millivolts or _withings_unit(position, max(arrays, key=len))
    return _from_arrays(headings, arrays, Facts(stated_hz, millivolts), fs_hz)


def _withings_unit(wear_position: str, samples: Floats) -> float:
    """Its watches export whole microvolts, and its blood-pressure monitors millivolts."""
    values = samples[np.isfinite(samples)]
    is_monitor = wear_position in _WITHINGS_ARMS or (values % 1 > 0).any()
    return 1.0 if is_monitor and np.abs(values).max(initial=0) < _MOST_MILLIVOLTS else 1e-3


def _read_packets(
    names: list[str],
    first: int,
    rows: Callable[[], Iterator[list[str]]],
    facts: Facts,
    fs_hz: float | None,
) -> Stored:
    """Join rows that each hold a fraction of a second, and the time of their first sample."""
    top = next(rows())[: len(names)]
    kinds = [cells.kind_of(cell) for cell in top]

    def unpack(block: list[list[str]], index: int, sizes: list[int]) -> Floats:
        spread, starts = np.full(sum(sizes), np.nan), np.cumsum(sizes) - sizes
        if _is_list(top[index]):
            for row, start, size in zip(block, starts, sizes, strict=True):
                if len(packet := _samples(row[index])) == size:
                    spread[start : start + size] = packet
        else:
            read = cells.to_seconds if kinds[index] is Kind.CLOCK else cells.to_numbers
            spread[starts] = read(np.array([row[index] for row in block], object))
        return spread

    def load(indices: list[int]) -> Iterator[list[Floats]]:
        remaining = rows()
        while block := list(islice(remaining, 1000)):
            sizes = [len(_samples(row[first])) for row in block]
            yield [unpack(block, index, sizes) for index in indices]

    heads = next(load(list(range(len(names)))))
    columns = [
        Column(name, values, is_clock=kind is Kind.CLOCK)
        for name, values, kind in zip(names, heads, kinds, strict=True)
    ]
    return read_columns(columns, load, facts, fs_hz)


def _read_row_vectors(path: Path, preamble: list[str], fs_hz: float | None) -> Stored:
    """Read a table that lies on its side, with a channel in each row."""
    limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
    with open_text(path) as file:
        lines = [line for line in file.read().splitlines()[len(preamble) :] if line.strip()]
    limits.check_channels(len(lines))
    arrays = [_samples(line) for line in lines]
    arrays = [values for values in arrays if len(values) == len(arrays[0])]
    facts = read_facts(preamble, need_rate=fs_hz is None)
    return _from_arrays([""] * len(arrays), arrays, facts, fs_hz)


def _from_arrays(
    names: list[str], arrays: list[Floats], facts: Facts, fs_hz: float | None
) -> Stored:
    columns = [Column(name, values) for name, values in zip(names, arrays, strict=True)]
    return read_columns(columns, lambda indices: [[arrays[i] for i in indices]], facts, fs_hz)
