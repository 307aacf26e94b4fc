"""Real torchrun jobs at a test's price.

A job of two ranks is five processes, and each takes seconds to import torch. So torchrun is forked
from a process that has done the imports, and forks its ranks, which fork their workers. A `cold`
job starts ranks and workers as a user's does; FEDECG_TEST_COLD=1 makes every job so.
"""

import ctypes
import multiprocessing
import os
import signal
import socket
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

PATIENCE_S = 600
_COLD = bool(os.environ.get("FEDECG_TEST_COLD"))
_ROOT = Path(__file__).parents[2]
_WARM = (
    *("__main__", "pytest", "fedecg.cli", "fedecg.simulation.nested", "torch._dynamo"),
    *("fedecg.simulation.comparing", "fedecg.data.synthetic.examples", "torch.distributed.run"),
    *("fedecg.simulation.ranks.leader", "fedecg.simulation.ranks.follower"),
)


class Job:
    """`fedecg WORDS` in `folder`: under torchrun if it has `flags`, and else by itself."""

    def __init__(self, folder, words, flags=(), *, cold=False, namespace=None, **environment):
        folder.mkdir(exist_ok=True)
        self._log = folder.with_name(f"{folder.name}-{namespace or 'log'}.txt")
        path = os.pathsep.join([str(_ROOT), os.environ.get("PYTHONPATH", "")])
        environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": path, **environment}
        words, flags = list(map(str, words)), list(map(str, flags))
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(list(_WARM))
        self._process = context.Process(
            target=_start,
            args=(folder, self._log, environment, namespace, words, flags, cold or _COLD),
        )
        self._process.start()

    def finish(self, *, succeeds=True):
        """Return all that it printed."""
        self._process.join(PATIENCE_S)
        status = self._process.exitcode
        self.stop()
        said = self._log.read_text()
        assert status == (0 if succeeds else 1), said
        return said

    def stop(self):
        self._process.terminate()  # which torchrun passes on to its ranks
        self._process.join()


def _start(folder, log, environment, namespace, words, flags, cold):
    import torch.distributed.run

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment, TMPDIR=str(folder.parent))
    sys.modules["tempfile"].tempdir = None
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if not flags:
        return _command(words)
    if namespace:
        with Path("/run/netns", namespace).open() as file:
            assert not ctypes.CDLL(None).setns(file.fileno(), 0)
    else:
        store = _store_on_loopback()
        flags += ["--master-addr", "127.0.0.1", "--master-port", str(store.port)]
    entry = ["-m", "fedecg"] if cold else ["--start-method", "fork", "--run-path", __file__]
    return torch.distributed.run.main([*flags, *entry, *words])


def _store_on_loopback():
    """torchrun would listen on every address, but shares a store that its process has already."""
    from torch.distributed import TCPStore

    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    options = {"is_master": True, "multi_tenant": True, "wait_for_workers": False}
    return TCPStore(host, port, master_listen_fd=listener.detach(), **options)


def _command(words):
    from fedecg.cli import main
    from fedecg.federation import workers
    from fedecg.simulation import nested, single
    from fedecg.simulation.ranks import rank

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if not _COLD:
        workers.child, rank._GRACE_S = _forked_worker, 1
        single.page_of = nested.page_of = lambda *_: lambda *_, **__: ""
    sys.argv = ["fedecg", *words]
    try:
        main()
    except SystemExit as end:
        if end.code:  # torchrun wants a forked rank to return
            raise


@contextmanager
def _forked_worker(module, *arguments, keep):
    theirs, ours = os.pipe()
    if not (pid := os.fork()):
        try:
            os.dup2(theirs, 0)
            os.closerange(3, keep[0])
            os.closerange(keep[0] + 1, 4096)
            sys.modules[module]._work(*arguments)
        finally:
            os._exit(1)
    os.close(theirs)
    try:
        yield SimpleNamespace(wait=lambda _: None, returncode=None)
    finally:
        os.close(ours)
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


if __name__ == "__main__":
    _command(sys.argv[1:])
