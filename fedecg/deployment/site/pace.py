"""Hiding how long private work takes, which would tell of the number of patients.

A reply is held back until a time that the data does not decide. Work that overruns it doubles that
time for the rest of the run (Askarov, Zhang and Myers, CCS 2010), so only a factor of two shows.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import Field

from fedecg.deployment.records import Record
from fedecg.progress import Progress

Work = Literal["preparing", "training"]


class _Overruns(Record):
    seconds: dict[Work, float] = Field(default_factory=dict)


def rung_for(elapsed_s: float, seconds: float) -> float:
    """Return the first of `seconds`, twice that and so on that is not yet past."""
    while seconds < elapsed_s:
        seconds *= 2
    return seconds


class Pace:
    """`path` keeps the overruns, so that a restart does not measure the site afresh."""

    def __init__(self, path: Path, reply_s: float, progress: Progress) -> None:
        self._path, self._reply_s, self._progress = path, reply_s, progress

    @contextmanager
    def hiding(self, work: Work) -> Iterator[None]:
        """Make the block last its set time, whether it ends well or in an error."""
        began = time.monotonic()
        try:
            yield
        except Exception:
            self._wait(work, began)
            raise
        self._wait(work, began)

    def _wait(self, work: Work, began: float) -> None:
        overruns = _Overruns.load(self._path) if self._path.exists() else _Overruns()
        allowed = max(self._reply_s, overruns.seconds.get(work, 0))
        seconds = rung_for(elapsed := time.monotonic() - began, allowed)
        if seconds > allowed:
            overruns.seconds[work] = seconds
            overruns.save(self._path)
            self._progress.warn(
                f"{work.capitalize()} took {elapsed:.0f} s, so the site now waits {seconds:g} s "
                f"and not {allowed:g}, which the coordinator can see. To show nothing, start with "
                "a --reply-time that the site never needs."
            )
        time.sleep(max(0, began + seconds - time.monotonic()))
