"""This process's place on its machine, and child processes that cannot outlive it."""

import atexit
import gc
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fedecg.errors import InputError

# One thread a child keeps its arithmetic, and so the model, the same on any number of cores.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def under_torchrun() -> bool:
    """Tell whether torchrun started this process, or its parent. Others set `RANK` too."""
    return "TORCHELASTIC_RUN_ID" in os.environ


def worker_count(asked: int | None) -> int:
    """Return `--workers`, checked. It is one a core by default, which a machine's ranks divide."""
    if asked is not None and asked < 1:
        raise InputError(f"--workers must be 1 or more, not {asked}.")
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if under_torchrun() else 1
    return asked or max(usable_cores() // ranks, 1)


def local_rank() -> int:
    """Return the number of this process's rank among those on its machine."""
    return int(os.environ.get("LOCAL_RANK", 0)) if under_torchrun() else 0


@contextmanager
def child(module: str, *arguments: str, keep: tuple[int, ...] = ()) -> Iterator[subprocess.Popen]:
    """Run `python -m module` until the block ends. It inherits the descriptors in `keep`.

    A fresh interpreter, unlike `multiprocessing`, neither re-runs the user's script nor pickles.
    """
    path = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}  # noqa: PTH100
    with subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=2,  # our stdout is for results
        env=dict(os.environ) | _ENVIRONMENT | path,
        pass_fds=keep,
        process_group=0,  # Ctrl-C is the parent's to handle
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def collect_less() -> None:
    """In a process of our own: spare the collector its walks over the libraries' objects.

    There are half a million, which it would visit several times as they load, and twice at exit.
    Young garbage goes as promptly as ever.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 200)
    atexit.register(gc.freeze)


@contextmanager
def lasting() -> Iterator[None]:
    """In a process of our own: never look for garbage among what the block imports."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def follow_parent() -> None:
    """In a child: exit when the parent's end of standard input closes, as it does on kill -9."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    collect_less()
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # a background group may still print
    threading.Thread(target=watch, daemon=True).start()
