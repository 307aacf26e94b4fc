"""Forks a process for each stand-in. It has one thread and computes nothing, so that is safe."""

import atexit
import fcntl
import gc
import marshal
import os
import runpy
import select
import signal
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import import_module, invalidate_caches
from pathlib import Path

LIBRARIES = """
torch torch._dynamo torchvision scipy.signal scipy.io sklearn.metrics sklearn.linear_model wfdb
matplotlib.figure matplotlib.style matplotlib.backends.backend_svg pywt jinja2 dp_accounting
cryptography.x509 nacl.public filelock platformdirs safetensors.numpy sqlite3 httpcore uvicorn
flwr.supernode.cli flwr.superlink.cli flwr.supercore.cli
"""
# The libraries read these as they are imported.
SETTINGS = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
}


def load():
    os.environ.update(SETTINGS)
    gc.disable()
    for name in LIBRARIES.split():
        with suppress(ImportError):  # the process that needs it will say so
            import_module(name)
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


class Fork:
    """A running process, with the connection to its stand-in and a note of whose it is."""

    def __init__(self, pid, stand_in, note):
        self.pid, self.stand_in, self.note = pid, stand_in, note
        note.unlink(missing_ok=True)
        note.symlink_to(str(pid))

    def relay(self):
        try:
            os.kill(self.pid, self.stand_in.recv(1)[0])
        except (IndexError, OSError):  # the stand-in was killed
            os.kill(self.pid, signal.SIGKILL)
            self.stand_in.close()

    def end(self, status):
        self.note.unlink(missing_ok=True)
        with self.stand_in, suppress(OSError):
            self.stand_in.send(b"%d" % os.waitstatus_to_exitcode(status))


def serve(listener, folder):
    """Return in each fork, with its request and its files."""
    forks, (woken, wake) = {}, socket.socketpair()
    wake.setblocking(False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.set_wakeup_fd(wake.fileno())
    while True:
        heard = {fork.stand_in: fork for fork in forks.values() if fork.stand_in.fileno() >= 0}
        ready = select.select([0, listener, woken, *heard], [], [])[0]
        if 0 in ready:
            for pid in forks:
                os.kill(pid, signal.SIGKILL)
            os._exit(0)
        for stand_in in heard.keys() & ready:
            heard[stand_in].relay()
        if woken in ready:
            woken.recv(4096)
            while forks and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                forks.pop(ended[0]).end(ended[1])
        if listener in ready:
            stand_in = listener.accept()[0]
            message, files, _, _ = socket.recv_fds(stand_in, 1 << 20, 64)
            if not message:
                continue
            if "torch" not in sys.modules:
                load()
            own_pid, *request = marshal.loads(message)
            if not (pid := os.fork()):
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                for connection in (listener, woken, wake, stand_in, *heard):
                    connection.close()
                return *request, files
            forks[pid] = Fork(pid, stand_in, folder / f"{own_pid}.pid")
            for number in files:
                os.close(number)


def settle(folder, environment, numbers, files):
    """Take on the stand-in's surroundings, and forget what a new process would draw afresh."""
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(SETTINGS | environment)
    aside = [fcntl.fcntl(file, fcntl.F_DUPFD, max(*numbers, *files) + 1) for file in files]
    for file in files:
        os.close(file)
    for file, number in zip(aside, numbers, strict=True):
        os.dup2(file, number)
        os.close(file)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = open(1, "w", 1 if os.environ.get("PYTHONUNBUFFERED") else -1, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    sys.dont_write_bytecode = bool(os.environ.get("PYTHONDONTWRITEBYTECODE"))
    paths = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    sys.path[:0] = [str(Path(path).absolute()) for path in paths]
    invalidate_caches()
    tempfile.tempdir = None
    sys.modules["numpy"].random.seed()
    sys.modules["torch"].seed()


def run(line):
    if line[0] == "-P":
        line = line[1:]
    else:
        sys.path.insert(0, str(Path.cwd() if line[0] == "-m" else Path(line[0]).resolve().parent))
    if line[0] == "-m":
        sys.argv = list(line[1:])
        runpy.run_module(line[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = list(line)
        runpy.run_path(line[0], run_name="__main__")


def main(listener, program):
    line, *surroundings = serve(socket.socket(fileno=int(listener)), Path(program).parent)
    settle(*surroundings)
    sys.executable = program  # so its own children start warm too
    try:
        run(line)
        status = 0
    except SystemExit as end:
        status = end.code or 0
        if not isinstance(status, int):
            raise
    # Python's own last steps, less the one that takes every module apart and so copies them all.
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


main(*sys.argv[1:])
