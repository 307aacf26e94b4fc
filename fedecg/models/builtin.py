"""The model that comes with fedecg, and which patients it has seen. It imports no torch."""

import re
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from fedecg.data import mitdb
from fedecg.data.combining import each_source
from fedecg.data.windows import Dataset

NAME = "builtin"
FILE = Path(__file__).with_name("builtin.safetensors")
TEST, TRAINING, VALIDATION = range(3)


def is_builtin(path: str | PathLike[str]) -> bool:
    """Tell the name of the built-in model. A user's own run or file of that name comes first."""
    path = Path(path)
    own = path.is_file() or any(path.glob("*.safetensors")) if path == Path(NAME) else True
    return path == FILE or not own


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


def seen_patients(dataset: Dataset) -> set[str]:
    """Return the patients whom the model may have been trained or calibrated on."""
    seen = set()
    for _, source in each_source(dataset):
        windows = source.windows
        for row in np.unique(windows.recordings, return_index=True)[1]:
            patient, recording = str(windows.patients[row]), str(windows.recordings[row])
            if _was_seen(source.name, recording.rpartition("/")[2], source.folds.get(patient)):
                seen.add(patient)
    return seen
