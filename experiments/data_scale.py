"""Time and memory of preparing PTB-XL, at its own size and at ten times that.

    python experiments/data_scale.py PTBXL_FOLDER [--times 1 10] [--scratch DIR] [--train]

A larger database lists every record several times, under new patient ids. Each size starts with an
empty cache in a process of its own, which prepares the data, plans a run by site, and reads every
client's windows once. With --train, a second process then runs one round of `diagnosis`. The cache
needs 0.7 GB of disk for each time the size.
"""

import argparse
import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BATCH = 256


def enlarge(source: Path, folder: Path, times: int) -> None:
    folder.mkdir()
    with (source / "ptbxl_database.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    with (folder / "ptbxl_database.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        for copy in range(times):
            table.writerows(row | {"patient_id": f"{copy}-{row['patient_id']}"} for row in rows)
    (folder / "records100").symlink_to(source.resolve() / "records100")


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss * 1024 / 1e6


def prepare(folder: str) -> dict[str, float]:
    from fedecg.run.defaults import resolve
    from fedecg.run.plan import dataset_of, make_plan

    settings = resolve({"data": folder, "task": "diagnosis", "partition": "site"})
    found = {"MB after imports": peak_mb()}
    for stage in ("preparing", "loading from the cache"):
        cpu_s, wall_s = time.process_time(), time.monotonic()
        dataset = dataset_of(settings)
        found[f"s {stage}"] = time.monotonic() - wall_s
        found[f"CPU s {stage}"] = time.process_time() - cpu_s
        found[f"MB after {stage}"] = peak_mb()
    for client in make_plan(dataset, settings).clients:
        for start in range(0, len(client.windows), BATCH):
            client.windows.signals[start : start + BATCH]
    return found | {
        "MB after reading every window": peak_mb(),
        "MB that the signals would fill": len(dataset.windows) * 12 * 1280 * 4 / 1e6,
        "windows": len(dataset.windows),
    }


def train(folder: str) -> dict[str, float]:
    import fedecg

    out = Path(folder).with_name("run")
    fedecg.simulate(
        data=folder, task="diagnosis", partition="site", rounds=1, local_steps=2, workers=1, out=out
    )
    return {
        "MB of a run's server": peak_mb(),
        "MB of its worker": peak_mb(resource.RUSAGE_CHILDREN),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--train", action="store_true")
    parser.add_argument("--stage", choices=["prepare", "train"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.stage:
        print(json.dumps({"prepare": prepare, "train": train}[options.stage](str(options.folder))))
        return
    for times in options.times:
        print(f"{times} times the size", flush=True)
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            enlarge(options.folder, folder := Path(scratch, "data"), times)
            for stage in ["prepare", *["train"] * options.train]:
                command = [sys.executable, __file__, str(folder), "--stage", stage]
                answer = subprocess.check_output(
                    command, env=os.environ | {"FEDECG_CACHE": scratch}
                )
                for name, value in json.loads(answer).items():
                    print(f"  {name:<36}{value:>12,.1f}", flush=True)


if __name__ == "__main__":
    main()
