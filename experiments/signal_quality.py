"""Count the 10 s windows that touch an unreadable span, in clean, noisy and handheld recordings.

python experiments/signal_quality.py data    # holds mitdb/, nstdb/ and cinc2017/

The thresholds were set on DS1, synthetic ECG, channel 0 of the noise records and odd-numbered CinC
records. So even-numbered ones are scored, and channel 1 is added to a minute of each MIT-BIH
record. Signal power is the square of the QRS's size over 8, and noise power the record's variance.
"""

import argparse
import csv
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import wfdb

from fedecg.data.annotated import read_annotated
from fedecg.data.mitdb import FS_HZ, RECORDS
from fedecg.data.rhythm import label_windows
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.signal.arrays import Floats
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import WINDOW_S
from fedecg.signal.quality import find_unreadable

Verdicts = Iterator[tuple[str, bool]]  # a window's group, and whether it is withheld


def withheld(signal: Floats, fs_hz: float) -> list[bool]:
    spans = find_unreadable(signal, fs_hz)
    starts_s = np.arange(len(signal) / fs_hz // WINDOW_S) * WINDOW_S
    return [any(start < at + WINDOW_S and end > at for start, end in spans) for at in starts_s]


def read_first_lead(record: Path) -> tuple[Floats, float]:
    signals, header = wfdb.rdsamp(str(record), channels=[0])
    return signals[:, 0], header["fs"]


def mitdb(data: Path) -> Verdicts:
    for name in RECORDS:
        record = read_annotated(data / "mitdb" / f"{name}.hea")
        if record.recording.lead != "MLII":
            continue
        verdicts = withheld(record.recording.signal, FS_HZ)
        for label, verdict in zip(label_windows(record), verdicts, strict=True):
            yield f"MIT-BIH {label}", verdict
            if label in RHYTHM_CLASSES:
                yield "MIT-BIH, the four classes", verdict


def nstdb(data: Path) -> Verdicts:
    """Judge each noise alone, and added to a minute of every record at several strengths."""
    minute = 60 * FS_HZ
    ecgs = [read_first_lead(data / "mitdb" / name)[0][10 * minute :][:minute] for name in RECORDS]
    for kind in ("bw", "em", "ma"):
        channels = wfdb.rdsamp(str(data / "nstdb" / kind))[0].T
        for number, noise in enumerate(channels):
            yield from ((f"{kind} alone, channel {number}", v) for v in withheld(noise, FS_HZ))
        noise = channels[1]  # the thresholds were set on channel 0
        for row, ecg in enumerate(ecgs):
            swings = [np.ptp(ecg[max(0, at - 18) : at + 18]) for at in detect_beats(ecg, FS_HZ)]
            cut = noise[row * minute // 2 :][:minute] / noise.std()
            for snr_db in (12, 6, 0, -6):
                noisy = ecg + cut * np.median(swings) / np.sqrt(8) / 10 ** (snr_db / 20)
                yield from ((f"{kind} at {snr_db} dB", v) for v in withheld(noisy, FS_HZ))


def cinc2017(data: Path) -> Verdicts:
    """Judge the even-numbered records; the thresholds were set on odd ones."""
    table = (data / "cinc2017" / "REFERENCE-v3.csv").read_text().splitlines()
    for name, label in csv.reader(table):
        if int(name[-1]) % 2 == 0:
            verdicts = withheld(*read_first_lead(data / "cinc2017" / name))
            yield from ((f"CinC {label}", verdict) for verdict in verdicts)
            if verdicts:
                yield f"CinC {label}, recordings with no window left", all(verdicts)


def report_withheld(data: Path) -> None:
    groups = defaultdict(list)
    for source in (mitdb, nstdb, cinc2017):
        for group, verdict in source(data):
            groups[group].append(verdict)
    for group, verdicts in sorted(groups.items()):
        print(f"{group}: {sum(verdicts)} of {len(verdicts)}, {np.mean(verdicts):.2%}")


def report_speed(data: Path) -> None:
    day_mv = np.concatenate([read_first_lead(data / "mitdb" / name)[0] for name in RECORDS])
    start = time.process_time()
    beats = detect_beats(day_mv, FS_HZ)
    middle = time.process_time()
    find_unreadable(day_mv, FS_HZ, beats)
    beats_s, spans_s = middle - start, time.process_time() - middle
    print(f"24 h: beats {beats_s:.2f} s, spans {spans_s:.2f} s, ratio {spans_s / beats_s:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the three databases")
    parser.add_argument("--speed", action="store_true", help="time a day's recording instead")
    arguments = parser.parse_args()
    (report_speed if arguments.speed else report_withheld)(arguments.data)
