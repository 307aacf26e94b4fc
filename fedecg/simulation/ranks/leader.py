"""Rank 0: it runs the command as one process would, and gives the others their share."""

import queue
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from fedecg.errors import InputError
from fedecg.federation.ranks.link import Ended, Kind, Link
from fedecg.processes import worker_count
from fedecg.progress import Progress
from fedecg.simulation.ranks.notes import Notes, read_notes, write_notes
from fedecg.simulation.ranks.rank import FAREWELL_S, REFUSED, Rank, RunOne, complain
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.config import Settings
    from fedecg.federation.workers import WorkerGrid


class Leader(Rank):
    """`workers` has the number of each rank's, and `notes` what earlier attempts left."""

    def take_part(self, command: str, workers: int | None, run_one: RunOne | None = None) -> int:
        """Hear from every rank before anything is written."""
        self.workers, self.notes = [worker_count(workers)], read_notes()
        ours = f"{command} of fedecg {version('fedecg')}"
        for link in self.links:
            hello = link.receive(Kind.HELLO).values
            if (theirs := f"{hello['command']} of fedecg {hello['version']}") != ours:
                raise InputError(
                    f"Rank {link.peer} runs {theirs}, and rank 0 runs {ours}. Use the same command "
                    "and version on every machine."
                )
            self.workers.append(hello["workers"])
            self.notes.update(hello["notes"])  # rank 0 may be on a machine that is new to the job
        return self.workers[0]

    def note(self, notes: Notes) -> None:
        """Have every machine keep these for a restart."""
        self.notes.update(notes)
        write_notes(**self.notes)
        for link in self.links:
            link.tell(Kind.NOTE, **self.notes)

    def require_shared(self, folder: Path, runs: "Sequence[Settings]") -> None:
        """Refuse to go on unless every rank sees `folder`, and the same code of the user's."""
        places = {name.rpartition(":")[0] for run in runs for name in run.own_pieces().values()}
        files = [Path(place) for place in places if place.endswith(".py")]
        hashes = {str(f): sha256(f.read_bytes()).hexdigest() for f in files if f.is_file()}
        sign = folder.absolute() / f".ranks.{secrets.token_hex(4)}.partial"
        write_atomically(sign, b"")
        try:
            for link in self.links:
                link.tell(Kind.CHECK, sign=str(sign), hashes=hashes)
            for link in self.links:
                link.receive(Kind.DONE)
        finally:
            sign.unlink(missing_ok=True)

    def start_workers(self, clients: int, *preload: str) -> "AbstractContextManager[WorkerGrid]":
        """Return a block with a grid over the workers of all ranks, or one for each client."""
        from fedecg.federation.ranks.grid import seat, start_on_ranks  # Flower takes seconds

        return start_on_ranks(self.links, seat(self.workers, clients), *preload)

    def share_out(
        self,
        names: Sequence[str],
        begin: Callable[[str, int], None],
        run: Callable[[str], None],
        progress: Progress,
    ) -> None:
        """Give each run of a sweep to the next free rank. `begin` is told which that is."""
        waiting, taking = iter(names), threading.Lock()
        outcomes: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

        def take(rank: int) -> str | None:
            with taking:
                if name := next(waiting, None):
                    begin(name, rank)
                return name

        def keep_busy(link: Link) -> None:
            try:
                while name := take(link.peer):
                    link.tell(Kind.RUN, name=name)
                    for warning in link.receive(Kind.DONE).values["warnings"]:
                        progress.warn(warning)
                    progress.say(f"Rank {link.peer} has finished {name}")
                outcomes.put(None)
            except Exception as error:
                outcomes.put(error)

        own = take(0)
        for link in self.links:
            threading.Thread(target=keep_busy, args=[link], daemon=True).start()
        while own:
            run(own)
            own = take(0)
        for _ in self.links:
            if error := outcomes.get():
                raise error

    def _end(self, reason: BaseException) -> int:
        # First of all, since torchrun stops the other ranks as soon as one has failed.
        complain(reason)
        status = reason.status if isinstance(reason, Ended) else 1
        if isinstance(reason, InputError):
            status = REFUSED
            write_notes(refused=True)
        for link in self.links:
            with suppress(Ended):
                link.tell(Kind.END, status=status)
        ends = time.monotonic() + FAREWELL_S
        for link in self.links:
            link.await_bye(max(ends - time.monotonic(), 0))
        for link in self.links:
            link.say_bye()
        return status
