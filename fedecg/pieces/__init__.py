"""What a researcher varies: the kinds of piece, and the one way in which each is named and loaded.

A built-in piece is a line in its kind's table. Nothing here imports torch.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fedecg.errors import InputError, suggest
from fedecg.pieces.faults import PieceError, blame
from fedecg.pieces.loading import Piece, import_object, is_own, offering

__all__ = ["Kind", "Piece", "PieceError", "blame", "import_object", "is_own", "offering"]


@dataclass(frozen=True)
class Kind:
    """`built_in` maps a name to an import path. A name may take a number, as in `scale:10`."""

    noun: str
    built_in: Mapping[str, str]

    def check(self, given: object) -> str:
        """Return the name of a built-in piece, or a `Piece` for a user's path or object."""
        if given is None or isinstance(given, int | float | dict | list):
            raise InputError(f"The {self.noun} cannot be {given!r}. Give a name, or file.py:Name.")
        if not isinstance(given, str):
            return Piece.of(given)
        if is_own(given):
            return Piece.at(given)
        if given.partition(":")[0] not in self.built_in:
            way_out = suggest(given, self.built_in) if self.built_in else "Write file.py:Name."
            raise InputError(f"Unknown {self.noun} '{given}'. {way_out}")
        return given

    def find(self, name: str) -> Any:
        """Return the class, function or object that a name stands for."""
        if not is_own(name):
            return import_object(self.built_in[name.partition(":")[0]])
        with blame(self.noun, name):
            return Piece.at(name).target

    def load(self, name: str) -> Any:
        """Return the piece ready for use: a class is made, with the name's number if it has one."""
        found = self.find(name)
        numbers = [] if is_own(name) else [float(number) for number in name.split(":")[1:]]
        try:
            with blame(self.noun, name):
                return found(*numbers) if numbers or isinstance(found, type) else found
        except TypeError:
            raise InputError(f"The {self.noun} '{name}' takes no such number.") from None


def _within(module: str, **names: str) -> dict[str, str]:
    return {key.replace("_", "-"): f"fedecg.{module}{path}" for key, path in names.items()}


STRATEGY = Kind(
    "strategy",
    _within(
        "strategies.",
        fedavg="fedavg:Strategy",
        fedprox="fedprox:FedProx",
        fedavgm="fedopt:Momentum",
        fedadam="fedopt:Adam",
        fedyogi="fedopt:Yogi",
        scaffold="scaffold:Scaffold",
        fedbn="fedbn:FedBN",
    ),
)
LOSS = Kind("loss", _within("training.losses:", balanced="balanced", cross_entropy="plain"))
OPTIMISER = Kind(
    "optimiser", _within("training.optimisers:", adamw="AdamW", sgd="SGD", muon="Muon")
)
ATTACK = Kind(
    "attack",
    _within(
        "training.attacks:",
        flip_labels="FlipLabels",
        flip_sign="FlipSign",
        scale="Scale",
        noise="Noise",
        backdoor="Backdoor",
    ),
)
DEFENCE = Kind(
    "defence",
    _within(
        "strategies.defences:",
        median="Median",
        trimmed_mean="TrimmedMean",
        krum="Krum",
        clip="Clip",
    ),
)
METRIC = Kind("metric", {})
CALLBACK = Kind("callback", _within("run.trackers:", tensorboard="TensorBoard", mlflow="MLflow"))
