"""Sample data on disk, laid out as a user's own would be: three wards, and one file to classify."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from fedecg.data.coded import CodedRecording
from fedecg.data.given import SYNTHETIC_MARK
from fedecg.data.recording import Leads
from fedecg.data.synthetic import hospitals
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.storage import writing

# Patients. The smallest ward keeps the 64 windows that a site asks for, once it holds some out.
WARDS = {"north": 48, "south": 32, "west": 24}

_COUNTS_A_MV = 1000
_FINDINGS = {"SR": "NSR", "CLBBB": "LBBB", "CRBBB": "RBBB", "PACE": "PACED"}
_NOTICE = "These recordings are synthetic. While this file is here, every result says so.\n"


def write_sample(folder: Path) -> Iterator[str]:
    """Write the sample into a new or empty folder, and yield a line about each part."""
    with writing(folder):
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder}: holds other files. Name a new or empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        recordings = iter(hospitals.describe(sum(WARDS.values())).recordings())
        for ward, patients in WARDS.items():
            count = patients * hospitals.RECORDINGS_EACH
            _write_ward(folder / ward, islice(recordings, count))
            yield f"{folder / ward}: {count} twelve-lead recordings of {patients} patients"
        _write_lead(folder / "ecg.csv", _fibrillation())
        yield f"{folder / 'ecg.csv'}: one lead of another patient, in atrial fibrillation"


def _write_ward(folder: Path, recordings: Iterable[CodedRecording]) -> None:
    folder.mkdir()
    (folder / SYNTHETIC_MARK).write_text(_NOTICE)
    with (folder / "labels.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["file", "label", "patient", "sex", "age"])
        for recording in recordings:
            (excerpt,) = recording.read()
            _write_record(folder, recording.name, excerpt.leads)
            sex, age = str(recording.traits["sex"])[0].upper(), int(recording.traits["age"])
            label = _label(excerpt.codes)
            table.writerow([f"{recording.name}.hea", label, recording.patient, sex, age])


def _label(codes: Sequence[str]) -> str:
    named = {_FINDINGS.get(code, code) for code in codes}
    return "; ".join(name for name in TASKS["findings"].classes if name in named) or "none"


def _write_record(folder: Path, name: str, leads: Leads) -> None:
    """Write WFDB's format 16. The wfdb package's checks would take most of the command's time."""
    counts = np.rint(_COUNTS_A_MV * np.column_stack(list(leads.signals.values()))).astype("<i2")
    lines = [f"{name} {len(leads.signals)} {leads.fs_hz:g} {len(counts)}"] + [
        f"{name}.dat 16 {_COUNTS_A_MV}/mV 16 0 {own[0]} {own.sum(dtype=np.int16)} 0 {lead}"
        for lead, own in zip(leads.signals, counts.T, strict=True)
    ]
    (folder / f"{name}.hea").write_text("\n".join(lines) + "\n")
    (folder / f"{name}.dat").write_bytes(counts.tobytes())


def _fibrillation() -> Leads:
    """A cohort of another size has other patients than the wards."""
    excerpts = (
        each for recording in hospitals.describe().recordings() for each in recording.read()
    )
    return next(excerpt.leads for excerpt in excerpts if _label(excerpt.codes) == "AFIB")


def _write_lead(path: Path, leads: Leads) -> None:
    signal_mv = leads.signals["II"]
    rows = np.column_stack([np.arange(len(signal_mv)) / leads.fs_hz, signal_mv])
    np.savetxt(path, rows, "%.3f", ",", header="time (s),II (mV)", comments="")
