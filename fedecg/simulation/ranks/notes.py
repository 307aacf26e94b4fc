"""What a job remembers when torchrun restarts it. It imports no torch.

torchrun's count of restarts will not do: it also rises after a refusal, and stays as it is when
another machine failed. So each machine keeps notes beside torchrun's logs of this one job.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TypedDict, Unpack

from fedecg.storage import write_atomically


class Notes(TypedDict, total=False):
    folder: str  # the run's, which is this job's to resume
    begun: bool  # and so any --rewind is done
    refused: bool  # the input is at fault, which no restart will mend


def _file() -> Path | None:
    """torchrun documents the path as JOB/attempt_N/RANK/error.json."""
    attempt = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parent.parent
    return attempt.with_name("fedecg.json") if attempt.name.startswith("attempt_") else None


def read_notes() -> Notes:
    """Return what earlier attempts noted on this machine."""
    with suppress(OSError, ValueError):
        if file := _file():
            return json.loads(file.read_bytes())
    return {}


def write_notes(**notes: Unpack[Notes]) -> None:
    """Replace the notes, if torchrun keeps a folder for the job."""
    with suppress(OSError):
        if file := _file():
            write_atomically(file, json.dumps(notes))
