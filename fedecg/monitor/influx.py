"""Writing to InfluxDB, so that an outage neither loses a point nor doubles one.

A point goes to a spool on disk, and leaves it only when the database has acknowledged it. It may
be sent twice, but its time is fixed when it is made, so the second copy overwrites the first.

The spool is under `~/.local/state/fedecg/influx`. Wrong credentials or an unknown database end the
command at its start, with status 2. Later trouble only grows the spool: `Retry-After` is obeyed,
and a request that is too large is divided. If the database is still down 30 s after the input ends,
the status is 1, and the next monitor with the same address sends the rest. A point that can never
be stored is dropped alone, with a warning and status 1.
"""

import threading
import time
from collections.abc import Callable, Iterable
from hashlib import sha256
from types import TracebackType
from typing import Self

import platformdirs

from fedecg.errors import InputError
from fedecg.monitor.connection import CREDENTIALS, Connection
from fedecg.monitor.replies import Outcome, Reply
from fedecg.monitor.spool import Spool

_BATCH_LINES = 5000
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.1, 2.0
_PATIENCE_S = 30.0  # at the end, for a database that takes nothing


def is_local(host: str) -> bool:
    return host in ("localhost", "127.0.0.1", "::1")


class Influx:
    """A database that lines are sent to in the background, while the `with` block lasts.

    Afterwards `complete` says whether it took them all.
    """

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        self.complete = True
        self._connection, self._say = Connection(address), say
        url = self._connection.url
        if url.scheme == "http" and not is_local(url.host):
            say("InfluxDB: over http, the network can read the ECG and the credentials. Use https.")
        self._batch_lines = _BATCH_LINES
        self._trouble = ""
        self._ending, self._abandoned = threading.Event(), threading.Event()
        self._progress_at = 0.0
        self._sender = threading.Thread(target=self._send_all, daemon=True)

    def __enter__(self) -> Self:
        probe = self._connection.write([])
        if probe.outcome is Outcome.UNAUTHORIZED:
            raise InputError(f"InfluxDB refused the credentials. {CREDENTIALS}")
        if probe.outcome not in (Outcome.STORED, Outcome.UNAVAILABLE):
            raise InputError(
                f"InfluxDB: {probe.cause}. Check --influx, and that the database or bucket exists."
            )
        if probe.outcome is Outcome.UNAVAILABLE:
            self._note(probe.cause)
        name = sha256(str(self._connection.url).encode()).hexdigest()[:16]
        self._spool = Spool(platformdirs.user_state_path("fedecg") / "influx" / f"{name}.sqlite")
        self._sender.start()
        return self

    def write(self, lines: Iterable[str]) -> None:
        """Queue points in the line protocol. Each must carry its time."""
        self._spool.add(lines)

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        self._progress_at = time.monotonic()
        self._ending.set()
        if self._trouble:
            self._say(f"InfluxDB: waiting up to {_PATIENCE_S:g} s for it.")
        try:
            while self._sender.is_alive() and time.monotonic() < self._progress_at + _PATIENCE_S:
                self._sender.join(_SHORTEST_WAIT_S)
        finally:
            self._abandoned.set()
            if self._sender.is_alive() and (left := self._spool.count()):
                self.complete = False
                self._say(
                    f"InfluxDB: {left:,} points wait in {self._spool.path}. "
                    "The next monitor with the same --influx sends them."
                )
        self._sender.join()
        self._spool.close()
        self._connection.close()

    def _note(self, trouble: str) -> None:
        if trouble and not self._trouble:
            self._say(f"InfluxDB: {trouble}. Points wait on disk until it takes them.")
        elif self._trouble and not trouble:
            self._say("InfluxDB: writing again.")
        self._trouble = trouble

    def _send_all(self) -> None:
        wait_s = _SHORTEST_WAIT_S
        while not self._abandoned.is_set():
            ending = self._ending.is_set()  # read first, so that no line can come after the batch
            try:
                batch = self._spool.oldest(self._batch_lines)
                if not batch and ending:
                    return
                obstacle = self._send(list(batch.items())) if batch else None
            except InputError as error:
                obstacle = Reply(Outcome.UNAVAILABLE, str(error).rstrip("."))
            if obstacle:
                self._note(obstacle.cause)
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
                self._abandoned.wait(max(wait_s, obstacle.retry_s))
            else:
                wait_s = _SHORTEST_WAIT_S
                if len(batch) < self._batch_lines:
                    self._abandoned.wait(wait_s)

    def _send(self, batch: list[tuple[int, str]]) -> Reply | None:
        """Take numbered lines off the spool, in order. Return the reply that stops it, if any.

        A batch that is refused whole is halved until the points at fault stand alone.
        """
        reply = self._connection.write([line for _, line in batch])
        if reply.outcome in (Outcome.BAD_POINT, Outcome.TOO_LARGE) and len(batch) > 1:
            half = (len(batch) + 1) // 2
            if reply.outcome is Outcome.TOO_LARGE:
                self._batch_lines = min(self._batch_lines, half)
            return self._send(batch[:half]) or self._send(batch[half:])
        if reply.outcome is Outcome.BAD_POINT:
            # The point is at fault only if the same request without it is let in.
            if (probe := self._connection.write([])).outcome is not Outcome.STORED:
                return probe
        elif reply.outcome not in (Outcome.STORED, Outcome.PARTLY_STORED):
            return reply
        if reply.outcome is not Outcome.STORED and self.complete:
            self.complete = False
            self._say(f"InfluxDB refuses some points, which are dropped: {reply.cause}")
        self._note("")
        self._spool.remove_through(batch[-1][0])
        self._progress_at = time.monotonic()
        return None
