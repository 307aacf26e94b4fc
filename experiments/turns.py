"""Sides of a benchmark, each in its own processes, which take turns a round at a time.

A machine's speed drifts by more than the differences that we look for. Rounds that run next to each
other share that drift, and the median of their ratios ignores a passing disturbance. Linux only.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from fedecg.progress import Progress
from fedecg.simulation import launch

Report = dict[str, Any]


def family(process: int) -> list[int]:
    """Return a process and its descendants."""
    children = Path(f"/proc/{process}/task/{process}/children").read_text()
    return [process, *(each for child in children.split() for each in family(int(child)))]


def cpu_s(process: int) -> float:
    """Return the CPU time that a running process has used."""
    user, system = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@dataclass
class Side:
    """A script's arguments, run in `processes` copies. Each finds its number in `RANK`."""

    arguments: list[str]
    processes: int = 1
    threads: int = 1
    python: str = sys.executable
    seconds: list[float] = field(default_factory=list)
    cpu_so_far: list[float] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    _running: list[subprocess.Popen] = field(default_factory=list)

    def take_turn(self, stack: ExitStack) -> None:
        """Time one turn. The first includes starting up."""
        started = time.perf_counter()
        for process in self._running:
            print(file=process.stdin, flush=True)
        while len(self._running) < self.processes:
            self._running.append(stack.enter_context(self._start(len(self._running))))
        lines = [process.stdout.readline() for process in self._running]
        if not all(lines):
            sys.exit(f"{' '.join(self.arguments)} stopped early.")
        self.seconds.append(time.perf_counter() - started)
        self.reports.append(json.loads(lines[0]))
        self.cpu_so_far.append(sum(cpu_s(p) for each in self._running for p in family(each.pid)))

    @contextmanager
    def _start(self, rank: int) -> Iterator[subprocess.Popen]:
        threads = {f"{name}_NUM_THREADS": str(self.threads) for name in ("OMP", "MKL", "OPENBLAS")}
        place = {"RANK": str(rank), "WORLD_SIZE": str(self.processes)}
        path = {"PYTHONPATH": os.pathsep.join(sys.path)}  # another environment gets our torch too
        with subprocess.Popen(
            [self.python, *self.arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | threads | place | path,
            text=True,
        ) as process:
            try:
                yield process
            except BaseException:
                process.terminate()  # which torchrun passes on to its ranks
                raise


def race(sides: list[Side], turns: int) -> None:
    """Give every side `turns` turns, reversing their order each time."""
    with ExitStack() as stack:
        for turn in range(turns):
            for side in sides[:: -1 if turn % 2 else 1]:
                side.take_turn(stack)


def end_turn(report: Mapping[str, Any] | None = None) -> None:
    """In a side: report, and sleep until the next turn. If none comes, the process ends."""
    print(json.dumps(report or {}), flush=True)
    if not sys.stdin.readline():
        sys.exit()


def own_share(items: list) -> list:
    """In a side: return the items that fall to this process."""
    return items[int(os.environ["RANK"]) :: int(os.environ["WORLD_SIZE"])]


@contextmanager
def in_turns(observe: Callable[[], Report] = dict) -> Iterator[Path]:
    """In a side: yield a folder for a run with a turn a round, and one more to write its results.

    Each turn reports its line of `rounds.jsonl`, and what `observe` returns.
    """

    def finish_round(_: Progress, line: Mapping[str, Any], *run: object) -> None:
        end_turn({**line, **observe()})

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Progress, "finish_round", finish_round),
    ):
        yield Path(folder) / "run"
    end_turn(observe())


def simulate_in_turns(settings: Mapping[str, Any], observe: Callable[[], Report] = dict) -> None:
    """In a side: run `fedecg.simulate` `in_turns`."""
    with in_turns(observe) as out:
        launch.simulate(out=out, **settings)
