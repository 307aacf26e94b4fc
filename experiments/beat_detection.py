"""Score and time beat detection on MIT-BIH: the default, two papers' detectors and sleepecg.

python experiments/beat_detection.py data/mitdb          # accuracy
python experiments/beat_detection.py data/mitdb --speed

Beats of the first lead are matched within 150 ms, with ventricular flutter left out and the first
five minutes kept; `wfdb.processing.compare_annotations` agrees. Thresholds were set on DS1's 22
records and on synthetic ECG, so the other 26 are also scored apart, though 202 is of the same man
as 201. Records 203 and 105 hold nearly half of the default's errors, and 208 half of the threshold
detector's misses.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import sleepecg
import wfdb
from wfdb.processing import compare_annotations

from fedecg.data.annotated import BEAT_SYMBOLS
from fedecg.data.mitdb import FS_HZ, RECORDS
from fedecg.signal import spline, threshold
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import MODEL_FS_HZ, WINDOW_S, Filters, clean_windows, resample

TUNING = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
TOLERANCE = round(0.15 * FS_HZ)
WINDOW = round(WINDOW_S * FS_HZ)

Detector = Callable[[Floats, float], Ints]
DETECTORS: dict[str, Detector] = {
    "default": detect_beats,
    "spline": spline.detect_beats,
    "threshold": threshold.detect_beats,
    "sleepecg": sleepecg.detect_heartbeats,
}


@dataclass(frozen=True)
class Reference:
    """A record's first lead, its beats, and a row (start, end) for each episode of flutter."""

    signal_mv: Floats
    beats: Ints
    flutter: Ints

    def outside_flutter(self, beats: Ints) -> Ints:
        return beats[np.searchsorted(self.flutter.ravel(), beats) % 2 == 0]


def read_reference(record: Path) -> Reference:
    marks = wfdb.rdann(str(record), "atr")
    return Reference(
        wfdb.rdrecord(str(record), channels=[0]).p_signal[:, 0],
        marks.sample[np.isin(marks.symbol, BEAT_SYMBOLS)],
        marks.sample[np.isin(marks.symbol, ["[", "]"])].reshape(-1, 2),
    )


def at_rate(detect: Detector, signal_mv: Floats, *, fs_hz: int) -> Ints:
    """Return the beats found at another rate, as samples at the record's own."""
    seconds = -(-len(signal_mv) // FS_HZ)
    whole = np.pad(signal_mv, (0, seconds * FS_HZ - len(signal_mv)), "edge")
    resampled = resample(whole, seconds * fs_hz)[: len(signal_mv) * fs_hz // FS_HZ]
    return np.rint(detect(resampled, fs_hz) * FS_HZ / fs_hz).astype(int)


def cut_windows(signal_mv: Floats) -> Floats:
    padded = np.pad(signal_mv, (0, -len(signal_mv) % WINDOW), "edge")
    return clean_windows(padded.reshape(-1, WINDOW), FS_HZ, Filters())


def by_window(detect: Detector, signal_mv: Floats) -> Ints:
    """Return the beats found in each cleaned window by itself, as the classifier finds them."""
    found = [
        row * WINDOW + detect(window, MODEL_FS_HZ) * FS_HZ / MODEL_FS_HZ
        for row, window in enumerate(cut_windows(signal_mv))
    ]
    return np.rint(np.concatenate(found)).astype(int)


def count_matches(true: Ints, found: Ints) -> int:
    """Return the most pairs within the tolerance that use no beat twice."""
    matches = row = 0
    for beat in true:
        while row < len(found) and found[row] < beat - TOLERANCE:
            row += 1
        if row < len(found) and found[row] <= beat + TOLERANCE:
            matches, row = matches + 1, row + 1
    return matches


def tally(reference: Reference, found: Ints) -> list[int]:
    """Return the counts of true beats, detections, matches, and matches according to wfdb."""
    true, found = reference.outside_flutter(reference.beats), reference.outside_flutter(found)
    by_wfdb = compare_annotations(true, found, TOLERANCE + 1).tp  # its window is exclusive
    return [len(true), len(found), count_matches(true, found), by_wfdb]


def report_accuracy(folder: Path) -> None:
    references = [read_reference(folder / name) for name in RECORDS]
    tuning = np.isin(RECORDS, TUNING.split())
    inputs = {f"{fs_hz} Hz": partial(at_rate, fs_hz=fs_hz) for fs_hz in (FS_HZ, 128, 1000)}
    print("detector | input | records | beats | missed | false | Se % | +P % | wfdb's Se, +P")
    for detector, detect in DETECTORS.items():
        for kind, find in {**inputs, "10 s windows": by_window}.items():
            counts = np.array([tally(each, find(detect, each.signal_mv)) for each in references])
            for part in (counts, counts[tuning], counts[~tuning]):
                true, found, matches, by_wfdb = part.sum(axis=0)
                print(
                    f"{detector} | {kind} | {len(part)} | {true} | {true - matches} | "
                    f"{found - matches} | {100 * matches / true:.2f} | {100 * matches / found:.2f}"
                    f" | {100 * by_wfdb / true:.2f}, {100 * by_wfdb / found:.2f}"
                )
            errors = counts[:, 0] + counts[:, 1] - 2 * counts[:, 2]
            worst = ", ".join(f"{RECORDS[row]} ({errors[row]})" for row in np.argsort(-errors)[:5])
            print(f"  most errors: {worst}")


def cpu_ms(detect: Detector, signals: Sequence[Floats], fs_hz: float) -> float:
    start = time.process_time()
    for signal in signals:
        detect(signal, fs_hz)
    return 1000 * (time.process_time() - start) / len(signals)


def report_speed(folder: Path) -> None:
    """Print the median CPU time of three turns, and its ratio to the default's."""
    day_mv = np.concatenate([read_reference(folder / name).signal_mv for name in RECORDS])
    windows = list(cut_windows(day_mv[: 500 * WINDOW]))
    for job, signals, fs_hz in (("24 h", [day_mv], FS_HZ), ("window", windows, MODEL_FS_HZ)):
        turns = [[cpu_ms(each, signals, fs_hz) for each in DETECTORS.values()] for _ in range(3)]
        medians_ms = np.median(turns, axis=0)
        for detector, median_ms in zip(DETECTORS, medians_ms, strict=True):
            print(f"{job} | {detector} | {median_ms:.2f} ms | {median_ms / medians_ms[0]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mitdb", type=Path, help="the folder of the 48 records")
    parser.add_argument("--speed", action="store_true", help="time the detectors instead")
    arguments = parser.parse_args()
    (report_speed if arguments.speed else report_accuracy)(arguments.mitdb)
