"""Everything that the server needs to go on after a finished round, in one file."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from fedecg.errors import InputError
from fedecg.federation.screening import Screened, nothing_screened
from fedecg.run.scores.types import RoundLine
from fedecg.secagg.encoding import SavedScale
from fedecg.signal.arrays import Floats
from fedecg.storage import checksum, write_atomically

FORMAT = 3  # format 1 had no `screened`, and format 2 no `residuals`
_ARRAYS = ("weights", "kept", "rule_states")


@dataclass
class Checkpoint:
    """`weights` holds a vector a member; `kept`, those of the best round under early stopping.

    `fingerprint` identifies the data, `lines` has an entry a round, and `rule_states` is keyed
    `name/member`. `scales` and all that follows it are the strategy's.
    """

    fingerprint: str
    weights: dict[str, Floats]
    kept: dict[str, Floats] = field(default_factory=dict)
    rule_states: dict[str, Floats] = field(default_factory=dict)
    kept_round: int = 0
    lines: list[RoundLine] = field(default_factory=list)
    scales: dict[str, SavedScale | None] = field(default_factory=dict)
    since: dict[str, dict[str, int | str]] = field(default_factory=dict)
    residuals: dict[str, dict[str, str]] = field(default_factory=dict)
    groups: list[list[str]] = field(default_factory=list)
    releases: int = 0
    screened: Screened = field(default_factory=nothing_screened)

    def save(self, path: Path) -> None:
        rest = {k: v for k, v in vars(self).items() if k not in _ARRAYS} | {"format": FORMAT}
        tensors = {f"{kind}/{k}": v for kind in _ARRAYS for k, v in getattr(self, kind).items()}
        header = {"fedecg": json.dumps(rest), "sha256": checksum(rest, tensors)}
        write_atomically(path, save(tensors, header))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with safe_open(path, "numpy") as file:
                header, tensors = file.metadata(), file.get_tensors()
            rest = json.loads(header["fedecg"])
            if (found := rest["format"]) in (1, 2, FORMAT):
                if header["sha256"] != checksum(rest, tensors):
                    raise ValueError("its checksum does not match")
                del rest["format"]
                arrays: dict[str, dict[str, Floats]] = {kind: {} for kind in _ARRAYS}
                for key, values in tensors.items():
                    kind, _, name = key.partition("/")
                    arrays[kind][name] = values
                return cls(**(rest | arrays))
        except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path}: is damaged ({error}). Remove it, and --resume starts from round 1. "
                "A run with --epsilon needs another --out."
            ) from None
        raise InputError(f"{path}: has format {found}, which needs a newer fedecg.")
