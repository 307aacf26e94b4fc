"""A Python that starts at once, with the large libraries already imported and none of fedecg.

Importing them takes a new process some six seconds, and the tests start hundreds. `python()` names
a stand-in, which has a server fork the real process and then relays its signals and its status.
What a fresh interpreter imports, or how long it takes, is for `sys.executable` to show.
Off Linux, outside pytest, or with FEDECG_TEST_COLD=1, `python()` is that too.
"""

import os
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.sharing import shared_folder

_COLD = bool(os.environ.get("FEDECG_TEST_COLD")) or sys.platform != "linux"
_HERE, _SCRIPTS = Path(__file__).parent, Path(sys.executable).parent
_PROGRAMS = """
fedecg flwr flower-superlink flower-supernode flower-superexec flwr-clientapp flwr-serverapp
"""


def python():
    """Return a program that takes `[-P] -m MODULE ...` or `SCRIPT ...`, as Python does."""
    return sys.executable if _COLD or not shared_folder() else str(shared_folder() / "python")


def path():
    """Return a PATH on which this environment's programs are found, fedecg's and Flower's warm."""
    folders = [Path(python()).with_name("bin"), _SCRIPTS, os.environ["PATH"]]
    return os.pathsep.join(map(str, folders[python() == sys.executable :]))


def pid_of(pid):
    """Return the process that does the work of `pid`, which is itself unless it is a stand-in."""
    with suppress(FileNotFoundError):
        return int(Path(python()).with_name(f"{pid}.pid").readlink().name)
    return int(pid)


def kill(process):
    """Return once the real process is gone, which killing its stand-in would take a moment more."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.kill(pid_of(process.pid), signal.SIGKILL)
    process.wait()


def _write_program(file, *line):
    file.parent.mkdir(exist_ok=True)
    file.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, line))} "$@"\n')
    file.chmod(0o700)


@contextmanager
def serving():
    """Run the server, which imports nothing until it is first asked for a process."""
    if _COLD:
        yield
        return
    address, program = str(shared_folder() / "socket"), Path(python())
    stand_in = sys.executable, "-IS", _HERE / "stand_in.py", address
    _write_program(program, *stand_in)
    for name in _PROGRAMS.split():
        _write_program(program.with_name("bin") / name, *stand_in, _SCRIPTS / name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen(128)
        server = subprocess.Popen(
            [sys.executable, "-P", _HERE / "server.py", str(listener.fileno()), program],
            stdin=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": ""},
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
    with server:  # it ends, and ends all that it began, when its standard input closes
        yield
