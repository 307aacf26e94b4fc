"""What a model said of each test window, and the file that keeps it."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedecg.data.windows import FALSE_BEAT
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.storage import write_atomically

FORMAT = 1


@dataclass(frozen=True)
class Predictions:
    """Row i of every array describes window i. `truth` indexes into `classes`.

    `probabilities` is the ensemble's output, a column a class, and `members` holds each member's.
    A false beat has a `truth` of -1, and a missed one has outputs of zero. `recordings` are given
    where whole recordings are scored too.
    """

    classes: tuple[str, ...]
    truth: Ints
    probabilities: Floats
    members: dict[str, Floats]
    patients: Strings
    recordings: Strings | None = None

    def __post_init__(self) -> None:
        if self.truth.ndim != 1 or not len(self.truth) or self.patients.shape != self.truth.shape:
            raise InputError("Predictions need at least one window, each with a label and patient.")
        known = range(FALSE_BEAT, self.shape[1])
        if self.truth.dtype.kind not in "iu" or not np.isin(self.truth, known).all():
            raise InputError(f"Labels must be whole numbers from 0 to {len(self.classes) - 1}.")
        for name, outputs in [("the ensemble", self.probabilities), *self.members.items()]:
            if outputs.shape != self.shape:
                raise InputError(f"Outputs of {name} have shape {outputs.shape}, not {self.shape}.")
            if not np.isfinite(outputs).all():
                raise InputError(
                    f"Outputs of {name} are not all finite, so they cannot be scored. "
                    "If training diverged, lower the learning rate."
                )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of windows and of classes."""
        return len(self.truth), len(self.classes)

    def save(self, path: Path) -> None:
        """Write an .npz file, atomically."""
        buffer = io.BytesIO()
        more: dict[str, Any] = {} if self.recordings is None else {"recordings": self.recordings}
        np.savez_compressed(
            buffer,
            format=FORMAT,
            classes=np.array(self.classes, str),
            truth=self.truth,
            probabilities=self.probabilities,
            member_names=np.array(list(self.members), str),
            member_probabilities=np.array(list(self.members.values())),
            patients=self.patients.astype(str),
            **more,
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "Predictions":
        """Read a file that `save` wrote."""
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                version = int(stored["format"])
                if version == FORMAT:
                    names, outputs = stored["member_names"], stored["member_probabilities"]
                    return cls(
                        classes=tuple(stored["classes"].tolist()),
                        truth=stored["truth"],
                        probabilities=stored["probabilities"],
                        members=dict(zip(names.tolist(), outputs, strict=True)),
                        patients=stored["patients"],
                        recordings=stored.get("recordings"),
                    )
        except OSError as error:
            raise InputError(
                f"{path}: {error.strerror or error}. Name a finished run that has a test set."
            ) from error
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"{path}: damaged, or not a file of predictions. Repeat the run to write it again."
            ) from error
        raise InputError(
            f"{path}: format {version}, but this version reads format {FORMAT}. Upgrade fedecg."
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Return the windows of all parts, with the members that every part has."""
        if len({part.classes for part in parts}) != 1:
            raise InputError("Predictions can be pooled only from runs with the same classes.")
        shared = [name for name in parts[0].members if all(name in p.members for p in parts)]
        recordings = [part.recordings for part in parts if part.recordings is not None]
        return cls(
            classes=parts[0].classes,
            truth=np.concatenate([part.truth for part in parts]),
            probabilities=np.concatenate([part.probabilities for part in parts]),
            members={name: np.concatenate([p.members[name] for p in parts]) for name in shared},
            patients=np.concatenate([part.patients for part in parts]),
            recordings=np.concatenate(recordings) if len(recordings) == len(parts) else None,
        )
