"""What a round costs a site, beside Flower's own FedAvg on stock SuperNodes.

Three sites run in network namespaces, each with a fifth of the MIT-BIH training patients and the
default members and recipe. The baseline sends as many values, over plain HTTP, and trains nothing.

    sudo python experiments/deployment_cost.py data/mitdb runs/cost
"""

import argparse
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import tomli_w
from deployment_hosts import SERVER, SERVER_IP, Hosts, deal_records, make_hosts
from safetensors.numpy import load_file

from fedecg.run.defaults import resolve

ROUNDS = 4  # the first also finds the scale and loads code; the last sums confusion matrices
BASELINE = """
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

client_app = ClientApp()
server_app = ServerApp()

def noise():
    return ArrayRecord([np.random.default_rng().random({values}, np.float32)])

@client_app.train()
def train(message, context):
    content = RecordDict(dict(arrays=noise(), metrics=MetricRecord({{"num-examples": 1}})))
    return Message(content, reply_to=message)

@server_app.main()
def main(grid, context):
    def note(number, arrays):
        if number:
            with open({marks!r}, "a") as marks:
                marks.write(".")
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=3, min_available_nodes=3)
    strategy.start(grid, noise(), {rounds}, evaluate_fn=note)
"""


def memory_mb(pid: int, kind: str) -> float:
    """Return the sum of one line of /proc/PID/status over a process and its descendants."""
    with suppress(OSError, TypeError):  # it has just ended
        own = int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = " ".join(listed.read_text() for listed in lists).split()
        return own * 1024 / 1e6 + sum(memory_mb(int(child), kind) for child in children)
    return 0.0


def watch(hosts: Hosts, finished: Callable[[], int]) -> dict[str, float]:
    """Return the largest site's memory, and a site's mean costs in the rounds between the ends."""
    memory, marks = {"VmHWM": 0.0, "RssAnon": 0.0}, {}

    def look() -> bool:
        if (number := finished()) not in marks:
            marks[number] = time.monotonic(), [hosts.traffic(site) for site in hosts.sites]
        for kind in memory if number else ():
            sizes = (memory_mb(hosts.running[site].pid, kind) for site in hosts.sites)
            memory[kind] = max(memory[kind], *sizes)
        return number >= ROUNDS

    hosts.wait_for(look)
    (began, before), (ended, after), count = marks[1], marks[ROUNDS - 1], ROUNDS - 2
    up, down = (fmean(b[i] - a[i] for a, b in zip(before, after, strict=True)) for i in (0, 1))
    return {
        "MB resident": memory["VmHWM"],
        "MB not file-backed": memory["RssAnon"],
        "kB up": up / count / 1e3,
        "kB down": down / count / 1e3,
        "seconds": (ended - began) / count,
    }


def ours(hosts: Hosts, config: Path, data: dict[str, Path], *flags: object) -> dict[str, float]:
    hosts.serve(config, *flags)
    for site in hosts.sites:
        hosts.join(site, data[site])
    costs = watch(hosts, lambda: len(hosts.rounds()))
    hosts.wait_for(hosts.all_ended)
    training = [map(float, re.findall(r"trained in (\S+) s", hosts.log(s))) for s in hosts.sites]
    slowest = [max(seconds) for seconds in zip(*training, strict=True)]
    return costs | {"seconds": costs["seconds"] - fmean(slowest[1:-1])}


def baseline(hosts: Hosts, values: int) -> dict[str, float]:
    app, marks, link = hosts.folder / "app", hosts.folder / "marks", f"{SERVER_IP}:8000"
    app.mkdir()
    marks.touch()
    (app / "app.py").write_text(BASELINE.format(values=values, marks=str(marks), rounds=ROUNDS))
    shipped = Path(__file__).parents[1] / "server/flower-app/pyproject.toml"
    (app / "pyproject.toml").write_text(shipped.read_text())
    (home := hosts.folder / f"flwr-{SERVER}").mkdir()
    connections = {"superlink": {"ours": {"address": link, "insecure": True}}}
    (home / "config.toml").write_text(tomli_w.dumps(connections))
    hosts.start(SERVER, "flower-superlink", "--insecure", "--host", SERVER_IP)
    hosts.wait_for(lambda: "Uvicorn running" in hosts.log(SERVER))
    for site in hosts.sites:
        hosts.start(site, "flower-supernode", "--insecure", "--superlink", link)
    hosts.start(SERVER, "flwr", "run", app, "ours", label="flwr")
    return watch(hosts, lambda: len(marks.read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mitdb", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    data, _ = deal_records(resolve({"data": str(arguments.mitdb.resolve()), "clients": 5}), out)
    sites, config = list(data)[:3], out / "config.toml"
    config.write_text(tomli_w.dumps({"rounds": ROUNDS, "pretrain_steps": 0}))
    rows = {}
    for name, flags in (("masked", ("--held-out", 0)), ("masked, and scored by sites", ())):
        with make_hosts(out / f"ours-{len(rows)}", sites) as hosts:
            rows[name] = ours(hosts, config, data, *flags)
        print(f"Measured {name}: {rows[name]}", file=sys.stderr)
    values = sum(v.size for v in load_file(hosts.folder / "run/model.safetensors").values())
    with make_hosts(out / "baseline", sites) as hosts:
        rows["Flower's FedAvg"] = plain = baseline(hosts, values)
    print(f"A site's round, with {values:,} values. Seconds leave out the slowest site's training.")
    for name, row in rows.items():
        figures = (f"{value:,.1f} {key} ({value / plain[key]:.2f}×)" for key, value in row.items())
        print(f"{name:28} {', '.join(figures)}")


if __name__ == "__main__":
    main()
