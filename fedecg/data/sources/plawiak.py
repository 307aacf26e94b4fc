"""Pławiak's "ECG signals (1000 fragments)": 10 s cuts of MIT-BIH, in a folder for each class.

The thesis's 654 are read: 283 NSR, 135 AFIB, 133 PVC and 103 LBBB. They keep MIT-BIH's patients and
folds, so they are no independent test of a model that was trained on it.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from fedecg.data import mitdb
from fedecg.data.coded import NO_FOLD, CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.examples import Excerpt, Source
from fedecg.data.readers import limits
from fedecg.data.recording import Leads

_LABELS = {"1 NSR": "NSR", "4 AFIB": "AFIB", "7 PVC": "PVC", "14 LBBBB": "LBBB"}
_FRAGMENT = re.compile(r"\d{3}m.*\.mat")
_COUNTS_AT_ZERO, _COUNTS_PER_MV = 1024, 200


def recognise(folder: Path) -> Source | None:
    """Describe the thesis's four classes, given the collection's folder or the `MLII` inside."""
    files = [
        path
        for root in (folder, folder / mitdb.LEAD)
        for name in _LABELS
        for path in sorted((root / name).glob("*.mat"))
        if _FRAGMENT.fullmatch(path.name)
    ]
    return Source("plawiak", lambda: _excerpts(files), files, mitdb.FOLDS) if files else None


def recognise_coded(folder: Path) -> CodedSource | None:
    """Describe the same fragments, with their classes as codes."""
    if not (source := recognise(folder)):
        return None

    def read(path: Path) -> Iterator[CodedExcerpt]:
        for excerpt in _excerpts([path]):
            yield CodedExcerpt(Leads({"II": excerpt.signal}, excerpt.fs_hz), (excerpt.label,))

    def recordings() -> Iterator[CodedRecording]:
        for path in source.files:
            name, patient = f"{path.parent.name}/{path.stem}", mitdb.patient_of(path.name[:3])
            fold = mitdb.FOLDS.get(patient, NO_FOLD)
            yield CodedRecording(name, patient, partial(read, path), fold=fold)

    kind, count = "Pławiak's fragments", len(source.files)
    return CodedSource(source.name, kind, recordings, count, files=lambda: source.files)


def _excerpts(files: list[Path]) -> Iterator[Excerpt]:
    for path in files:
        with limits.naming(path), limits.parsing("a MATLAB file with the variable 'val'"):
            counts = np.ravel(loadmat(path)["val"]).astype(float)
        yield Excerpt(
            signal=(counts - _COUNTS_AT_ZERO) / _COUNTS_PER_MV,
            fs_hz=mitdb.FS_HZ,
            label=_LABELS[path.parent.name],
            patient=mitdb.patient_of(path.name[:3]),
            recording=f"{path.parent.name}/{path.stem}",
        )
