"""A folder of annotated WFDB records: MIT-BIH, the synthetic cohort, or any other database.

Records are found in subfolders, but no deeper than a folder that has some. The first of `.atr`,
`.ari`, `.ecg` and `.ann` is read. A task on one lead takes II, else I, else the first ECG. Each
record is a patient, unless its header has a comment such as `# patient 7`.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from fedecg.data import mitdb
from fedecg.data.annotated import ANNOTATION_SUFFIXES, BEAT_SYMBOLS, annotation_file, read_annotated
from fedecg.data.coded import NO_FOLD, CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import Excerpt, PatientRecord, Source
from fedecg.data.readers import limits, read_leads, read_recordings
from fedecg.data.readers.leads import is_ecg, is_other_signal
from fedecg.data.readers.wfdb_header import read_header
from fedecg.data.rhythm import code_windows, label_windows
from fedecg.data.sources import plain_wfdb
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S

_PATIENT_COMMENT = re.compile(r"^\s*patient[\s:=]+(\d+)\s*$", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class _Header:
    path: Path
    fs_hz: float
    leads: list[str]
    comments: str
    segments: list[Path]
    signal_files: list[Path]

    @property
    def from_mitdb(self) -> bool:
        return mitdb.is_record(self.path.stem, self.leads)


def recognise(folder: Path) -> Source | None:
    """Describe the records in `folder`, or, if it holds none itself, those in its subfolders."""
    headers = [_read_header(path) for path in _find_headers(folder)]
    segments = {segment for header in headers for segment in header.segments}
    records = [
        header
        for header in headers
        if header.path not in segments and (header.signal_files or header.segments)
    ]
    if not records:
        return None
    files = [path for header in headers for path in (header.path, *header.signal_files)]
    files += [annotation_file(record.path) for record in records]
    name, folds = "", {}
    if all(record.from_mitdb and record.fs_hz == mitdb.FS_HZ for record in records):
        name, folds = "mitdb", mitdb.FOLDS
    elif all(record.comments == "synthetic" for record in records):
        name = "synthetic"
    return Source(name, lambda: _excerpts(records), files, folds, lambda: _records(records))


def recognise_coded(folder: Path) -> CodedSource | None:
    """Describe the same records, with every lead and the annotations of each window as codes."""
    paths, headers = _find_headers(folder, strict=False), {}
    for path in paths:
        with contextlib.suppress(InputError, OSError):  # reading the record says why
            headers[path] = _read_header(path)
    segments = {segment for header in headers.values() for segment in header.segments}
    paths = [path for path in paths if path not in segments]
    annotations = [path.with_suffix(suffix) for path in paths for suffix in ANNOTATION_SUFFIXES]
    if not (headers and any(map(Path.exists, annotations))):
        return None
    is_mitdb = all(each.from_mitdb and each.fs_hz == mitdb.FS_HZ for each in headers.values())

    def recordings() -> Iterator[CodedRecording]:
        for path in paths:
            name, header = path.relative_to(folder).with_suffix("").as_posix(), headers.get(path)
            patient = (_patient(header) if header else None) or name
            fold = mitdb.FOLDS.get(patient, NO_FOLD) if is_mitdb else NO_FOLD
            traits = mitdb.traits_in(header.comments) if header and is_mitdb else {}
            yield CodedRecording(name, patient, partial(_read_coded, path), traits, fold)

    return CodedSource(
        "mitdb" if is_mitdb else "",
        "MIT-BIH Arrhythmia Database" if is_mitdb else "annotated WFDB records",
        recordings,
        len(paths),
        vocabularies=("annotations",),
        codes=frozenset((*BEAT_SYMBOLS, *mitdb.RHYTHMS)) if is_mitdb else None,
        files=lambda: [*(file for p in paths for file in plain_wfdb.files_of(p)), *annotations],
    )


def _read_coded(path: Path) -> Iterator[CodedExcerpt]:
    record = read_annotated(path, lead=_fallback_lead(_read_header(path).leads))
    (leads,) = read_leads(path)
    size = round(WINDOW_S * leads.fs_hz)
    for index, codes in enumerate(code_windows(record)):
        cut = {name: lead[index * size :][:size] for name, lead in leads.signals.items()}
        yield CodedExcerpt(replace(leads, signals=cut), codes, index * size / leads.fs_hz)


def _find_headers(folder: Path, *, strict: bool = True) -> list[Path]:
    # Going no deeper than the first records keeps out a release's excerpts and old versions.
    headers = []
    for parent, subfolders, names in os.walk(folder):
        visible = {name for name in names if not name.startswith(".")}
        found = [Path(parent, name) for name in visible if name.endswith(".hea")]
        subfolders[:] = [] if found else [name for name in subfolders if not name.startswith(".")]
        headers += found
        for stem in (name.removesuffix(".atr") for name in sorted(visible)):
            if f"{stem}.dat" in visible and f"{stem}.hea" not in visible:
                if not strict:
                    headers.append(Path(parent, f"{stem}.hea"))
                    continue
                raise InputError(
                    f"{Path(parent, stem)}.hea: the header file is missing. "
                    f"Restore it, or move record {stem} out of the folder."
                )
    return sorted(headers)


def _read_header(path: Path) -> _Header:
    damaged = f"{path}: the header is cut short or damaged. Copy or download it again."
    try:
        with limits.hearing():  # any fault is reported when the record is read
            header = read_header(path)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(damaged) from error
    segments = [path.parent / f"{name}.hea" for name in getattr(header, "seg_name", None) or []]
    names = set(getattr(header, "file_name", None) or []) - {"~"}
    if header.n_sig and not (names or segments or header.sig_len == 0):
        raise InputError(damaged)
    signal_files = [path.parent / name for name in sorted(names)]
    for signal_file in signal_files:
        if not signal_file.is_file():
            raise InputError(
                f"{signal_file}: the signal file is missing. "
                f"Restore it, or move record {path.stem} out of the folder."
            )
    comments = "\n".join(header.comments or [])
    leads = [name or "" for name in header.sig_name or []]
    return _Header(path, header.fs or 0, leads, comments, segments, signal_files)


def _records(headers: list[_Header]) -> Iterator[PatientRecord]:
    folder = os.path.commonpath([header.path.parent for header in headers])
    for header in headers:
        # The task on MIT-BIH is defined on MLII, which records 102 and 104 lack.
        if header.from_mitdb and mitdb.LEAD not in header.leads:
            continue
        name = header.path.relative_to(folder).with_suffix("").as_posix()
        record = read_annotated(header.path, lead=_fallback_lead(header.leads))
        other_lead = partial(_other_lead, header, record.recording.lead)
        yield PatientRecord(record, name, _patient(header) or name, other_lead)


def _other_lead(header: _Header, first: str | None) -> Floats | None:
    numbers = [number for number, name in enumerate(header.leads, 1) if is_ecg(name)]
    # Where the leads share a name, the first was taken.
    others = [number for number in numbers if header.leads[number - 1] != first] or numbers[1:]
    return read_recordings(header.path, lead=str(others[0]))[0].signal if others else None


def _excerpts(headers: list[_Header]) -> Iterator[Excerpt]:
    for record, name, patient, _ in _records(headers):
        signal, fs_hz = record.recording.signal, record.recording.fs_hz
        size = round(WINDOW_S * fs_hz)
        for index, label in enumerate(label_windows(record)):
            start = index * size
            yield Excerpt(signal[start : start + size], fs_hz, label, patient, name, start / fs_hz)


def _fallback_lead(leads: list[str]) -> str | None:
    """Where no name shows an ECG, take the first that may be one: annotations are made on it."""
    numbers = (str(number) for number, name in enumerate(leads, 1) if not is_other_signal(name))
    return None if any(map(is_ecg, leads)) else next(numbers, None)


def _patient(header: _Header) -> str | None:
    if header.from_mitdb:
        return mitdb.patient_of(header.path.stem)
    comment = _PATIENT_COMMENT.search(header.comments)
    return f"patient {comment[1]}" if comment else None
