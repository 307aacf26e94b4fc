"""WFDB headers, mended where the wfdb package would refuse or misread a header of clear meaning.

wfdb reads a header only from a file, so a mended one is written to a temporary folder, without
its comments, beside links to the signal files.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import wfdb

from fedecg.data.readers import limits
from fedecg.data.readers.tables import open_text
from fedecg.errors import InputError

ABSENT = "~"
_PLAIN_FILE_NAME = re.compile(r"~|[-\w]*\.?\w*", re.ASCII)
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%M:%S", "%M:%S.%f", "%S", "%S.%f")


def read_header(path: Path) -> wfdb.Record | wfdb.MultiRecord:
    """Return a header. Its `fs` is None if it states no rate, where wfdb would assume 250 Hz."""
    limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
    lines, comments = _lines(path)
    if not lines:
        raise InputError(limits.NO_SAMPLES)
    limits.check_channels(int(lines[0].split()[1]))
    mended, names = _mend(lines)
    with _staged(path, mended, {}) as record_name:
        header = wfdb.rdheader(record_name)
    header.comments = comments
    if getattr(header, "file_name", None):
        header.file_name = [names.get(name, name) for name in header.file_name]
    if len(lines[0].split()) < 3:
        header.fs = None
    return header


def segment_headers(path: Path) -> list[Path]:
    """Return the headers of a record's segments. A record in one piece has none."""
    limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
    lines, _ = _lines(path)
    if not lines or "/" not in lines[0].split()[0]:
        return []
    return [path.with_name(f"{line.split()[0]}.hea") for line in lines[1:]]


@contextmanager
def readable(path: Path, frames: int) -> Iterator[str]:
    """Yield a name under which `wfdb.rdrecord` can read a segment, and seek in its `frames`."""
    with limits.hearing():  # reading the header has warned already
        mended, names = _mend(_lines(path)[0], frames)
    with _staged(path, mended, names) as record_name:
        yield record_name


def _lines(path: Path) -> tuple[list[str], list[str]]:
    with open_text(path) as file:
        lines = [line.strip(" \t\0\x1a") for line in file.read().split("\n")]
    comments = [line.strip(" \t#") for line in lines if line.startswith("#")]
    return [line for line in lines if line and not line.startswith("#")], comments


def _mend(lines: list[str], frames: int | None = None) -> tuple[list[str], dict[str, str]]:
    """Return lines that wfdb reads rightly, and the signal file that each name stands for."""
    fields = lines[0].split()
    name, slash, segments = fields[0].partition("/")
    if not re.fullmatch(r"[-\w]+", name, re.ASCII):
        if "." in name:
            limits.warn("the record's name in the header has a suffix, which was ignored.")
        fields[0] = f"record{slash}{segments}"
    if not _is_instant(fields[4:]):
        limits.warn("the header's date or time is not spelt as in WFDB, and was ignored.")
        del fields[4:]
    if slash:
        return [_joined(fields, lines[0]), *lines[1:]], {}

    aliases: dict[str, str] = {}
    signals = [_mend_signal(line, aliases) for line in lines[1:]]
    if fields[3:4] == ["0"] and aliases:  # which by the specification means unstated
        limits.warn("the header gives a length of 0, so the signal file was read to its end.")
        del fields[3:]
    if frames is not None and len(fields) < 4:
        fields = [*fields[:2], *(fields[2:] or ["250"]), str(frames)]
    return [_joined(fields, lines[0]), *signals], {alias: file for file, alias in aliases.items()}


def _mend_signal(line: str, aliases: dict[str, str]) -> str:
    fields = line.split(maxsplit=3)
    if (file := fields[0]) != ABSENT:
        if Path(file).name != file:
            raise InputError("the header names a signal file in another folder. Put it beside it.")
        is_plain = _PLAIN_FILE_NAME.fullmatch(file)
        fields[0] = aliases.setdefault(file, file if is_plain else f"mended{len(aliases)}.dat")
    if len(fields) > 2:  # wfdb drops what is not ASCII, which would make volts of µV
        fields[2] = re.sub(r"(?<=\d)E(?=[-+\d])", "e", re.sub("[µμ]", "u", fields[2]))
    return _joined(fields, line)


def _joined(fields: list[str], line: str) -> str:
    """Return the fields as a line, which is the old one if they are its fields."""
    return line if " ".join(fields).split() == line.split() else " ".join(fields)


def _is_instant(fields: list[str]) -> bool:
    def fits(text: str, form: str) -> bool:
        try:
            return bool(datetime.strptime(text, form))
        except ValueError:
            return False

    has_time = all(any(fits(text, form) for form in _CLOCKS) for text in fields[:1])
    return has_time and all(fits(text, "%d/%m/%Y") for text in fields[1:2])


@contextmanager
def _staged(path: Path, lines: list[str], names: dict[str, str]) -> Iterator[str]:
    """Yield the name of a record with these lines: the file's own, if wfdb sees the same there."""
    text = "".join(f"{line}\n" for line in lines).encode("ascii", "ignore").decode()
    seen = (line.strip() for line in path.read_text("ascii", "ignore").splitlines())
    if path.suffix == ".hea" and [s for s in seen if s[:1] not in {"", "#"}] == text.splitlines():
        yield str(path.absolute().with_suffix(""))
        return
    with tempfile.TemporaryDirectory(prefix="fedecg-") as folder:
        Path(folder, "record.hea").write_text(text, "ascii")
        for alias, name in names.items():
            try:
                Path(folder, alias).symlink_to(path.absolute().with_name(name))
            except OSError:  # Windows lets few users make links
                shutil.copyfile(path.with_name(name), Path(folder, alias))
        yield str(Path(folder, "record"))
