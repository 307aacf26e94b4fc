"""The model file: safetensors, with the model's description as JSON in its header.

It holds all members, with their classes, votes, filters and a checksum. Format 2 adds thresholds,
untaught classes and the leads of a user's task.
"""

import json
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.models import builtin
from fedecg.models.ensemble import Description, Ensemble
from fedecg.models.members import MEMBERS
from fedecg.models.network import Weights
from fedecg.pieces.loading import Piece, short_name, standing_for
from fedecg.storage import checksum, write_atomically

FORMAT = 2
MODEL_FILE = "model.safetensors"
# Format 2 only adds these keys. A model with none of them is written as format 1.
_SINCE_FORMAT_2 = {"leads", "multilabel", "calibration", "thresholds", "untaught"}


def save_ensemble(path: Path, description: Description, weights: Mapping[str, Weights]) -> None:
    """Write the model. The same model always gives the same bytes."""
    tensors = {
        f"{member}/{key}": weights[member][key] for member in weights for key in weights[member]
    }
    model = description.model_dump(mode="json", exclude_none=True)
    version = FORMAT if _SINCE_FORMAT_2 & model.keys() else 1
    header = {"format": version, "model": model, "sha256": checksum(model, tensors)}
    write_atomically(path, save(tensors, {"fedecg": json.dumps(header)}))


def _locate(path: Path) -> Path:
    """Return the model file that a user means by a path, a run folder or the name `builtin`."""
    if builtin.is_builtin(path):
        return builtin.FILE
    if path.is_file():
        return path
    if (path / MODEL_FILE).is_file():
        return path / MODEL_FILE
    if inner := sorted(path.glob(f"*/{MODEL_FILE}")):
        raise InputError(f"{path}: holds several runs. Name one, e.g. {inner[0].parent}.")
    if (path / "config.toml").exists():
        raise InputError(f"{path}: the run has no model yet. Finish it with --resume.")
    raise InputError(f"{path}: no model there. Give a run folder, its {MODEL_FILE}, or builtin.")


def read_model(path: Path) -> tuple[Description, dict[str, Weights]]:
    """Return what a model file, or the one in a run folder, holds. No code is imported."""
    path = _locate(path)
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {}).get("fedecg", "{}"))
            tensors = file.get_tensors()
        if not {"format", "model", "sha256"} <= header.keys():
            raise ValueError("its description is missing")
        if header["format"] <= FORMAT:
            if header["sha256"] != checksum(header["model"], tensors):
                raise ValueError("its checksum does not match")
            description = Description.model_validate(header["model"])
    except (SafetensorError, OSError, ValueError, TypeError, AttributeError) as error:
        raise _damaged(path, str(error).splitlines()[0]) from None
    if header["format"] > FORMAT:
        raise InputError(f"{path}: has format {header['format']}, which needs a newer fedecg.")
    if description.task not in TASKS and description.multilabel is None:
        raise InputError(f"{path}: has the task '{description.task}', which needs a newer fedecg.")
    for member in description.votes:
        if ":" not in member and member not in MEMBERS:
            raise InputError(f"{path}: has the member '{member}', which needs a newer fedecg.")
    return description, {
        member: {k[len(member) + 1 :]: v for k, v in tensors.items() if k.startswith(f"{member}/")}
        for member in description.votes
    }


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: is damaged, or is not a fedecg model ({cause}). Copy it again from its run."
    )


def load_ensemble(path: Path, plugins: Collection[object] = ()) -> Ensemble:
    """Return the model in a file or run folder.

    A file can name code for a user's own member, but only what is in `plugins` is ever run: the
    same import path, or a class or file that defines the same name.
    """
    path = _locate(path)
    description, stored = read_model(path)
    trusted = [Piece.at(each) if isinstance(each, str) else Piece.of(each) for each in plugins]
    votes = {}
    for member, vote in description.votes.items():
        if not (name := member if member in MEMBERS else standing_for(member, trusted)):
            known = f"file.py:{short_name(member)}" if Piece.at(member).given else member
            raise InputError(
                f"{path}: needs to run the code at {member}. "
                f"If you trust it, pass --plugin {known}."
            )
        votes[name] = vote

    ensemble = Ensemble(description.model_copy(update={"votes": votes}))
    weights = ensemble.weights()
    for member, own in weights.items():
        for key, initial in own.items():
            # The first release stored only floats.
            values = stored[member].get(key, None if initial.dtype.kind == "f" else initial)
            if (
                values is None
                or values.shape != initial.shape
                or not (np.isfinite(values) | ~np.isfinite(initial)).all()
            ):
                raise _damaged(path, f"{key} of {member} is missing or wrong")
            own[key] = values
    ensemble.load(weights)
    return ensemble
