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

FORMAT = 2  # format 1 had one class a window, and no traits, thresholds or other models
_TRAIT = "trait/"


@dataclass(frozen=True)
class Predictions:
    """Row i of every array describes window i.

    `truth` indexes into `classes`, or has a column a class: 1 present, 0 absent, -1 unknown. A
    class is then called above its threshold; pooled runs have a row of `thresholds` a window.
    `probabilities` is the ensemble's output, a column a class, and `members` holds each member's.
    A false beat has a `truth` of -1, and a missed one has outputs of zero. `recordings` are given
    where whole recordings are scored too. `traits` are the windows' own, such as sex and client.
    `others` has what other models said of the same windows, such as the one before round 1.
    """

    classes: tuple[str, ...]
    truth: Ints
    probabilities: Floats
    members: dict[str, Floats]
    patients: Strings
    recordings: Strings | None = None
    traits: Mapping[str, np.ndarray] = field(default_factory=dict)
    thresholds: Floats | None = None
    others: Mapping[str, "Predictions"] = field(default_factory=dict)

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
        for name, other in self.others.items():
            if other.classes != self.classes or not np.array_equal(other.truth, self.truth):
                raise InputError(f"The model '{name}' was scored on other windows.")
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
            others={name: other[rows] for name, other in self.others.items()},
        )

    def _thresholds_by_window(self) -> Floats:
        own = DEFAULT_THRESHOLD if self.thresholds is None else self.thresholds
        return np.broadcast_to(own, self.shape)

    def _outputs(self, prefix: str = "") -> dict[str, np.ndarray]:
        outputs = {
            "probabilities": self.probabilities,
            "member_names": np.array(list(self.members), str),
            "member_probabilities": np.array(list(self.members.values())),
        } | ({} if self.thresholds is None else {"thresholds": self.thresholds})
        return {prefix + key: array for key, array in outputs.items()}

    def save(self, path: Path) -> None:
        """Write an .npz file, atomically."""
        arrays = self._outputs() | {
            "format": np.array(FORMAT),
            "classes": np.array(self.classes, str),
            "truth": self.truth,
            "patients": self.patients.astype(str),
            "other_names": np.array(list(self.others), str),
        }
        if self.recordings is not None:
            arrays["recordings"] = self.recordings
        for name, values in self.traits.items():
            arrays[_TRAIT + name] = values.astype(str) if values.dtype == object else values
        for number, other in enumerate(self.others.values()):
            arrays |= other._outputs(f"other-{number}/")
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
        write_atomically(path, buffer.getvalue())

    @classmethod
    def _from_arrays(cls, stored: Mapping[str, np.ndarray], prefix: str = "") -> "Predictions":
        names, outputs = (stored[f"{prefix}member_{key}"] for key in ("names", "probabilities"))
        others = [] if prefix else np.asarray(stored.get("other_names", [])).tolist()
        return cls(
            classes=tuple(stored["classes"].tolist()),
            truth=stored["truth"],
            probabilities=stored[f"{prefix}probabilities"],
            members=dict(zip(names.tolist(), outputs, strict=True)),
            patients=stored["patients"],
            recordings=stored.get("recordings"),
            traits={key[len(_TRAIT) :]: stored[key] for key in stored if key.startswith(_TRAIT)},
            thresholds=stored.get(f"{prefix}thresholds"),
            others={name: cls._from_arrays(stored, f"other-{n}/") for n, name in enumerate(others)},
        )

    @classmethod
    def load(cls, path: Path) -> "Predictions":
        """Read a file that `save` wrote, in this release or an earlier one."""
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                if (version := int(stored["format"])) <= FORMAT:
                    return cls._from_arrays(stored)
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
        """Return the windows of all parts, with the members, traits and others that all have."""
        if len({(part.classes, part.multilabel) for part in parts}) != 1:
            raise InputError("Predictions can be pooled only from runs with the same classes.")
        shared = [name for name in parts[0].members if all(name in p.members for p in parts)]
        traits = [name for name in parts[0].traits if all(name in p.traits for p in parts)]
        others = [name for name in parts[0].others if all(name in p.others for p in parts)]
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
            others={name: cls.concatenate([p.others[name] for p in parts]) for name in others},
        )
