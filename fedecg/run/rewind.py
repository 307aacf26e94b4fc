"""Earlier checkpoints, and going back to one.

Only weights and the strategy's state go back. Round numbers go on rising, so that the sites'
ledgers hold, and no privacy budget is refunded.

A group that was left out since is taken back. Under FedBN and SCAFFOLD, whose clients keep only
their latest memory, the strategy starts afresh. With no round left, the run ends with the restored
model.

`checkpoints/` keeps the start, the last 20 rounds and up to 20 spread over the run, or fewer beyond
1 GB. A simulation removes it when it ends, and a served run's is safe to delete by then.
"""

import os
import shutil
from pathlib import Path

from fedecg.errors import InputError
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.storage import writing

_ROOM_BYTES = 1 << 30
_FEWEST_KEPT, _MOST_KEPT = 2, 20  # of the latest, and as many again spread over the run


def _file(folder: RunFolder, number: int | str) -> Path:
    return folder.earlier / f"round-{number}.safetensors"


def kept_rounds(folder: RunFolder) -> list[int]:
    """Return the rounds that a run can go back to. Round 0 is its start."""
    numbers = (path.stem.removeprefix("round-") for path in folder.earlier.glob("round-*"))
    return sorted(int(number) for number in numbers if number.isdecimal())


def keep_start(folder: RunFolder, start: Checkpoint) -> None:
    """Keep the weights from before round 1."""
    with writing(folder.earlier):
        folder.earlier.mkdir(exist_ok=True)
    start.save(_file(folder, 0))


def keep_round(folder: RunFolder, number: int, rounds: int) -> None:
    """Keep the folder's checkpoint as that of round `number`, and thin the older ones out."""
    path = _file(folder, number)
    with writing(path):
        folder.earlier.mkdir(exist_ok=True)
        path.unlink(missing_ok=True)
        try:
            os.link(folder.checkpoint, path)  # the next checkpoint is a new file
        except OSError:
            shutil.copyfile(folder.checkpoint, path)
        count = min(max(_ROOM_BYTES // (2 * path.stat().st_size), _FEWEST_KEPT), _MOST_KEPT)
        for old in kept_rounds(folder):
            if old <= number - count and old % -(-rounds // count):
                _file(folder, old).unlink()


def rewind_run(folder: RunFolder, number: int, rounds: int) -> None:
    """Make the run go on from round `number`'s model. With no round left, it ends with that."""
    if number not in (kept := kept_rounds(folder)):
        way_out = f"Choose from {', '.join(map(str, kept))}." if kept else "Leave out --rewind."
        if folder.result.exists() and not kept:
            way_out = "A finished simulation keeps none: repeat it with another --out."
        raise InputError(f"{folder.path}: has no checkpoint of round {number}. {way_out}")
    state = Checkpoint.load(folder.checkpoint if folder.checkpoint.exists() else folder.last)
    earlier = Checkpoint.load(_file(folder, number))
    if len(state.lines) >= rounds and not number:
        raise InputError(
            f"{folder.path}: has no round left to train in, so --rewind needs 1 or more."
        )

    state.weights, state.scales, state.residuals = earlier.weights, {}, {}
    state.kept, state.kept_round = earlier.kept, earlier.kept_round
    if len(state.lines) >= rounds:
        state.kept, state.kept_round = earlier.weights, number
    # Clients keep only their latest memory, so a state that mirrors theirs starts afresh with them.
    remembering = {member for member, labels in earlier.since.items() if any(labels.values())}
    states = earlier.rule_states.items()
    state.rule_states = {k: v for k, v in states if k.partition("/")[2] not in remembering}
    state.since = {member: dict.fromkeys(labels, "") for member, labels in earlier.since.items()}
    state.screened = {**earlier.screened, "refusals": 0}
    state.lines[-1].pop("stopped", None)
    state.lines[-1]["rewound_to"] = number
    folder.save_round(state)
    with writing(folder.result):
        folder.result.unlink(missing_ok=True)
