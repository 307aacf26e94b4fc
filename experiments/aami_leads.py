"""Score `aami` runs through `classify`, on their test records as other recorders might give them.

    python experiments/aami_leads.py data/mitdb runs/aami-0 runs/aami-1 --noise data/nstdb

Each run is scored on the records that it was tested on: DS2, or with `validation_fold` a part of
DS1. Counts are summed over the runs, be they seeds or folds. Beats that `classify` withholds as
unreadable count as missed.

The noise's RMS is an eighth of a QRS.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

import fedecg
from fedecg.data.annotated import AnnotatedRecord, read_annotated
from fedecg.data.beat_views import match_beats, of_unit_height
from fedecg.data.mitdb import FS_HZ
from fedecg.data.readers import read_recordings
from fedecg.data.tasks.aami import TASK

NOISE_SHARE = 0.125  # its RMS, as a share of the height of a QRS
MOST_S = "232"  # the record that holds three quarters of DS2's S beats


def read_noise(folder: Path) -> np.ndarray:
    """Return equal parts of recorded electrode motion and muscle noise, of unit RMS."""
    parts = [read_recordings(folder / f"{name}.hea", lead="1")[0].signal for name in ("em", "ma")]
    noise = sum((part - part.mean()) / part.std() for part in parts)
    return noise / np.std(noise)


def inputs(
    header: Path, record: AnnotatedRecord, noise: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Yield the title, the signal and the rate in Hz of each form of a record."""
    first = record.recording.signal
    leads = (read_recordings(header, lead=number)[0] for number in "12")
    second = next(lead.signal for lead in leads if lead.lead != record.recording.lead)
    yield "MLII at 360 Hz", first, FS_HZ
    yield "MLII at 128 Hz, times -200", -200 * resample_poly(first, 128, FS_HZ), 128
    yield "second lead at 257 Hz", resample_poly(second, 257, FS_HZ), 257
    if noise is not None:
        own = np.resize(np.roll(noise, 29_000 * int(header.stem)), len(first))
        noisy = of_unit_height(first, FS_HZ, record.beats) + NOISE_SHARE * own
        yield "MLII in noise at 128 Hz", resample_poly(noisy, 128, FS_HZ), 128


def count(
    model: fedecg.Model, signal: np.ndarray, fs_hz: float, record: AnnotatedRecord
) -> np.ndarray:
    """Return the hits, true beats and calls of S and of V."""
    truth = np.array([TASK.labels.get(symbol, "unscored") for symbol in record.symbols])
    beats = model.classify(signal, fs_hz).beats
    said, times_s = np.array([b.label for b in beats]), np.array([b.time for b in beats])
    actual = np.append(truth, "false")[match_beats(times_s, record.beats / FS_HZ, 1)]
    called = [(said == name) & (actual != "unscored") for name in "SV"]
    return np.array(
        [
            [np.sum(calls & (actual == name)), np.sum(truth == name), calls.sum()]
            for name, calls in zip("SV", called, strict=True)
        ]
    )


def describe(counts: list[np.ndarray]) -> str:
    total = np.sum(counts, axis=0)
    s_f1, v_f1 = 2 * total[:, 0] / total[:, 1:].sum(axis=1)
    return f"F1 of S {s_f1:.3f}, of V {v_f1:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mitdb", type=Path)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--noise", type=Path, help="the Noise Stress Test Database")
    arguments = parser.parse_args()
    noise = read_noise(arguments.noise) if arguments.noise else None
    counts: dict[str, list[tuple[str, np.ndarray]]] = {}
    for run in arguments.runs:
        model = fedecg.load_model(run)
        for patient in json.loads((run / "result.json").read_text())["test_patients"]:
            header = arguments.mitdb / f"{patient.rpartition('/')[2]}.hea"
            record = read_annotated(header)
            for title, signal, fs_hz in inputs(header, record, noise):
                own = count(model, signal, fs_hz, record)
                counts.setdefault(title, []).append((header.stem, own))
    for title, rows in counts.items():
        others = [own for name, own in rows if name != MOST_S]
        without = f"; without {MOST_S}: {describe(others)}" if len(others) < len(rows) else ""
        print(f"{title}: {describe([own for _, own in rows])}{without}")


if __name__ == "__main__":
    main()
