"""The rows of a label table, read as files, labels, patients and times."""

import functools
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from fedecg.data.readers import cells
from fedecg.data.sources.label_table.sheet import TRAITS, read_sheet
from fedecg.data.traits import tidy_traits
from fedecg.errors import InputError

_NUMERIC = ("start", "end", "fs")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,200 is a thousand times more in some places


@dataclass(frozen=True)
class Entry:
    """One row. `name` is the file's path within the folder.

    `label` and `findings` are as written. `fault` says why there is no file to read, if so.
    """

    path: Path
    name: str
    label: str
    patient: str
    start_s: float
    end_s: float | None
    fs_hz: float | None
    lead: str
    findings: str
    traits: tuple[tuple[str, str | float], ...]
    fault: str


def read_entries(table: Path) -> list[Entry]:
    """Return the table's rows. Without a patient column, each file is a patient of its own."""
    rows = [row for row in read_sheet(table) if row["file"] or row["label"] or row["findings"]]
    numbers = (row[column] for row in rows for column in _NUMERIC)
    decimal_mark = cells.decimal_mark(text for text in numbers if not _EITHER_WAY.fullmatch(text))
    has_patients = any(row["patient"] for row in rows)
    listing = functools.cache(_listing)
    entries = []
    for row in rows:
        where = f"{table}, row for {row['file']!r}"
        try:
            path, fault = _find_file(table.parent, row["file"], listing), ""
            name = path.relative_to(table.parent).as_posix()
        except InputError as error:
            path, name, fault = table.parent, row["file"], f"{where}: {error}"
        try:
            if has_patients and not row["patient"]:
                raise InputError("the patient is blank. Give every row one; any id will do.")
            start_s, end_s, fs_hz = (_number(row[column], decimal_mark) for column in _NUMERIC)
            if end_s is not None and end_s <= (start_s or 0):
                raise InputError(f"the end, {row['end']}, is not after the start. Correct one.")
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        patient = _fold(row["patient"]) or name
        traits = tuple(tidy_traits({column: row[column] for column in TRAITS}).items())
        how = start_s or 0.0, end_s, fs_hz, row["lead"]
        entries.append(
            Entry(path, name, row["label"], patient, *how, row["findings"], traits, fault)
        )
    return entries


def _fold(text: str) -> str:
    """Return one spelling for text that differs only in case, spacing or how accents are stored."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _number(text: str, decimal_mark: str | None) -> float | None:
    if not text:
        return None
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    digits = re.sub(r"[\s'’]|(s|sec|hz)$", "", text.lower())
    if _EITHER_WAY.fullmatch(digits) and not decimal_mark:
        whole, fraction = re.split(r"[.,]", digits)
        raise InputError(
            f"{text!r} can be read in two ways. Write {whole}{fraction} or {whole}.{fraction}0."
        )
    if decimal_mark:
        thousands = "." if decimal_mark == "," else ","
        digits = re.sub(rf"(?<=\d)[{thousands}](?=\d{{3}}\b)", "", digits)
    if not re.fullmatch(r"\d{0,9}[.,]?\d+(e[+-]?\d\d?)?", digits):
        raise InputError(
            f"{text!r} is not a time or a rate. Write a number, as in 90.5, or 0:01:30."
        )
    return float(digits.replace(",", "."))


def _listing(folder: Path) -> dict[str, list[Path]]:
    """Map the names in `folder`, folded and with or without suffix, to their paths."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    by_name: dict[str, list[Path]] = {}
    by_stem: dict[str, list[Path]] = {}
    for path in paths:
        by_name.setdefault(_fold(path.name), []).append(path)
        for stem in {path.stem, Path(path.stem).stem if path.suffix == ".gz" else path.stem}:
            by_stem.setdefault(_fold(stem), []).append(path)
    return by_stem | by_name | {_fold(path.stem): [path] for path in paths if path.suffix == ".hea"}


def _find_file(folder: Path, text: str, listing: Callable[[Path], dict[str, list[Path]]]) -> Path:
    """Look `text` up in the folder's listings, which is why it cannot lead out of the folder."""
    written = PureWindowsPath(text.strip('"'))  # takes either kind of slash
    if ".." in written.parts:
        raise InputError(f"the path leads out of {folder}. Move the file into that folder.")
    # A full path tells where the folder once was, so only its end can still be right.
    for skipped in range(len(written.parts) if written.anchor else 1):
        found = [folder]
        for part in written.parts[skipped:]:
            found = [path for parent in found for path in listing(parent).get(_fold(part), [])]
            found = [path for path in found if path.name == part] or found
        files = [path for path in found if path.is_file()]
        if len(files) > 1:
            raise InputError(f"it could be {files[0].name} or {files[1].name}. Write it in full.")
        if files:
            return files[0]
    raise InputError(f"there is no such file in {folder}. Correct the name, or remove the row.")
