"""Finding a label table among recordings, and its columns among titles and blank rows."""

import difflib
import itertools
import re
import shlex
import zipfile
from pathlib import Path

from fedecg.data.labels import ABSENT_MARK
from fedecg.data.readers import archives, limits
from fedecg.data.readers.tables import read_rows
from fedecg.errors import InputError

_SPELLINGS = {
    "file": "file, files, file name, path, file path, record, record name, recording, Datei",
    "label": "label, labels, rhythm, class, diagnosis, classification, Diagnose, Rhythmus",
    "patient": "patient, patient id, patient no, patient number, subject, subject id, pid",
    "start": "start, start time, begin, from, onset, Beginn, von",
    "end": "end, end time, stop, to, Ende, bis",
    "fs": "fs, sampling rate, sample rate, sampling frequency",
    "lead": "lead, channel, Ableitung",
    "findings": "findings, finding, diagnoses, dx, statements, codes, Befund, Befunde",
    "site": "site, site id, hospital, centre, center, clinic, institution, Standort, Klinik",
    "device": "device, device id, recorder, machine, Gerät",
    "sex": "sex, gender, Geschlecht",
    "age": "age, age years, Alter",
}
TRAITS = ("site", "device", "sex", "age")
_TIME_UNITS = ("s", "sec", "seconds", "hmmss", "hhmmss")
_UNITS = {"start": _TIME_UNITS, "end": _TIME_UNITS, "fs": ("hz",)}
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_TELLING_NAME = re.compile(r"label|^reference", re.IGNORECASE)
# How R, pandas, Excel and databases write a cell with nothing in it.
_MISSING = {"NA", "<NA>", "NaN", "nan", "#N/A", "N/A", "n/a", "NULL"}
_PEEK_BYTES = 4096
# What a cell in a finding's own column makes of that finding's name.
_MARKS = {
    **dict.fromkeys(("1", "1.0", "x", "y", "yes", "true"), "{}"),
    **dict.fromkeys(("0", "0.0", "n", "no", "false"), "{}" + ABSENT_MARK),
    **dict.fromkeys(("-1", "-1.0", "?"), "{}?"),
}


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", heading.casefold())


_COLUMNS = {
    "".join(_words(spelling)) + unit: column
    for column, spellings in _SPELLINGS.items()
    for spelling in spellings.split(",")
    for unit in ("", *_UNITS.get(column, ()))
}


def find_table(place: Path) -> Path | None:
    """Return `place` if it is a table, or the one in that folder, known by name or by headings."""
    candidates = [
        path
        for path in (sorted(place.iterdir()) if place.is_dir() else [place])
        if path.suffix.lower() in _SUFFIXES and path.is_file() and path.name[0] not in ".~"
    ]
    tables = [path for path in candidates if path == place or path.stem.casefold() == "labels"]
    # Annotated databases often come with tables about their records, which are not meant as labels.
    if not tables and not any(place.glob("*.atr")):
        tables = [path for path in candidates if _has_headings(path)]
        tables = tables or [path for path in candidates if _TELLING_NAME.search(path.stem)]
    if len(tables) > 1:
        flags = " or ".join(f"--data {shlex.quote(str(table))}" for table in tables[:2])
        raise InputError(
            f"{place}: both {tables[0].name} and {tables[1].name} could be the label table. "
            f"Pass {flags} to choose."
        )
    return tables[0] if tables else None


def read_sheet(table: Path) -> list[dict[str, str]]:
    """Return the rows below the headings, each as a map from column to text, blank if absent."""
    rows = [row for row in _cells(table) if any(row)]
    if not any(map(_is_heading, rows)):
        rows = _with_findings_column(rows)
    top = next((index for index, row in enumerate(rows) if _is_heading(row)), None)
    if top is not None:
        places = _places(table, rows[top])
        rows = [row for row in rows[top + 1 :] if not _is_heading(row)]
    elif rows and all(len(row) == 2 for row in rows) and not any(map(_column, rows[0])):
        places = {"file": 0, "label": 1}  # as in the REFERENCE.csv of PhysioNet's challenges
    else:
        raise InputError(
            f"{table}: no row has the headings 'file' and 'label'. Put them above those columns."
        )
    found = [{name: row[at] for name, at in places.items() if at < len(row)} for row in rows]
    if any(_is_missing(*cell) for row in found for cell in row.items()):
        limits.warn(f"{table}: cells that hold NA or the like were read as blank.")
    blank = dict.fromkeys(_SPELLINGS, "")
    return [blank | dict(cell for cell in row.items() if not _is_missing(*cell)) for row in found]


def _with_findings_column(rows: list[list[str]]) -> list[list[str]]:
    """Gather columns that each mark one finding, if the table has any, into a first column."""
    top = next((index for index, row in enumerate(rows) if "file" in map(_column, row)), len(rows))
    findings: list[list[str]] = [[] for _ in rows[top + 1 :]]
    for heading, *cells in itertools.zip_longest(*rows[top:], fillvalue=""):
        marks = [_MARKS.get("?" if cell in _MISSING else cell.casefold()) for cell in cells]
        only_marks = 0 < sum(map(bool, cells)) == sum(map(bool, marks))
        if heading and not _column(heading) and only_marks:
            blank = "{}?" if _MARKS["0"] in marks else _MARKS["0"]  # ticks leave the rest blank
            for own, mark in zip(findings, marks, strict=True):
                own.append((mark or blank).format(heading))
    if not any(findings):
        return rows
    column = ["findings", *map(";".join, findings)]
    return [[cell, *row] for cell, row in zip(column, rows[top:], strict=True)]


def _is_missing(column: str, text: str) -> bool:
    return column != "file" and text in _MISSING


def _column(heading: str) -> str | None:
    return _COLUMNS.get("".join(_words(heading)))


def _is_heading(row: list[str]) -> bool:
    columns = set(map(_column, row))
    return "file" in columns and bool(columns & {"label", "findings"})


def _has_headings(path: Path) -> bool:
    if path.suffix.lower() != ".xlsx":
        # A glance, blind to encodings, saves parsing every recording in the folder.
        with path.open("rb") as file:
            opening = file.read(_PEEK_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
        if not _is_heading(_words(opening)):
            return False
    try:
        return any(map(_is_heading, _cells(path)))
    except InputError:
        return False


def _places(table: Path, headings: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for column in _SPELLINGS:
        found = [at for at, heading in enumerate(headings) if _column(heading) == column]
        found = [at for at in found if _words(headings[at]) == [column]] or found
        if len(found) > 1 and column not in (*TRAITS, "findings"):
            raise InputError(
                f"{table}: both '{headings[found[0]]}' and '{headings[found[1]]}' could be the "
                f"{column} column. Call just one of them '{column}'."
            )
        if found:
            places[column] = found[0]
    # Passing over a misspelt column would mislabel windows, or put a patient on both sides.
    missing = [column for column in ("patient", "start", "end") if column not in places]
    for heading in headings:
        if _words(heading) and not _column(heading):
            for column in difflib.get_close_matches(_words(heading)[0], missing, 1, cutoff=0.8):
                raise InputError(
                    f"{table}: is '{heading}' the {column} column? If so, call it '{column}'"
                    f"{'' if column == 'patient' else ' and give seconds'}; if not, rename it."
                )
    return places


def _cells(table: Path) -> list[list[str]]:
    if table.suffix.lower() != ".xlsx":
        return read_rows(table)
    import openpyxl  # slow to import, and seldom needed

    with limits.naming(table), table.open("rb") as file, limits.parsing("an Excel workbook"):
        limits.check_file(table, max_bytes=limits.MAX_LINE_BYTES)
        with zipfile.ZipFile(table) as archive:
            archives.check_zip(archive, archive.infolist())
        texts = []
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # a sheet may claim a million rows that are only formatted
            texts.append([list(map(_text, row)) for row in sheet.values])
    return next((rows for rows in texts if any(map(_is_heading, rows))), texts[0])


def _text(value: object) -> str:
    if isinstance(value, float):  # six places cannot be mistaken for a group of thousands
        return f"{value:.0f}" if value.is_integer() else f"{value:.6f}"
    return "" if value is None else str(value).strip()
