"""Many synthetic patients: as annotated WFDB records, or as windows for pre-training."""

from pathlib import Path

import numpy as np

from fedecg.data.synthetic import varied
from fedecg.data.synthetic.trace import Trace, draw_patient, draw_trace
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import WINDOW_S, WINDOW_SAMPLES, Filters, clean_windows

VERSION = 2  # part of every cache key: raise it when the waveforms change

_CLEANED_AT_ONCE = 64
_FS_HZ = 250
_EPISODE_S = 60
_HISTORIES = (
    ("NSR", "NSR", "NSR", "NSR"),
    ("AFIB", "AFIB", "AFIB", "NSR"),
    ("PVC", "NSR", "PVC", "PVC"),
    ("LBBB", "LBBB", "LBBB", "LBBB"),
)
# Separate random streams keep the cohort's patients out of pre-training.
_COHORT_STREAM, _PRETRAINING_STREAM, _VARIED_STREAM = 1001, 1002, 1003


def _write_record(folder: Path, number: int, notes: list[str], traces: list[Trace]) -> None:
    """Write a patient's episodes one after another, each under its rhythm note."""
    import wfdb  # slow to import, and pre-training does without it

    marks = []
    for episode, (note, trace) in enumerate(zip(notes, traces, strict=True)):
        start = episode * _EPISODE_S * _FS_HZ
        marks.append((start, "+", note))
        marks += [(start + b, s, "") for b, s in zip(trace.beats, trace.symbols, strict=True)]
    samples, symbols, rhythms = zip(*marks, strict=True)
    name = f"s{number:04d}"
    folder.mkdir(parents=True, exist_ok=True)
    wfdb.wrsamp(
        name,
        fs=_FS_HZ,
        units=["mV"],
        sig_name=["II"],
        p_signal=np.concatenate([trace.signal_mv for trace in traces])[:, None],
        fmt=["16"],
        adc_gain=[1000],
        baseline=[0],
        comments=["synthetic"],
        write_dir=str(folder),
    )
    wfdb.wrann(
        name, "atr", np.array(samples), list(symbols), aux_note=list(rhythms), write_dir=str(folder)
    )


def write_cohort(folder: Path, patients: int = 40) -> None:
    """Write one four-minute record a patient. The same number always gives the same files."""
    for number in range(patients):
        rng = np.random.default_rng([_COHORT_STREAM, number])
        history = _HISTORIES[number % len(_HISTORIES)]
        patient = draw_patient(rng, bundle_block="LBBB" in history)
        traces = [draw_trace(rng, patient, rhythm, _EPISODE_S, _FS_HZ) for rhythm in history]
        notes = ["(AFIB" if rhythm == "AFIB" else "(N" for rhythm in history]
        _write_record(folder, number, notes, traces)


def write_varied_cohort(folder: Path, patients: int = 40) -> None:
    """Write a cohort that also has the beats and the noise which the other tasks label."""
    for number in range(patients):
        rng = np.random.default_rng([_VARIED_STREAM, number])
        symbol, history = varied.HISTORIES[number % len(varied.HISTORIES)]
        patient = varied.draw_varied_patient(rng, symbol)
        traces = [varied.draw_episode(rng, patient, kind, _EPISODE_S, _FS_HZ) for kind in history]
        _write_record(folder, number, [varied.NOTES.get(kind, "(N") for kind in history], traces)


def synthesize_windows(count: int, filters: Filters, first: int = 0) -> tuple[Floats, Ints]:
    """Return cleaned windows and their labels, the classes in turn, each from a new patient."""
    labels = np.arange(count) % len(RHYTHM_CLASSES)

    def draw(row: int) -> Floats:
        rng = np.random.default_rng([_PRETRAINING_STREAM, first + row])
        rhythm = RHYTHM_CLASSES[labels[row]]
        wide = rhythm == "LBBB" or (rhythm == "AFIB" and rng.random() < 0.12)
        patient = draw_patient(rng, bundle_block=wide)
        return draw_trace(rng, patient, rhythm, WINDOW_S, _FS_HZ).signal_mv

    signals = np.empty((count, WINDOW_SAMPLES), np.float32)
    for start in range(0, count, _CLEANED_AT_ONCE):
        rows = range(count)[start : start + _CLEANED_AT_ONCE]
        signals[rows] = clean_windows(np.array([draw(row) for row in rows]), _FS_HZ, filters)
    return signals, labels
