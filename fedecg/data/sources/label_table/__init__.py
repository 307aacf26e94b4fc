"""A folder of recordings in any readable format, with a table that labels them.

The table is `.csv`, `.tsv`, `.txt` or `.xlsx`, and is found by the name `labels` or, in a folder
without `.atr` files, by its headings. Column order, extra columns, title rows, encoding, separator
and decimal mark make no difference. A number such as `1,200` is refused unless another shows which
mark is the decimal one. Two columns without headings are file and label.

- `file` may have either slash and any case, and needs no suffix. Of a full path, the end that
  exists in the folder counts. `..` is refused, and links in the folder are followed.
- `label` or `findings` has `;`, `,`, `+` or `|` between classes. `other`, `noise` and a blank leave
  the row out, and `NA` is a blank. A recording may have a row for each finding. Under `rhythm` and
  `watch`, a table of single rhythms may hold no unknown word.
- A column for each finding holds 1, 0 and blank for unknown, or else `x` and blank.
- Stretches of one lead of a file may not overlap in part.
- `lead` is the one lead to read, or the name of a file's only lead.
"""

import contextlib
import functools
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import Excerpt, Source, Unreadable
from fedecg.data.labels import is_rhythm_label, match_label
from fedecg.data.readers import read_leads, read_recordings
from fedecg.data.readers.leads import standard_lead
from fedecg.data.recording import Leads, Recording
from fedecg.data.sources import plain_wfdb
from fedecg.data.sources.label_table.entries import Entry, read_entries
from fedecg.data.sources.label_table.sheet import find_table
from fedecg.data.vocabulary import is_known_code, split_findings
from fedecg.errors import InputError

_OVERRUN_S = 1.0  # people round the end of a recording up
_UNLABELLED = "unlabelled"

Read = TypeVar("Read", Recording, Leads)


def recognise(path: Path) -> Source | CodedSource | None:
    """Describe one lead of the recordings that a table labels, given the table or its folder.

    A table with a hospital's findings is described as by `recognise_coded`.
    """
    if (table := find_table(path)) is None:
        return None
    rows = read_entries(table)
    if any(_is_hospitals(row.label) or (row.findings and not row.label) for row in rows):
        return _coded(table, rows)
    by_file = _by_file(table, [_with_class(table, row) for row in rows])
    for entries in by_file:
        _check_overlaps(table, entries)

    def excerpts() -> Iterator[Excerpt | Unreadable]:
        for entries in by_file:
            try:
                parts = list(_parts(table, entries, read_recordings))
            except InputError as error:
                yield Unreadable(entries[0].name, str(error))
                continue
            for entry, whole, part in parts:
                about = entry.label, entry.patient, entry.name, entry.start_s, dict(entry.traits)
                yield Excerpt(whole.signal[part], whole.fs_hz, *about)

    files = dict.fromkeys(_files(table, by_file))
    return Source("", excerpts, [f for f in files if os.access(f, os.R_OK) and f.is_file()])


@functools.lru_cache(maxsize=1024)
def _is_hospitals(label: str) -> bool:
    """Tell several findings, or one that the tasks on one lead do not know, from a slip."""
    return len(split_findings(label)) > 1 or (not is_rhythm_label(label) and is_known_code(label))


def _files(table: Path, by_file: list[list[Entry]]) -> Iterator[Path]:
    yield table
    for first, *_ in by_file:
        yield from () if first.fault else plain_wfdb.files_of(first.path)


def recognise_coded(path: Path) -> CodedSource | None:
    """Describe every lead of the recordings, with any number of findings each."""
    table = find_table(path)
    return _coded(table, read_entries(table)) if table else None


def _coded(table: Path, rows: list[Entry]) -> CodedSource:
    by_file = _by_file(table, rows)

    def recordings() -> Iterator[CodedRecording]:
        for entries in by_file:
            read, first = functools.partial(_read_coded, table, entries), entries[0]
            traits = {name: value for entry in entries for name, value in entry.traits}
            yield CodedRecording(first.name, first.patient, read, traits)

    files = functools.partial(_files, table, by_file)
    return CodedSource(
        "", f"recordings labelled by {table.name}", recordings, len(by_file), files=files
    )


def _read_coded(table: Path, entries: list[Entry]) -> Iterator[CodedExcerpt]:
    # A table may give each finding of a recording a row of its own.
    codes: dict[Entry, list[str]] = defaultdict(list)
    for entry in entries:
        found = split_findings(entry.label) + split_findings(entry.findings)
        codes[replace(entry, label="", findings="", traits=())] += found
    _check_overlaps(table, [replace(entry, label="+".join(codes[entry])) for entry in codes])
    for entry, whole, part in _parts(table, list(codes), _read_leads):
        leads = replace(whole, signals={name: lead[part] for name, lead in whole.signals.items()})
        yield CodedExcerpt(leads, tuple(codes[entry] or [_UNLABELLED]), entry.start_s)


def _read_leads(path: Path, *, fs_hz: float | None, lead: str | None) -> list[Leads]:
    if path.suffix == ".hea" and not (fs_hz or lead):
        return [plain_wfdb.read_record(path)]
    if name := standard_lead(lead or ""):
        # Where the file does not name its only lead, the table does.
        with contextlib.suppress(InputError):
            found = read_leads(path, fs_hz=fs_hz)
            if all(list(each.signals) == ["ECG"] for each in found):
                return [replace(each, signals={name: each.signals["ECG"]}) for each in found]
    return read_leads(path, fs_hz=fs_hz, lead=lead)


def _with_class(table: Path, entry: Entry) -> Entry:
    try:
        return replace(entry, label=match_label(entry.label) if entry.label else _UNLABELLED)
    except InputError as error:
        raise InputError(f"{table}, row for {entry.name!r}: {error}") from error


def _by_file(table: Path, rows: list[Entry]) -> list[list[Entry]]:
    """Return the rows of each file, sorted so that their order has no bearing on the model."""
    ordered = sorted(dict.fromkeys(rows), key=lambda row: (row.name, row.lead, row.start_s))
    by_file = [list(own) for _, own in itertools.groupby(ordered, key=lambda row: row.name)]
    for entries in by_file:
        if len(patients := sorted({entry.patient for entry in entries})) > 1:
            raise InputError(
                f"{table}: {entries[0].name} belongs to both '{patients[0]}' and '{patients[1]}'. "
                "Give each file one patient."
            )
    return by_file


def _check_overlaps(table: Path, entries: list[Entry]) -> None:
    for first, second in itertools.pairwise(entries):
        if first.lead == second.lead and (first.end_s is None or first.end_s > second.start_s):
            raise InputError(
                f"{table}: two rows for {first.name} ({first.label} and {second.label}) both "
                f"cover {second.start_s:g} s. Give them starts and ends that do not overlap."
            )


def _parts(
    table: Path, entries: list[Entry], reader: Callable[..., list[Read]]
) -> Iterator[tuple[Entry, Read, slice]]:
    """Yield each recording of one file for each of its rows, with the row's samples."""
    if entries[0].fault:
        raise InputError(entries[0].fault)
    read = functools.cache(reader)  # once a file, however many rows it has
    for entry in entries:
        where = f"{table}, row for {entry.name}"
        try:
            recordings = read(entry.path, fs_hz=entry.fs_hz, lead=entry.lead or None)
        except InputError as error:
            if "--fs" in str(error) or "--lead" in str(error):
                hint = f"In {table.name}, the columns fs and lead stand for --fs and --lead."
                raise InputError(f"{error} {hint}") from error
            raise
        if len(recordings) > 1 and (entry.start_s or entry.end_s):
            raise InputError(
                f"{where}: the file holds {len(recordings)} recordings, so start and end are "
                "ambiguous. Leave them blank to label all, or save each as a file of its own."
            )
        for recording in recordings:
            end_s = recording.seconds if entry.end_s is None else entry.end_s
            if max(entry.start_s, end_s) > recording.seconds + _OVERRUN_S:
                raise InputError(
                    f"{where}: the recording lasts {recording.seconds:g} s, and the row reaches "
                    f"{max(entry.start_s, end_s):g} s. Give times in seconds, or as h:mm:ss, "
                    "from the start of the recording."
                )
            first = round(entry.start_s * recording.fs_hz)
            samples = round((end_s - entry.start_s) * recording.fs_hz)
            yield entry, recording, slice(first, first + samples)
