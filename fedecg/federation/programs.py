"""Flower's own programs, run as children that cannot outlive their parent."""

import logging
import os
import secrets
import socket
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path
from subprocess import Popen

import httpx
from flwr.proto.runtime_pb2 import AcquireTaskRequest
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.retry import RetryInvoker, constant
from flwr.supercore.runtime import RuntimeHttpClient

from fedecg.processes import child, follow_parent
from fedecg.storage import write_atomically

LOOPBACK = "127.0.0.1"


class Program:
    """A SuperLink in process isolation, which runs no app itself.

    Its tasks go to whoever holds `secret`, and that is its parent alone.
    """

    def __init__(self, process: Popen, port: int, secret: bytes, authority: bytes | None) -> None:
        self.process, self.authority = process, authority
        self.address = f"{LOOPBACK}:{port}"
        acquire = {"/flwr.proto.Runtime/AcquireTask"}
        proof = SuperExecAuthHttpInterceptor(master_secret=secret, protected_methods=acquire)
        self.tasks = self._connect(proof)

    def acquire(self, task_type: str) -> RuntimeHttpClient | None:
        """Claim the oldest task of a type, and return a client that acts for it."""
        found = self.tasks.AcquireTask(AcquireTaskRequest(supported_task_types=[task_type]))
        return self._connect(RuntimeTokenHttpInterceptor(found.token)) if found.token else None

    def _connect(
        self, proof: SuperExecAuthHttpInterceptor | RuntimeTokenHttpInterceptor
    ) -> RuntimeHttpClient:
        return RuntimeHttpClient.from_server_address(
            self.address, not self.authority, self.authority, [proof], retry_invoker=few_tries()
        )


def few_tries() -> RetryInvoker:
    """Outlast a closed idle connection, but not a dead program, as Flower's own policy would."""
    return RetryInvoker(lambda: constant(0.1), httpx.TransportError, max_tries=3, max_time=None)


@contextmanager
def run_program(
    name: str, arguments: list[str], folder: Path, authority: bytes | None = None
) -> Iterator[Program]:
    """Run `name` on a free loopback port until the block ends. It keeps its files in `folder`."""
    _bypass_proxies()
    secret, secret_file = secrets.token_bytes(32), folder / "tasks.key"
    write_atomically(secret_file, secret, mode=0o600)
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [*arguments, "--host", LOOPBACK, "--port", str(port), "--isolation", "process"]
    arguments += ["--superexec-auth-secret-file", str(secret_file)]
    with child(__name__, name, str(folder), *arguments) as process:
        program = Program(process, port, secret, authority)
        with program.tasks:
            yield program


def _bypass_proxies() -> None:
    """HTTPS_PROXY is for other hosts, and must not be sent loopback traffic."""
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if LOOPBACK not in exempt.split(","):
        os.environ["no_proxy"] = f"{exempt},{LOOPBACK}".lstrip(",")


def _main(name: str, folder: str, *arguments: str) -> None:
    follow_parent()
    log = os.open(Path(folder, f"{name}.log"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.environ["FLWR_HOME"] = str(Path(folder, "flower"))
    for handler in logging.getLogger("flwr").handlers:
        handler.setLevel(os.environ.get("FLWR_LOG_LEVEL", "WARNING").upper())
    sys.argv = [name, *arguments]
    try:
        distribution("flwr").entry_points[name].load()()
    except BaseException:
        traceback.print_exc()
    os._exit(1)  # a program that gives up would otherwise hang on its HTTP thread


if __name__ == "__main__":
    _main(*sys.argv[1:])
