"""Three browsers alone learn the synthetic task, from random weights and with no synthetic help.

Each is Chromium as a phone, and is given CSV files through its screen. The coordinator scores on
other patients. It needs Linux, the dev extra and `make page`. From the repository's root:

    python -m experiments.phone_federation runs/phones
    python -m experiments.phone_federation runs/slow --slowdown 4 --rounds 3

`--slowdown 4` stops each renderer for 15 ms in every 20, since DevTools' throttling does not slow a
worker.
"""

import argparse
import gzip
import json
import os
import signal
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import wfdb

from fedecg.data.synthetic import write_cohort
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.phones.link import link_to
from fedecg.deployment.phones.page import FOLDER
from fedecg.inference.packing import pack_model
from fedecg.models.file import load_ensemble
from tests.deployment.helpers import Command
from tests.phone.browser import Phone
from tests.phone.chromium import chromium

PHONES, PATIENTS_EACH, TEST_PATIENTS = 3, 12, 12
SETTINGS = "pretrain_steps = 0\nsynthetic_share = 0.0\n"
SLICE_S = 0.005


def write_data(top: Path) -> list[dict[str, list[Path]]]:
    """Return each phone's files by label, an episode a file. The last patients stay in `test`."""
    write_cohort(top / "test", PHONES * PATIENTS_EACH + TEST_PATIENTS)
    phones: list[dict[str, list[Path]]] = [defaultdict(list) for _ in range(PHONES)]
    for number, header in enumerate(sorted((top / "test").glob("*.hea"))[:-TEST_PATIENTS]):
        stem = str(header.with_suffix(""))
        record, notes = wfdb.rdrecord(stem), wfdb.rdann(stem, "atr")
        symbols = np.array(notes.symbol)
        starts = np.flatnonzero(symbols == "+")
        episodes = np.split(record.p_signal[:, 0], len(starts))
        for first, beats, samples in zip(
            starts, np.split(symbols, starts[1:]), episodes, strict=True
        ):
            label = "PVC" if "V" in beats else "LBBB" if "L" in beats else "NSR"
            label = "AFIB" if "AFIB" in notes.aux_note[first] else label
            path = top / f"{header.stem}-{first}.csv"
            table = np.column_stack([np.arange(len(samples)) / record.fs, samples])
            np.savetxt(path, table, "%.3f", ",", header="time (s),ECG (mV)", comments="")
            phones[number // PATIENTS_EACH][label].append(path)
        for file in header.parent.glob(f"{header.stem}.*"):
            file.unlink()
    return phones


@contextmanager
def slowed(processes: list[int], factor: float) -> Iterator[None]:
    """Let processes run for one part in `factor`. DevTools' throttling does not reach a worker."""
    ended = threading.Event()

    def cycle() -> None:
        while factor > 1 and not ended.is_set():
            for order, seconds in ((signal.SIGSTOP, factor - 1), (signal.SIGCONT, 1)):
                for process in processes:
                    with suppress(ProcessLookupError):
                        os.kill(process, order)
                time.sleep(seconds * SLICE_S)

    thread = threading.Thread(target=cycle)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def peak_mb(process: int) -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def take_part(top: Path, data: list[dict[str, list[Path]]], slowdown: float) -> None:
    with chromium(top / "run/coordinator/gateway.pem") as browser:
        phones = []
        for number, files in enumerate(data):
            phones.append(
                Phone(browser, link_to(Registry(top / "run").invite(f"phone-{number}", 1)))
            )
            for label, paths in files.items():
                phones[-1].add(label, *paths)
            phones[-1].connect()
        devtools = browser.new_browser_cdp_session()

        def cpu_s() -> dict[int, float]:
            found = devtools.send("SystemInfo.getProcessInfo")["processInfo"]
            return {each["id"]: each["cpuTime"] for each in found if each["type"] == "renderer"}

        before = cpu_s()
        with slowed(list(before), slowdown):
            for phone in phones:
                phone.tap("Agree and train")
            for phone in phones:
                phone.device.tab.get_by_text("The run has ended").wait_for(timeout=0)
        used = {process: seconds - before.get(process, 0) for process, seconds in cpu_s().items()}
        busiest = sorted(used, key=used.get)[-PHONES:]
        print(f"CPU seconds of a phone, in all: {max(used.values()):.1f}")
        print(f"Peak resident MB of a phone's renderer: {max(map(peak_mb, busiest)):.0f}")
        assert not [error for phone in phones for error in phone.errors]


def report(run: Path) -> None:
    lines = [json.loads(line) for line in (run / "rounds.jsonl").read_text().splitlines()]
    assert {line["clients"] for line in lines} == {PHONES}
    later = lines[1:]
    seconds = statistics.median(line["training_seconds"] for line in later)
    up = statistics.median(line["bytes_up"] for line in later) / PHONES / 1000
    down = statistics.median(line["bytes"] - line["bytes_up"] for line in later) / PHONES / 1000
    print(f"Median round after the first: {seconds:.1f} s, {up:.0f} kB up, {down:.0f} kB down")
    page = sum(len(gzip.compress(file.read_bytes())) for file in FOLDER.iterdir())
    model = len(pack_model(load_ensemble(run)))
    print(f"Page: {page / 1000:.0f} kB as sent. Model: {model / 1000:.0f} kB")
    for name, scores in {"ensemble": lines[-1], **lines[-1]["members"]}.items():
        print(f"{name}: accuracy {scores['accuracy']:.3f}, macro-F1 {scores['macro_f1']:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--models", default="ann-v1,ann-v2,rhythm-net")
    parser.add_argument("--slowdown", type=float, default=1)
    options = parser.parse_args()
    top = options.out
    top.mkdir(parents=True)
    (top / "run.toml").write_text(SETTINGS)
    data = write_data(top)
    flags = ["--rounds", options.rounds, "--models", options.models, "--test-data", top / "test"]
    flags += ["--out", top / "run", "--port", 0]
    with Command(top / "serve.log", "fedecg", "serve", top / "run.toml", *flags) as serve:
        serve.says("Status page")
        take_part(top, data, options.slowdown)
        assert serve.status() == 0, serve.output()
    report(top / "run")


if __name__ == "__main__":
    main()
