"""A quick way through the many small WFDB records of a hospital's database.

The wfdb package takes a hundred times longer to parse such a header than to read its samples.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fedecg.data.readers import limits, read_leads
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.recording import Leads

_HEADER_BYTES = 1 << 16
_MOST_FRAMES = 1_000_000
_MISSING = -32768
_RECORD = re.compile(r"[^\s/]+ 12 (\d+(?:\.\d+)?) (\d+)(?: .*)?")
_SIGNAL = re.compile(
    r"(?P<file>[\w-]+\.\w+) 16(?:x1)?(?:\+(?P<offset>\d{1,4}))? (?P<gain>[1-9]\d{0,8}(?:\.\d*)?)"
    r"(?:\((?P<baseline>-?\d{1,9})\))?/m[vV] \d+ (?P<zero>-?\d{1,9}) -?\d+ -?\d+ 0 (?P<lead>\w+)"
)
_COMMENT = re.compile(r"#\s*(\w+)\s*:(.*)")
_TWELVE = [lead.upper() for lead in STANDARD_LEADS]


def _lines(header: Path) -> list[str]:
    try:
        with header.open("rb") as file:
            text = file.read(_HEADER_BYTES).decode("utf-8-sig", "replace")
    except OSError:
        return []  # reading the record says why
    return [line.strip() for line in text.splitlines() if line.strip()]


def read_comments(header: Path) -> dict[str, str]:
    """Return comments of the form `# Key: value`, with the keys in lower case."""
    comments = filter(None, map(_COMMENT.fullmatch, _lines(header)))
    return {comment[1].lower(): comment[2].strip() for comment in comments}


def files_of(path: Path) -> Iterator[Path]:
    """Yield a recording's file and, if it is a WFDB record, all others that it is made of."""
    yield path
    if path.suffix.lower() not in (".hea", ".dat", ".mat"):
        return
    yield (header := path.with_suffix(".hea"))
    for name in _named_files(header):
        yield header.parent / name
        if "." not in name:  # a segment
            yield (segment := header.parent / f"{name}.hea")
            yield from (header.parent / part for part in _named_files(segment))


def _named_files(header: Path) -> list[str]:
    lines = [line for line in _lines(header) if line[0] != "#"]
    return list(dict.fromkeys(line.split()[0] for line in lines[1:]))


def read_record(header: Path) -> Leads:
    """Return every lead of a record, as `read_leads` does."""
    try:
        leads = _read_plain(header)
    except OSError:
        leads = None
    return leads or read_leads(header)[0]


def _read_plain(header: Path) -> Leads | None:
    """Read a record if it is twelve standard leads in one whole file of 16-bit samples."""
    first, *lines = [line for line in _lines(header) if line[0] != "#"] or [""]
    record, signals = _RECORD.fullmatch(first), list(filter(None, map(_SIGNAL.fullmatch, lines)))
    if not record or len(lines) != 12 or [each["lead"].upper() for each in signals] != _TWELVE:
        return None
    fs_hz, frames = float(record[1]), int(record[2])
    places = {(each["file"], int(each["offset"] or 0)) for each in signals}
    is_usual = limits.MIN_FS_HZ <= fs_hz <= limits.MAX_FS_HZ and 0 < frames <= _MOST_FRAMES
    if len(places) > 1 or not is_usual:
        return None
    ((name, offset),) = places
    counts = np.fromfile(header.with_name(name), "<i2", 12 * frames, offset=offset)
    if len(counts) < 12 * frames:
        return None
    counts = counts.reshape(frames, 12).T
    baselines = np.array([[int(each["baseline"] or each["zero"])] for each in signals])
    gains = np.array([[float(each["gain"])] for each in signals])
    signals_mv = ((counts - baselines) / gains).astype(np.float32, order="C")
    signals_mv[counts == _MISSING] = np.nan
    return Leads(dict(zip(STANDARD_LEADS, signals_mv, strict=True)), fs_hz)
