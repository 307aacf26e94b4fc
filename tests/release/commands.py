"""Running today's fedecg, or the released one, as a user's shell would."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from tests import warm

HERE = Path(__file__).parent
TODAY = HERE.parents[1]
PATIENCE_S = 600


class Command:
    """`fedecg`, or a script beside this file, started in `folder` with the package in `tree`."""

    def __init__(self, folder, *line, tree=TODAY):
        logs = folder / "logs"
        logs.mkdir(exist_ok=True)
        number = len(list(logs.glob("*.out")))
        self._streams = [logs / f"{number}.out", logs / f"{number}.err"]
        program = ["-m", "fedecg"] if line[0] == "fedecg" else [HERE / line[0]]
        environment = {"PYTHONPATH": f"{tree}{os.pathsep}{TODAY}", "PYTHONUNBUFFERED": "1"}
        with self._streams[0].open("w") as out, self._streams[1].open("w") as err:
            self._process = subprocess.Popen(
                [warm.python(), "-P", *program, *map(str, line[1:])],
                cwd=folder,
                env=os.environ | environment | {"COLUMNS": "300"},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        warm.kill(self._process)

    @property
    def stdout(self):
        return self._streams[0].read_text()

    @property
    def stderr(self):
        return self._streams[1].read_text()

    def wait_for(self, condition):
        """Return once `condition` holds, and fail if the command ends first."""
        ends = time.monotonic() + PATIENCE_S
        while (alive := self._process.poll() is None) is not None and not condition():
            assert alive and time.monotonic() < ends, self.stderr
            time.sleep(0.1)

    def ends(self, status=0):
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(PATIENCE_S)
        assert self._process.returncode == status, self.stdout + self.stderr
        return self


def run(folder, *line, status=0, tree=TODAY):
    """Return the command once it has ended with `status`."""
    with Command(folder, *line, tree=tree) as command:
        return command.ends(status)
