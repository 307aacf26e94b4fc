"""Every rank but 0: it does as it is told, and leaves the printing to rank 0."""

import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

from fedecg.errors import InputError
from fedecg.federation.ranks.link import Ended, Kind
from fedecg.processes import local_rank, worker_count
from fedecg.progress import show_progress
from fedecg.simulation.ranks.notes import read_notes, write_notes
from fedecg.simulation.ranks.rank import (
    FAREWELL_S,
    REFUSED,
    Rank,
    RunOne,
    complain,
    describe,
)

_LAG_S = 10  # a network file system may show another machine's file late


class Follower(Rank):
    """Its one link is to rank 0."""

    def take_part(self, command: str, workers: int | None, run_one: RunOne | None = None) -> int:
        """Serve rank 0 until it ends the job, which raises `Ended`."""
        (link,), workers = self.links, worker_count(workers)
        hello = {"command": command, "version": version("fedecg"), "workers": workers}
        link.tell(Kind.HELLO, **hello, notes=read_notes())
        while True:
            frame = link.receive(Kind.NOTE, Kind.CHECK, Kind.RUN if run_one else Kind.START)
            if frame.kind is Kind.NOTE:
                write_notes(**frame.values)
                continue
            with show_progress(quiet=True) as progress:
                if frame.kind is Kind.CHECK:
                    _require_shared(**frame.values)
                elif run_one:
                    run_one(frame.values["name"], workers, progress)
                else:
                    from fedecg.federation.ranks.grid import relay  # Flower takes seconds

                    relay(link, **frame.values)
            link.tell(Kind.DONE, warnings=sorted(progress.warned))

    def _end(self, reason: BaseException) -> int:
        (link,) = self.links
        if not link.ending:
            text = f"on {socket.gethostname()}: {describe(reason) or 'It was stopped.'}"
            with suppress(Ended):
                link.tell(Kind.FAULT, text=text, input=isinstance(reason, InputError))
        verdict = link.await_ending()
        status = verdict.status if isinstance(verdict, Ended) else 1
        if status == REFUSED:
            write_notes(refused=True)
        if verdict and not local_rank():  # once a machine: that rank 0 is lost
            complain(verdict)
        link.say_bye()
        link.await_bye(2 * FAREWELL_S)  # rank 0 leaves once every machine has its notes
        return status


def _require_shared(sign: str, hashes: Mapping[str, str]) -> None:
    for place, known in hashes.items():
        if not os.path.isfile(place) or sha256(Path(place).read_bytes()).hexdigest() != known:  # noqa: PTH113
            raise InputError(
                f"{place}: is missing, or differs from rank 0's. Give every rank the same file "
                "and working folder."
            )
    ends = time.monotonic() + _LAG_S
    while not os.path.exists(sign):  # noqa: PTH110 (never raises)
        if time.monotonic() > ends:
            raise InputError(
                f"{Path(sign).parent}: is not the folder that rank 0 has at this path. Choose an "
                "--out on a file system that all machines share."
            )
        time.sleep(0.2)
