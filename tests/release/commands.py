"""Running today's fedecg, or the released one, as a user's shell would.

Each command is forked from a process that has imported the large libraries, and none of fedecg.
"""

import multiprocessing
import os
import runpy
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
TODAY = HERE.parents[1]
PATIENCE_S = 600

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["torch", "torch._dynamo", "scipy.signal", "sklearn.metrics", "matplotlib.figure", "wfdb"]
)


def _become(tree, folder, environment, streams, line):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment, PYTHONPATH=str(tree), COLUMNS="300")
    sys.path.insert(0, str(tree))
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    sys.stdout.reconfigure(line_buffering=True)
    sys.argv = line
    if line[0] == "fedecg":
        runpy.run_module("fedecg", run_name="__main__")
    else:
        runpy.run_path(str(HERE / line[0]), run_name="__main__")


class Command:
    """`fedecg`, or a script beside this file, started in `folder` with the package in `tree`."""

    def __init__(self, folder, *line, tree=TODAY):
        logs = folder / "logs"
        logs.mkdir(exist_ok=True)
        number = len(list(logs.glob("*.out")))
        self._streams = [logs / f"{number}.out", logs / f"{number}.err"]
        for stream in self._streams:
            stream.touch()
        arguments = (tree, folder, dict(os.environ), self._streams, list(map(str, line)))
        self._process = _FORKS.Process(target=_become, args=arguments)
        self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()

    @property
    def stdout(self):
        return self._streams[0].read_text()

    @property
    def stderr(self):
        return self._streams[1].read_text()

    def wait_for(self, condition):
        """Return once `condition` holds, and fail if the command ends first."""
        ends = time.monotonic() + PATIENCE_S
        while (alive := self._process.is_alive()) is not None and not condition():
            assert alive and time.monotonic() < ends, self.stderr
            time.sleep(0.1)

    def ends(self, status=0):
        self._process.join(PATIENCE_S)
        assert self._process.exitcode == status, self.stdout + self.stderr
        return self


def run(folder, *line, status=0, tree=TODAY):
    """Return the command once it has ended with `status`."""
    with Command(folder, *line, tree=tree) as command:
        return command.ends(status)
