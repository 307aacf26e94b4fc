"""How long commands take from start to exit, beside the least that a program of their kind takes.

`fedecg --help` is set against a typer program with one empty command, and classifying one short
file with the built-in model against importing torch. The sides alternate, and a ratio is the median
over neighbouring runs. With no FILE, it classifies a CSV of 30 s.

    python experiments/startup_speed.py [FILE...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from statistics import median

import numpy as np

from fedecg.data.synthetic import synthesize

FS_HZ = 360
FEDECG = [str(Path(sys.executable).with_name("fedecg"))]
BARE_TYPER = [sys.executable, "-c", "import typer; typer.run(lambda: None)", "--help"]
BARE_TORCH = [sys.executable, "-c", "import torch"]


def seconds(command: list[str]) -> tuple[float, float]:
    """Return the time that a command takes, by the clock and on the CPU."""
    # pip compiles what it installs. In a checkout, the first run has to.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    started, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(command, stdout=subprocess.DEVNULL, env=environment, check=True)
    return time.perf_counter() - started, sum(os.times()[2:4]) - before


def compare(name: str, ours: list[str], bare: list[str], repeats: int) -> None:
    pairs = []
    for turn in range(repeats + 1):
        order = -1 if turn % 2 else 1
        pairs.append([seconds(command) for command in (ours, bare)[::order]][::order])
    print(name)
    for clock, times_s in zip(("elapsed", "CPU"), np.transpose(pairs[1:]), strict=True):
        ratios = times_s[0] / times_s[1]
        print(
            f"  {clock:8}{median(times_s[0]):.2f} s against {median(times_s[1]):.2f} s: "
            f"{median(ratios):.2f}× ({ratios.min():.2f} to {ratios.max():.2f})"
        )


def write_short_file(path: Path) -> Path:
    signal_mv = synthesize("NSR", 30, FS_HZ, seed=0).signal_mv
    rows = np.column_stack([np.arange(len(signal_mv)) / FS_HZ, signal_mv])
    np.savetxt(path, rows, "%.5f", ",", header="time_s,ecg_mV", comments="")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", metavar="FILE", type=Path, nargs="*")
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    print(f"torch {version('torch')}, typer {version('typer')}")
    compare("--help, against bare typer", [*FEDECG, "--help"], BARE_TYPER, arguments.repeats)
    with tempfile.TemporaryDirectory() as folder:
        for file in arguments.files or [write_short_file(Path(folder, "ecg.csv"))]:
            name = f"classify builtin {file.name}, against importing torch"
            classify = [*FEDECG, "classify", "builtin", str(file)]
            compare(name, classify, BARE_TORCH, arguments.repeats)


if __name__ == "__main__":
    main()
