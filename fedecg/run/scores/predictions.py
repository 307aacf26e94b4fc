"""What a model said of each test window, and the file that keeps it."""

import io
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fedecg.data.windows import FALSE_BEAT
from fedecg.errors import InputError
from fedecg.run.scores.outcomes import DEFAULT_THRESHOLD, Flags
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.storage import write_atomically

FORMAT = 2  # format 1 had one class a window, and no traits or thresholds
_TRAIT = "trait/"


@dataclass(frozen=True)
class Predictions:
    """Row i of every array describes window i.

    `truth` indexes into `classes`, or has a column a class: 1 present, 0 absent, -1 unknown. A
    class is then called above its threshold; pooled runs have a row of `thresholds` a window.
    `probabilities` is the ensemble's output, a column a class, and `members` holds each member's.
    A false beat has a `truth` of -1, and a missed one has outputs of zero. `recordings` are given
    where whole recordings are scored too. `traits` are the windows' own, such as sex and client.
    """

    classes: tuple[str, ...]
    truth: Ints
    probabilities: Floats
    members: dict[str, Floats]
    patients: Strings
    recordings: Strings | None = None
    traits: Mapping[str, np.ndarray] = field(default_factory=dict)
    thresholds: Floats | None = None

    def __post_init__(self) -> None:
        rows = self.truth.shape[:1]
        if self.truth.ndim not in (1, 2) or not rows[0] or self.patients.shape != rows:
            raise InputError("Predictions need at least one window, each with a label and patient.")
        allowed = range(-1, 2) if self.multilabel else range(FALSE_BEAT, self.shape[1])
        if self.truth.dtype.kind not in "iu" or not np.isin(self.truth, allowed).all():
            raise InputError(f"Labels must be whole numbers from 0 to {allowed[-1]}, or -1.")
        if self.multilabel and self.truth.shape != self.shape:
            raise InputError(f"Labels have shape {self.truth.shape}, not {self.shape}.")
        if self.thresholds is not None:
            object.__setattr__(self, "thresholds", np.asarray(self.thresholds, float))
            if self.thresholds.shape not in (self.shape, self.shape[1:]):
                raise InputError(f"There must be {self.shape[1]} thresholds, one for each class.")
        for name, values in self.traits.items():
            if len(values) != rows[0]:
                raise InputError(f"The trait {name} has {len(values)} values, not {rows[0]}.")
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

    @property
    def multilabel(self) -> bool:
        return self.truth.ndim == 2

    def __getitem__(self, rows: Ints | Flags) -> "Predictions":
        by_window = self.thresholds is not None and self.thresholds.ndim == 2
        return Predictions(
            classes=self.classes,
            truth=self.truth[rows],
            probabilities=self.probabilities[rows],
            members={name: outputs[rows] for name, outputs in self.members.items()},
            patients=self.patients[rows],
            recordings=None if self.recordings is None else self.recordings[rows],
            traits={name: values[rows] for name, values in self.traits.items()},
            thresholds=self._thresholds_by_window()[rows] if by_window else self.thresholds,
        )

    def _thresholds_by_window(self) -> Floats:
        own = DEFAULT_THRESHOLD if self.thresholds is None else self.thresholds
        return np.broadcast_to(own, self.shape)

    def save(self, path: Path) -> None:
        """Write an .npz file, atomically."""
        optional = {"recordings": self.recordings, "thresholds": self.thresholds}
        for name, values in self.traits.items():
            optional[_TRAIT + name] = values.astype(str) if values.dtype == object else values
        more = {name: array for name, array in optional.items() if array is not None}
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            format=FORMAT,
            classes=np.array(self.classes, str),
            truth=self.truth,
            probabilities=self.probabilities,
            member_names=np.array(list(self.members), str),
            member_probabilities=np.array(list(self.members.values())),
            patients=self.patients.astype(str),
            **more,  # type: ignore[arg-type]
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "Predictions":
        """Read a file that `save` wrote, in this release or an earlier one."""
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                version = int(stored["format"])
                if version <= FORMAT:
                    names, outputs = stored["member_names"], stored["member_probabilities"]
                    traits = [key for key in stored.files if key.startswith(_TRAIT)]
                    return cls(
                        classes=tuple(stored["classes"].tolist()),
                        truth=stored["truth"],
                        probabilities=stored["probabilities"],
                        members=dict(zip(names.tolist(), outputs, strict=True)),
                        patients=stored["patients"],
                        recordings=stored.get("recordings"),
                        traits={key.removeprefix(_TRAIT): stored[key] for key in traits},
                        thresholds=stored.get("thresholds"),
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
        """Return the windows of all parts, with the members and traits that every part has."""
        if len({(part.classes, part.multilabel) for part in parts}) != 1:
            raise InputError("Predictions can be pooled only from runs with the same classes.")
        shared = [name for name in parts[0].members if all(name in p.members for p in parts)]
        traits = [name for name in parts[0].traits if all(name in p.traits for p in parts)]
        by_window = [part._thresholds_by_window() for part in parts if part.multilabel]
        recordings = [part.recordings for part in parts if part.recordings is not None]
        return cls(
            classes=parts[0].classes,
            truth=np.concatenate([part.truth for part in parts]),
            probabilities=np.concatenate([part.probabilities for part in parts]),
            members={name: np.concatenate([p.members[name] for p in parts]) for name in shared},
            patients=np.concatenate([part.patients for part in parts]),
            recordings=np.concatenate(recordings) if len(recordings) == len(parts) else None,
            traits={name: np.concatenate([p.traits[name] for p in parts]) for name in traits},
            thresholds=np.concatenate(by_window) if by_window else None,
        )
