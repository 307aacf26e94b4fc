"""Time and memory of a run with 10,000 clients, beside the same rounds with no idle client.

    python experiments/simulation_scale.py [--data DIR] [--rounds N] [--clients N]

Both run `patients.toml`: PTB-XL, masks on, 100 clients a round, 10% dropout, and scores after
each round. They take turns, a round at a time. Memory is the sum of the peak resident sizes
of the server and two workers, which counts shared libraries three times. The first round includes
starting up, and is not timed.
"""

import argparse
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
from turns import Side, cpu_s, family, race, simulate_in_turns

from fedecg.config import read_table


def peak_mb(process: int) -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def usage() -> dict[str, float]:
    """Return the use so far of this process, which is the server, and its workers."""
    server = os.getpid()
    return {
        "server_mb": peak_mb(server),
        "total_mb": sum(map(peak_mb, family(server))),
        "server_cpu_s": cpu_s(server),
    }


def summarise(side: Side) -> dict[str, float]:
    *lines, end = side.reports
    return {
        "rounds completed": sum(not line["abandoned"] for line in lines),
        "clients in a mean": np.mean([line["clients"] for line in lines]),
        "s a round": np.median(side.seconds[1:-1]),
        "  without scoring": np.median([line["training_seconds"] for line in lines[1:]]),
        "  in CPU time": np.median(np.diff(side.cpu_so_far[:-1])),
        "  in the server's CPU time": np.median(np.diff([line["server_cpu_s"] for line in lines])),
        "s to the end of round 1": side.seconds[0],
        "s for the results and the report": side.seconds[-1],
        "MB, all processes, after round 2": lines[1]["total_mb"],
        "  at the most": max(line["total_mb"] for line in side.reports),
        "MB, the server with its report": end["server_mb"],
        "macro-AUC after round 1": lines[0]["macro_auc"],
        "  after the last": lines[-1]["macro_auc"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=argparse.SUPPRESS)
    parser.add_argument("--clients", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=20)
    table = read_table(Path(__file__).with_name("patients.toml")) | vars(parser.parse_args())
    if table["rounds"] < 2:
        parser.error("--rounds must be 2 or more, since the first includes starting up")
    table["workers"] = 2  # each holds its own torch

    from fedecg.run.defaults import resolve
    from fedecg.run.plan import dataset_of

    dataset_of(resolve({k: v for k, v in table.items() if k != "workers"}))  # fills the cache
    sizes = table["clients_per_round"], table["clients"]
    sides = [Side([__file__, "fedecg", json.dumps(table | {"clients": size})]) for size in sizes]
    race(sides, table["rounds"] + 1)

    few, many = map(summarise, sides)
    print(f"{'clients':36}{sizes[0]:10,}{sizes[1]:10,}{'ratio':>9}")
    for label in few:
        ratio = many[label] / few[label] if few[label] else np.nan
        print(f"{label:36}{few[label]:10.3f}{many[label]:10.3f}{ratio:8.2f}×")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["fedecg", table]:
            simulate_in_turns(json.loads(table), usage)
        case _:
            main()
