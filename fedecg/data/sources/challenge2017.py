"""The PhysioNet/CinC Challenge 2017 as published: several tables, and records in subfolders.

It is read as lead I under the newest labels, with each record a patient. `N` is NSR without AFIB,
AFLT, PAC or PVC, `A` is AFIB, and `O` says only that there is no AFIB.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import Excerpt, Source
from fedecg.data.labels import match_label
from fedecg.data.readers import read_recordings
from fedecg.data.readers.tables import read_rows
from fedecg.data.recording import Leads
from fedecg.errors import InputError

_TABLE = re.compile(r"REFERENCE(?:-v(\d+)|-(original))?\.csv")
_RECORD = re.compile(r"A\d{5}")
_DEPTHS = ("", "*/", "*/*/", "*/*/*/")


def _find(folder: Path, pattern: str) -> list[Path]:
    found = (path for depth in _DEPTHS for path in sorted(folder.glob(depth + pattern)))
    return [path for path in found if not path.name.startswith(".")]


def _rank(table: Path) -> tuple[int, int]:
    """The labels were revised three times; the validation folder's tables cover only a part."""
    named = _TABLE.fullmatch(table.name)
    assert named
    return -2 if named[2] else int(named[1] or -1), table.stat().st_size


def _contents(folder: Path) -> tuple[dict[str, Path], dict[str, str], list[Path]] | None:
    """Return the records that are there, their newest labels, and all files. Each is a patient."""
    if not folder.is_dir() or any(folder.glob("labels.*")):
        return None
    tables = [path for path in _find(folder, "REFERENCE*.csv") if _TABLE.fullmatch(path.name)]
    # The validation folder repeats training records, which must not count twice.
    headers = {p.stem: p for p in _find(folder, "A*.hea") if _RECORD.fullmatch(p.stem)}
    if not (tables and headers):
        return None
    labels: dict[str, str] = {}
    for table in sorted(tables, key=_rank):
        rows = (row for row in read_rows(table) if len(row) >= 2)
        labels |= {PurePosixPath(row[0]).name: row[1] for row in rows}
    signals = [path for path in _find(folder, "A*.*at") if path.stem in headers]  # .mat or .dat
    return headers, labels, [*tables, *headers.values(), *signals]


def recognise(folder: Path) -> Source | None:
    """Describe the challenge for a task on one lead."""
    if not (contents := _contents(folder)):
        return None
    headers, labels, files = contents
    return Source("", lambda: _excerpts(headers, labels), files)


def recognise_coded(folder: Path) -> CodedSource | None:
    """Describe the challenge in its own four codes."""
    if not (contents := _contents(folder)):
        return None
    headers, labels, files = contents

    def recordings() -> Iterator[CodedRecording]:
        for name, header in sorted(headers.items()):
            read = partial(_read_coded, header, labels.get(name, "unlabelled").strip())
            yield CodedRecording(name, name, read, {"device": "AliveCor"})

    return CodedSource(
        "",
        "PhysioNet/CinC Challenge 2017",
        recordings,
        len(headers),
        vocabularies=("cinc2017",),
        codes=frozenset("NAO~"),
        files=lambda: files,
    )


def _read_coded(header: Path, label: str) -> list[CodedExcerpt]:
    (recording,) = read_recordings(header)
    # The recorder is held between both hands.
    return [CodedExcerpt(Leads({"I": recording.signal}, recording.fs_hz), (label,))]


def _excerpts(headers: dict[str, Path], labels: dict[str, str]) -> Iterator[Excerpt]:
    for name, header in sorted(headers.items()):
        try:
            label = match_label(labels[name]) if name in labels else "unlabelled"
        except InputError as error:
            raise InputError(f"{header}: {error}") from error
        (recording,) = read_recordings(header)
        yield Excerpt(recording.signal, recording.fs_hz, label, name, name)
