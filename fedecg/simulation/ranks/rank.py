"""What all ranks have in common. However a job ends, all of them end, and one says why."""

import os
import queue
import sys
import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NoReturn

from fedecg.errors import InputError
from fedecg.federation.ranks.link import Ended
from fedecg.federation.ranks.meeting import meet
from fedecg.progress import Progress, printable

REFUSED = 2
FAREWELL_S = 15
_GRACE_S = 3  # for the main thread to meet a fault by itself, and tidy up

RunOne = Callable[[str, int, Progress], None]  # given a run's name in a sweep, and the workers


class Rank(ABC):
    """Making one waits for the others."""

    def __init__(self) -> None:
        self._alarms: queue.SimpleQueue[Exception] = queue.SimpleQueue()
        self._ending = threading.Lock()  # taken once, by whichever thread ends the process
        self.links = meet(self._alarms)

    def run(self, command: Callable[[], int | None]) -> int:
        """Do a command, which may return an exit status, and return that of the job."""
        threading.Thread(target=self._watch, daemon=True).start()
        reason: BaseException
        try:
            reason = Ended(status=command() or 0)
        except (Exception, KeyboardInterrupt) as error:
            reason = error
        self._ending.acquire()
        status = self._end(reason)
        if not all(link.await_bye(0) for link in self.links):
            _leave(status)  # a thread that waits in gloo would abort the interpreter's exit
        return status

    def _watch(self) -> None:
        """A busy rank hears nothing, so end it from here. Its files are safe from any crash."""
        reason = self._alarms.get()
        time.sleep(_GRACE_S)
        if self._ending.acquire(blocking=False):
            _leave(self._end(reason))

    @abstractmethod
    def take_part(self, command: str, workers: int | None, run_one: RunOne | None = None) -> int:
        """On rank 0, return its workers, to do the command with. Others serve it to the end."""

    @abstractmethod
    def _end(self, reason: BaseException) -> int:
        """Agree with the others on the exit status, and take leave of them."""


def describe(reason: BaseException) -> str:
    """Return a message for a person: with a traceback only where nobody foresaw the fault."""
    if isinstance(reason, InputError | Ended):
        return str(reason)
    return "".join(traceback.format_exception(reason)).rstrip()


def complain(reason: BaseException) -> None:
    """Print why the job ends, unless that is known."""
    if text := describe(reason):
        print(f"fedecg: {printable(text)}", file=sys.stderr, flush=True)


def _leave(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
