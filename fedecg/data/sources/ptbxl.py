"""PTB-XL as PhysioNet publishes it (Wagner et al. 2020).

`records100` is read, or else `records500`. A statement counts whatever its likelihood, and an age
of 300 is read as 90. `diagnosis` leaves out records with no superclass.
"""

import csv
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path, PurePosixPath

from fedecg.data.coded import NO_FOLD, CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.given import PTBXL_FOLDS, PTBXL_TABLE, find_ptbxl_table
from fedecg.data.readers import limits
from fedecg.data.sources.plain_wfdb import read_record
from fedecg.data.tasks import TASKS
from fedecg.data.traits import tidy_traits
from fedecg.errors import InputError

_FILE_COLUMNS = {"records100": "filename_lr", "records500": "filename_hr"}
_COLUMNS = ("ecg_id", "patient_id", "scp_codes")
_STATEMENT = re.compile(r"""['"]([^'"]+)['"]\s*:""")
_SEXES = {"0": "male", "1": "female"}

Row = Mapping[str, str]


def recognise(place: Path) -> CodedSource | None:
    """Describe the database. Its records at 100 Hz come first, as the benchmarks use those."""
    if (table := find_ptbxl_table(place)) is None:
        return None
    columns = [column for name, column in _FILE_COLUMNS.items() if (table.parent / name).is_dir()]
    if not columns:
        raise InputError(
            f"{table.parent}: has PTB-XL's table but not its signals. Put records100 or records500 "
            "beside the table, or pass --data ptbxl to download them."
        )

    def files() -> Iterator[Path]:
        yield table
        for row in _rows(table):
            header = _header(table, row, columns)
            yield from (header, header.with_suffix(".dat"))

    return CodedSource(
        "ptbxl",
        "PTB-XL",
        lambda: (_recording(table, row, columns) for row in _rows(table)),
        sum(1 for _ in _rows(table)),
        vocabularies=("ptbxl",),
        codes=frozenset(TASKS["statements"].classes),
        files=files,
        standard_folds=PTBXL_FOLDS,
    )


def _rows(table: Path) -> Iterator[Row]:
    with (
        limits.naming(table),
        limits.parsing("PTB-XL's table"),
        table.open(encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        heading = file.readline()
        file.seek(0)
        # A spreadsheet may have saved it again with its own separator.
        rows = csv.DictReader(file, restval="", delimiter=max(",;\t", key=heading.count))
        if missing := [column for column in _COLUMNS if column not in (rows.fieldnames or ())]:
            raise InputError(f"has no column {missing[0]}. Download PTB-XL's table again.")
        yield from rows


def _header(table: Path, row: Row, columns: list[str]) -> Path:
    headers = []
    for column in columns:
        name = row.get(column, "").replace("\\", "/")
        is_inside = ".." not in name and not PurePosixPath(name).is_absolute() and "\0" not in name
        headers.append(table.parent / f"{name if name and is_inside else 'unnamed'}.hea")
    return headers[0] if len(headers) == 1 else next(filter(Path.exists, headers), headers[0])


def _whole(text: str) -> str:
    return text.strip().removesuffix(".0")


def _recording(table: Path, row: Row, columns: list[str]) -> CodedRecording:
    header, fold = _header(table, row, columns), _whole(row.get("strat_fold", ""))
    traits = {name: row.get(name, "") for name in ("site", "device", "age")}
    return CodedRecording(
        header.stem,
        _whole(row["patient_id"]) or header.stem,
        partial(_read, header, row["scp_codes"]),
        tidy_traits(traits | {"sex": _SEXES.get(_whole(row.get("sex", "")), "")}),
        int(fold) % PTBXL_FOLDS if fold.isdecimal() else NO_FOLD,  # the tenth is 0
    )


def _read(header: Path, statements: str) -> list[CodedExcerpt]:
    # A likelihood of 0 means that none was given, so every key counts.
    codes = tuple(_STATEMENT.findall(statements))
    if not codes and statements.strip() != "{}":
        raise InputError(
            f"{header}: its scp_codes in {PTBXL_TABLE} name no statement. Restore the table."
        )
    return [CodedExcerpt(read_record(header), codes)]
