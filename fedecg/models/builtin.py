"""The model that comes with fedecg, and which patients it has seen. It imports no torch."""

import re
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from fedecg.data import mitdb
from fedecg.data.combining import each_source
from fedecg.data.windows import Dataset, Windows

NAME = "builtin"
FILE = Path(__file__).with_name("builtin.safetensors")
TEST, TRAINING, VALIDATION = range(3)


def is_builtin(path: str | PathLike[str]) -> bool:
    """Tell the name of the built-in model. A user's own run or file of that name comes first."""
    path = Path(path)
    if path != Path(NAME):
        return path == FILE
    return not (path.is_file() or any(path.glob("*.safetensors")))


def handheld_role(record: str) -> int:
    """Return what a record of the Challenge of 2017 is for. A fifth test, by their names alone."""
    lot = zlib.crc32(record.encode()) % 5
    return TEST if lot == 0 else VALIDATION if lot == 1 else TRAINING


def _was_seen(source: str, recording: str, fold: int | None) -> bool:
    if source.startswith(("mitdb", "plawiak")):
        return mitdb.FOLDS.get(mitdb.patient_of(recording[:3]), TEST) != TEST
    if re.fullmatch(r"\d{5}_[lh]r", recording):  # PTB-XL
        return fold != TEST
    if re.fullmatch(r"A\d{5}", recording):
        return handheld_role(recording) != TEST
    return re.fullmatch(r"HR\d{5}", recording) is not None  # PTB-XL again, without its folds


def _seen_patients(dataset: Dataset) -> set[str]:
    seen = set()
    for _, source in each_source(dataset):
        windows = source.windows
        for row in np.unique(windows.recordings, return_index=True)[1]:
            patient, recording = str(windows.patients[row]), str(windows.recordings[row])
            if _was_seen(source.name, recording.rpartition("/")[2], source.folds.get(patient)):
                seen.add(patient)
    return seen


def overlap_note(init: str | None, dataset: Dataset, test: Windows) -> str | None:
    """Return a warning if a run starts from the model, and tests on patients that it has seen."""
    if not (init and is_builtin(init)):
        return None
    tested = set(test.patients.tolist())
    if not (seen := tested & _seen_patients(dataset)):
        return None
    return (
        f"The built-in model was trained or calibrated on up to {len(seen):,} of the "
        f"{len(tested):,} test patients, so the scores overstate how it does on new ones. It has "
        "not seen the default test fold of PTB-XL or of MIT-BIH."
    )
