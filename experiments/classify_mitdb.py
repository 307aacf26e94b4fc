"""Score `classify` and `export` on MIT-BIH, each record by the model of the fold that held it out.

python experiments/classify_mitdb.py withheld runs/all data    # data holds mitdb/ and nstdb/
python experiments/classify_mitdb.py noise runs/all data       # runs/all is a --fold all run
python experiments/classify_mitdb.py onnx runs/all data
python experiments/classify_mitdb.py latency runs/all data

A window counts as withheld if any part of it is uncertain or unreadable. `noise` adds recorded
noise to 300 random windows: half get channel 0, on which the limits were set, and half channel 1.
The ratio is that of WFDB's `nst`: an eighth of the QRS's squared size, over the noise's power
within each second.
"""

import argparse
import timeit
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
import wfdb
from scipy.stats import trim_mean

import fedecg
from fedecg.data.annotated import AnnotatedRecord, read_annotated
from fedecg.data.mitdb import FOLDS, FS_HZ, LEAD, RECORDS, patient_of
from fedecg.data.rhythm import OUTSIDE_TASK, label_windows
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.inference.classification import TOO_SHORT
from fedecg.inference.doubt import reason_to_doubt
from fedecg.inference.export import export_model
from fedecg.models.ensemble import BATCH
from fedecg.models.file import load_ensemble
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S

# The only records that the limits in fedecg/inference/doubt.py were chosen on.
TUNING = (101, 106, 107, 108, 112, 114, 115, 119, 122, 124, 205, 207, 209, 215, 220, 223)
TUNING += (210, 219, 221, 222)  # only for hum, an even rhythm and the want of an odd beat
SIZE = round(WINDOW_S * FS_HZ)
SNRS_DB = (24, 18, 12, 6, 0)
NOISY_WINDOWS = 300

load_model = cache(fedecg.load_model)


class Answer(NamedTuple):
    """`unchecked` is the model's own label, before any doubt."""

    record: int
    truth: str
    label: str
    unchecked: str
    reason: str | None


def records(run: Path, data: Path) -> Iterator[tuple[AnnotatedRecord, list[str], Path]]:
    """Yield each record, its windows' labels and its model. The task is defined on MLII."""
    for name in RECORDS:
        record = read_annotated(data / "mitdb" / f"{name}.hea")
        labels = label_windows(record)
        if record.recording.lead != LEAD:
            labels = [label if label in OUTSIDE_TASK else "other" for label in labels]
        yield record, labels, run / f"fold-{FOLDS[patient_of(name)]}"


def percent(flags: Sequence[bool] | np.ndarray) -> str:
    return f"{np.mean(flags):.1%}" if len(flags) else "–"


def answers_to(record: AnnotatedRecord, truths: list[str], model: Path) -> Iterator[Answer]:
    """A window of the task counts as withheld if any part of it is."""
    with patch("fedecg.inference.model.reason_to_doubt", wraps=reason_to_doubt) as asked:
        windows = load_model(model).classify(record.recording.signal, FS_HZ).windows
    own = (call.args[0] for call in asked.call_args_list)
    seen = [w.label != "unreadable" and w.reason != TOO_SHORT for w in windows]
    unchecked = [next(own) if saw else w.label for w, saw in zip(windows, seen, strict=True)]
    for row, truth in enumerate(truths):
        start_s, end_s = row * WINDOW_S, (row + 1) * WINDOW_S
        inside = [i for i, w in enumerate(windows) if w.start < end_s and w.end > start_s]
        worst = min(
            inside, key=lambda i: (windows[i].label != "unreadable", windows[i].confidence > 0)
        )
        window = windows[worst]
        yield Answer(int(record.name), truth, window.label, unchecked[worst], window.reason)


def report_withheld(run: Path, data: Path) -> None:
    everything = [answer for each in records(run, data) for answer in answers_to(*each)]
    groups = {
        "All records": everything,
        "Tuning records": [a for a in everything if a.record in TUNING],
        "Other records": [a for a in everything if a.record not in TUNING],
    }
    for title, answers in groups.items():
        task = [a for a in answers if a.truth in RHYTHM_CLASSES]
        kept = [a for a in task if a.label in RHYTHM_CLASSES]
        print(f"\n{title}: {1 - len(kept) / len(task):.2%} of {len(task)} task windows withheld")
        print("  by", Counter(a.reason or a.label for a in task if a.label not in RHYTHM_CLASSES))
        before = percent([a.unchecked == a.truth for a in task if a.unchecked in RHYTHM_CLASSES])
        print(f"  accuracy {percent([a.label == a.truth for a in kept])} ({before} unchecked)")
        for truth in (*RHYTHM_CLASSES, *OUTSIDE_TASK):
            own = [a for a in answers if a.truth == truth]
            shares = (
                f"{label} {percent([a.label == label for a in own])}"
                for label in ("uncertain", "unreadable", *RHYTHM_CLASSES)
            )
            unchecked = percent([a.unchecked == "NSR" for a in own])
            print(f"  {truth:8}{len(own):5}", *shares, f"(NSR unchecked {unchecked})", sep="  ")
    print("\nBy record:")
    by_record = defaultdict(list)
    for a in everything:
        by_record[a.record, "task" if a.truth in RHYTHM_CLASSES else a.truth].append(a)
    for (record, kind), own in by_record.items():
        doubted = sum(a.label not in RHYTHM_CLASSES for a in own)
        if doubted >= 10 or (kind in OUTSIDE_TASK[:3] and len(own) >= 10):
            print(f"  {record} {kind}:", dict(Counter(a.reason or a.label for a in own)))


def signal_power(record: AnnotatedRecord) -> float:
    """As WFDB's nst: an eighth of the square of the first 300 conducted beats' trimmed size."""
    conducted = record.beats[np.isin(record.symbols, list("NLRAaJSej"))][:300]
    signal, reach = record.recording.signal, round(0.05 * FS_HZ)
    sizes = [np.ptp(signal[max(beat - reach, 0) : beat + reach + 1]) for beat in conducted]
    return trim_mean(sizes, 0.05) ** 2 / 8


def noise_power(noise: Floats) -> float:
    """As nst: the square of the trimmed RMS of the first 300 seconds, each about its own mean."""
    return trim_mean(noise[: 300 * FS_HZ].reshape(300, -1).std(axis=1), 0.05) ** 2


def report_noise(run: Path, data: Path) -> None:
    rng = np.random.default_rng(0)
    task = []
    for record, labels, model in records(run, data):
        if rows := [row for row, label in enumerate(labels) if label in RHYTHM_CLASSES]:
            signal, power = record.recording.signal, signal_power(record)
            task += [(signal[row * SIZE :][:SIZE], power, labels[row], model) for row in rows]
    chosen = [task[row] for row in rng.choice(len(task), NOISY_WINDOWS, replace=False)]

    def score(title: str, channels: Sequence[Floats], snr_db: float) -> None:
        right = []
        starts = np.random.default_rng(1).integers(len(channels[0]) - SIZE, size=len(chosen))
        for row, (signal, power, truth, model) in enumerate(chosen):
            noise = channels[row % 2][starts[row] :][:SIZE] * np.sqrt(power / 10 ** (snr_db / 10))
            label = load_model(model).classify(signal + noise, FS_HZ).label
            right += [label == truth] if label in RHYTHM_CLASSES else []
        withheld = 1 - len(right) / len(chosen)
        print(f"{title}: {withheld:.1%} withheld, accuracy of the rest {percent(right)}")

    score("no noise", [np.zeros(2 * SIZE)] * 2, 0)
    for kind in ("bw", "em", "ma"):
        recorded = wfdb.rdsamp(str(data / "nstdb" / kind))[0].T
        channels = [noise / np.sqrt(noise_power(noise)) for noise in recorded]
        for snr_db in SNRS_DB:
            score(f"{kind} at {snr_db} dB", channels, snr_db)


def open_sessions(model: Path, members: list[str] | None = None) -> dict[str, tuple]:
    """Return a session on one thread, and the file's size, for each form of the model."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with TemporaryDirectory() as folder:
        files = {kind: Path(folder, f"{kind}.onnx") for kind in ("onnx", "int8")}
        export_model(model, files, members=members)
        return {
            kind: (onnxruntime.InferenceSession(file, options), file.stat().st_size)
            for kind, file in files.items()
        }


def report_onnx(run: Path, data: Path) -> None:
    found, truths = defaultdict(list), []
    sessions, ensembles = cache(open_sessions), cache(load_ensemble)
    for record, labels, model in records(run, data):
        rows = [row for row, label in enumerate(labels) if label in RHYTHM_CLASSES]
        truths += [RHYTHM_CLASSES.index(labels[row]) for row in rows]
        windows, ensemble = record.recording.signal[: len(labels) * SIZE], ensembles(model)
        for first in range(0, len(rows), BATCH):
            batch = windows.reshape(-1, SIZE)[rows[first : first + BATCH]]
            inputs = load_model(model).onnx_inputs(batch.ravel(), FS_HZ)
            views = ensemble.make_views(inputs["windows"])
            found["torch"] += list(ensemble.combine(ensemble.ask_members(views)).argmax(axis=1))
            for kind, (session, _) in sessions(model).items():
                found[kind] += list(session.run(None, inputs)[0].argmax(axis=1))
    for kind, labels in found.items():
        changed = np.sum(np.not_equal(labels, found["torch"]))
        accuracy = np.mean(np.equal(labels, truths))
        print(f"{kind}: accuracy {accuracy:.2%}, {changed} of {len(truths)} labels differ")


def report_latency(run: Path, data: Path) -> None:
    torch.set_num_threads(1)
    record, _, model = next(records(run, data))
    window, ensemble = record.recording.signal[:SIZE], load_ensemble(model)
    inputs = load_model(model).onnx_inputs(window, FS_HZ)

    def show(title: str, work: Callable[..., object], *arguments: object) -> None:
        times_s = timeit.repeat(lambda: work(*arguments), number=1, repeat=200)
        print(f"{title}: {1000 * np.median(times_s):.2f} ms")

    show("making the inputs", load_model(model).onnx_inputs, window, FS_HZ)
    show("torch, views given", ensemble.ask_members, ensemble.make_views(inputs["windows"]))
    on_signal = [member for member in ensemble.networks if member != "rhythm-net"]
    for title, members in (("all members", None), ("without rhythm-net", on_signal)):
        for kind, (session, size) in open_sessions(model, members).items():
            feed = {port.name: inputs[port.name] for port in session.get_inputs()}
            show(f"{kind}, {title}, {size / 1e3:.0f} kB", session.run, None, feed)


REPORTS = {
    "withheld": report_withheld,
    "noise": report_noise,
    "onnx": report_onnx,
    "latency": report_latency,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", choices=REPORTS)
    parser.add_argument("run", type=Path)
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    REPORTS[arguments.report](arguments.run, arguments.data)
