"""What a run costs a site, beside a stock Flower SuperNode that trains the same members.

Three sites run in network namespaces, each with a fifth of the MIT-BIH training patients and the
default members and recipe. The stock nodes run `stock_app.py` over plain HTTP, with the same
recordings, steps and torch. Memory is the most that the peaks of a site's live processes ever sum
to, from its start to its end, so a library that two of them share counts twice. The sites start
with an empty cache, unless `--cache` names one.

    sudo python experiments/deployment_cost.py data/mitdb runs/cost [--rounds 3 --only scored stock]
"""

import argparse
import os
import re
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

import numpy as np
import tomli_w
from deployment_hosts import SERVER, SERVER_IP, Hosts, deal_records, make_hosts

from fedecg.config import Settings
from fedecg.data.sources import load_dataset
from fedecg.run.defaults import resolve

Costs = dict[str, float]

SIDES = {"masked": "masked", "scored": "masked, and scored by sites", "stock": "stock Flower"}
MEMORY = {"VmHWM": "MB resident", "RssAnon": "MB not file-backed"}


def memory_mb(pid: int, kind: str) -> float:
    """Return the sum of one line of /proc/PID/status over a process and its descendants."""
    with suppress(OSError, TypeError):  # it has just ended
        own = int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = " ".join(listed.read_text() for listed in lists).split()
        return own * 1024 / 1e6 + sum(memory_mb(int(child), kind) for child in children)
    return 0.0


def watch(hosts: Hosts, finished: Callable[[], int], ended: Callable[[], bool]) -> Costs:
    """Return the largest site's memory, and a site's mean costs in the rounds between the ends.

    The first round also finds the scale and loads code, and the last sums confusion matrices.
    """
    memory, marks = dict.fromkeys(MEMORY.values(), 0.0), {}

    def look() -> bool:
        is_last = ended()
        if (number := finished()) not in marks:
            marks[number] = time.monotonic(), [hosts.traffic(site) for site in hosts.sites]
        for kind, name in MEMORY.items():
            sizes = (memory_mb(hosts.running[site].pid, kind) for site in hosts.sites)
            memory[name] = max(memory[name], *sizes)
        return is_last

    hosts.wait_for(look)
    count = (rounds := finished()) - 2
    (began, before), (until, after) = marks[1], marks[rounds - 1]
    up, down = (fmean(b[i] - a[i] for a, b in zip(before, after, strict=True)) for i in (0, 1))
    training = [map(float, re.findall(r"trained in (\S+) s", hosts.log(s))) for s in hosts.sites]
    slowest = [max(seconds) for seconds in zip(*training, strict=True)]
    if len(slowest) != rounds:
        sys.exit(f"Not every site trained in every round. See the logs in {hosts.folder}.")
    return memory | {
        "kB up": up / count / 1e3,
        "kB down": down / count / 1e3,
        "seconds": (until - began) / count - fmean(slowest[1:-1]),
    }


def ours(hosts: Hosts, settings: Settings, data: dict[str, Path], *flags: object) -> Costs:
    config = hosts.folder / "config.toml"
    config.write_text(tomli_w.dumps({"rounds": settings.rounds, "pretrain_steps": 0}))
    hosts.serve(config, *flags)
    for site in hosts.sites:
        hosts.join(site, data[site])
    return watch(hosts, lambda: len(hosts.rounds()), hosts.all_ended)


def stock(hosts: Hosts, settings: Settings, data: dict[str, Path]) -> Costs:
    app, marks, link = hosts.folder / "app", hosts.folder / "marks", f"{SERVER_IP}:8000"
    app.mkdir()
    marks.touch()
    shutil.copy(Path(__file__).with_name("stock_app.py"), app / "app.py")
    shipped = Path(__file__).parents[1] / "server/flower-app/pyproject.toml"
    config = {"steps": settings.local_steps, "batch": settings.batch_size}
    config |= {"rounds": settings.rounds, "marks": str(marks)}
    opening = "".join(shipped.read_text().partition("[tool.flwr.app.config]\n")[:2])
    (app / "pyproject.toml").write_text(opening + tomli_w.dumps(config))
    (home := hosts.folder / f"flwr-{SERVER}").mkdir()
    connections = {"superlink": {"ours": {"address": link, "insecure": True}}}
    (home / "config.toml").write_text(tomli_w.dumps(connections))
    hosts.start(SERVER, "flower-superlink", "--insecure", "--host", SERVER_IP)
    hosts.wait_for(lambda: "Uvicorn running" in hosts.log(SERVER))
    for site in hosts.sites:
        windows = load_dataset(str(data[site]), settings.filters).windows
        np.savez(
            file := hosts.folder / f"{site}.npz", signals=windows.signals, labels=windows.labels
        )
        own = ("--node-config", f'data="{file}"')
        hosts.start(site, "flower-supernode", "--insecure", "--superlink", link, *own)
    hosts.start(SERVER, "flwr", "run", app, "ours", label="flwr")

    def finished() -> int:
        return marks.stat().st_size

    return watch(hosts, finished, lambda: finished() == settings.rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mitdb", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--rounds", type=int, default=4, help="3 or more")
    parser.add_argument("--only", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--cache", type=Path, help="one that has the synthetic windows is quicker")
    arguments = parser.parse_args()
    if arguments.rounds < 3:
        parser.error("--rounds must be 3 or more, as the first and the last are not timed")
    out, mitdb = arguments.out.resolve(), str(arguments.mitdb.resolve())
    settings = resolve({"data": mitdb, "clients": 5, "rounds": arguments.rounds})
    data, _ = deal_records(settings, out)
    os.environ["FEDECG_CACHE"] = str((arguments.cache or out / "cache").resolve())
    for library in ("OMP", "OPENBLAS", "MKL"):  # as `fedecg join` has it
        os.environ[f"{library}_NUM_THREADS"] = "1"
    rows = {}
    for side in sorted(set(arguments.only), key=list(SIDES).index):
        with make_hosts(out / side, list(data)[:3]) as hosts:
            flags = ("--held-out", 0) if side == "masked" else ()
            rows[side] = (stock if side == "stock" else ours)(hosts, settings, data, *flags)
        print(f"Measured {side}: {rows[side]}", file=sys.stderr)
    print(f"A site, with torch {version('torch')}. Seconds leave out the slowest site's training.")
    for side, row in rows.items():
        figures = (
            f"{value:,.1f} {key}"
            + (f" ({value / rows['stock'][key]:.2f}×)" if "stock" in rows else "")
            for key, value in row.items()
        )
        print(f"{SIDES[side]:28} {', '.join(figures)}")


if __name__ == "__main__":
    main()
