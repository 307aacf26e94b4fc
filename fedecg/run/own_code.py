"""A record of the user's pieces in a run, so that resuming notices when one has changed."""

import json
from pathlib import Path

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.pieces import blame
from fedecg.pieces.digest import digest
from fedecg.progress import Progress
from fedecg.storage import write_atomically

FORMAT = 1
_NOUNS = {"models": "model", "metrics": "metric", "callbacks": "callback"}


def _digests(settings: Settings) -> dict[str, str]:
    found = {}
    for label, piece in settings.own_pieces().items():
        key = label.partition(" = ")[0]
        with blame(_NOUNS.get(key, key), piece):
            found[label] = digest(piece.target)
    return found


def record_code(path: Path, settings: Settings) -> None:
    """Write the hash of each piece, if the run has any."""
    if digests := _digests(settings):
        write_atomically(path, json.dumps({"format": FORMAT, "digests": digests}))


def compare_code(path: Path, settings: Settings, progress: Progress | None) -> None:
    """Refuse a changed piece that decides the model, and warn of one that only watches."""
    try:
        before = dict(json.loads(path.read_bytes())["digests"])
    except (OSError, ValueError, KeyError, TypeError):
        return  # the run had no pieces, or began before they were recorded
    now = _digests(settings)
    for label in (label for label in before if before[label] != now.get(label)):
        what = "has changed since this run began" if label in now else "is missing this time"
        if not label.startswith(("metrics", "callbacks")):
            raise InputError(
                f"{path.parent}: {label} {what}. Restore it, or start again with another --out."
            )
        if progress:
            progress.warn(f"{label} {what}.")
