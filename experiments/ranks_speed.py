"""Two one-core ranks under torchrun against one process on one core, and what more would give.

    python experiments/ranks_speed.py [--clients N] [--rounds N] [--local-steps N] [--gbit N]

The sides take turns, a round at a time, with masks on. Each rank and its worker are held to one
core, and the ranks talk over loopback. The first round includes starting up, and is not timed.
A third side does the whole run on each core, which shows the most that the machine's two can give.

The projection is of 100,000 clients that train once each, 1,000 a round. Its low end takes the
measured costs of a client. Its high end lets all of them grow as a client's neighbours do, though
training does not. It leaves out starting up, scoring, latency and idle clients, and no run takes
more than 10,000 clients.
"""

import argparse
import os
import socket
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import tomli_w
from turns import Side, cpu_s, in_turns, race

from fedecg.processes import local_rank
from fedecg.secagg.graph import Policy, plan_graph

CLIENTS, COHORT, RANKS = 100_000, 1_000, (2, 16, 128, 1_000)


def run_rank(config: str) -> None:
    """Be `fedecg simulate`, on this rank's core. Its worker inherits that."""
    from fedecg import cli

    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[int(os.environ["RANK"])]])
    turns = in_turns(lambda: {"server_cpu_s": cpu_s(os.getpid())})
    with nullcontext("") if local_rank() else turns as out:
        sys.argv = ["fedecg", "simulate", config, "--out", str(out), "--workers", "1"]
        with mock.patch.object(cli.simulate, "print_run"), suppress(SystemExit):
            cli.main()
        if out and not (out / "result.json").exists():
            sys.exit(1)


def run_torchrun(config: str) -> None:
    """torchrun would listen on every address, but shares a store that its process has already."""
    from torch.distributed import TCPStore, run

    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    options = {"is_master": True, "multi_tenant": True, "wait_for_workers": False}
    store = TCPStore(host, port, master_listen_fd=listener.detach(), **options)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    place = ["--master-addr", host, "--master-port", str(store.port)]
    run.main([*place, "--nproc-per-node", "2", __file__, "rank", config])


def project(side: Side, clients: int, gbit: float) -> None:
    """Rank 0's one core runs the server and a share of the clients, and all bytes pass it."""
    lines = side.reports[:-1]
    server_s = np.median(np.diff([line["server_cpu_s"] for line in lines])) / clients
    others_s = np.median(np.diff(side.cpu_so_far[:-1])) / clients - server_s
    traffic = np.median([line["bytes"] for line in lines[1:]]) / clients
    few, many = (plan_graph(size, Policy()).neighbours for size in (clients, COHORT))
    print(
        f"A client with {few} neighbours costs {1e3 * server_s:.1f} ms of CPU on the server, "
        f"{1e3 * others_s:.1f} ms elsewhere, and {traffic / 1e6:.2f} MB a round."
    )
    print(
        f"Projected: {CLIENTS:,} clients, {COHORT:,} a round ({many} neighbours), {gbit:g} Gbit/s"
    )
    for ranks in RANKS:
        each_s = max(server_s + others_s / ranks, 8 * traffic / (gbit * 1e9))
        low, high = sorted(CLIENTS * each_s / 60 * growth for growth in (1, many / few))
        print(f"{ranks:8,} one-core ranks {low:8.0f} to {high:.0f} minutes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=40)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--local-steps", type=int, default=10)
    parser.add_argument("--data", default="synthetic")
    parser.add_argument("--gbit", type=float, default=10, help="rank 0's network, in Gbit/s")
    table = vars(parser.parse_args())
    if table["rounds"] < 2:
        parser.error("--rounds must be 2 or more, since the first includes starting up")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("it needs two cores")
    table |= {"models": ["ann-v1"], "partition": "iid", "balance": "none", "fold": "none"}
    gbit = table.pop("gbit")

    with TemporaryDirectory() as folder:
        config = Path(folder) / "run.toml"
        config.write_text(tomli_w.dumps(table))
        one, two = (Side([__file__, role, str(config)]) for role in ("rank", "torchrun"))
        apart = Side(one.arguments, processes=2)
        race([one, two, apart], table["rounds"] + 1)

    alone_s, spread_s = one.seconds[1:-1], two.seconds[1:-1]
    ratios = np.divide(alone_s, spread_s)
    print(
        f"{table['clients']} clients, {table['local_steps']} steps each, {len(ratios)} timed rounds"
    )
    print(f"One process: {sum(alone_s):.1f} s. Two ranks: {sum(spread_s):.1f} s.")
    print(
        f"Speed: {sum(alone_s) / sum(spread_s):.2f}×; "
        f"rounds from {ratios.min():.2f}× to {ratios.max():.2f}×"
    )
    print(f"Two unrelated runs: {2 * sum(alone_s) / sum(apart.seconds[1:-1]):.2f}×")
    losses = ([line["loss"] for line in side.reports[:-1]] for side in (one, two))
    print(f"The same loss in every round: {next(losses) == next(losses)}")
    project(two, table["clients"], gbit)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["rank", config]:
            run_rank(config)
        case ["torchrun", config]:
            run_torchrun(config)
        case _:
            main()
