"""What the server and a client say to each other, as Flower records.

One message carries a step of every member's exchange. The step that needs updates also carries an
assignment and the global weights. Between machines each record costs several HTTP requests, so
there are as few as can be.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.federation.assignment import Assignment

SCORES = "(scores)"  # names the scoring exchange, as a member names its own
_ONE_PIECE_BYTES = 4 << 20


def pack_model(weights: Floats, shared: Floats) -> bytes:
    """Return a member's weights and its strategy's shared values as little-endian float32."""
    values = np.concatenate([weights, shared], dtype="<f4")
    return len(weights).to_bytes(4, "little") + values.tobytes()


def unpack_model(model: bytes) -> tuple[Floats, Floats]:
    """Undo `pack_model`."""
    values, count = np.frombuffer(model, "<f4", offset=4), int.from_bytes(model[:4], "little")
    return values[:count], values[count:]


def as_record(blobs: Mapping[str, bytes]) -> ArrayRecord | ConfigRecord:
    """Flower sends a ConfigRecord in one request, and each array in several, as chunks."""
    if sum(map(len, blobs.values())) <= _ONE_PIECE_BYTES:
        return ConfigRecord(dict(blobs))
    return ArrayRecord({k: Array("uint8", (len(v),), "bytes", v) for k, v in blobs.items()})


def as_blobs(content: RecordDict, key: str) -> dict[str, bytes]:
    """Undo `as_record` on the record under `key`, if there is one."""
    if isinstance(record := content.get(key), ArrayRecord):
        return {name: array.data for name, array in record.items()}
    return {name: blob for name, blob in values_of(content, key).items() if isinstance(blob, bytes)}


@dataclass(frozen=True)
class Request:
    """`steps` and `models` go by member. `round` and `step` are only for those who watch."""

    round: int
    step: int
    steps: dict[str, bytes]
    assignment: "Assignment | None" = None
    models: dict[str, bytes] = field(default_factory=dict)

    def to_records(self) -> RecordDict:
        header = ConfigRecord({"round": self.round, "step": self.step})
        header.update({f"steps/{member}": step for member, step in self.steps.items()})
        content = RecordDict({"header": header})
        if self.assignment:
            header["task"] = self.assignment.model_dump_json()
            content["models"] = as_record(self.models)
        return content

    @classmethod
    def from_records(cls, content: RecordDict) -> "Request":
        header = values_of(content, "header")
        assignment = _read_assignment(header["task"]) if "task" in header else None
        return cls(
            header["round"],
            header["step"],
            _under("steps/", header),
            assignment,
            as_blobs(content, "models"),
        )


@dataclass(frozen=True)
class Reply:
    """A client's answer for each member, or why it gave none, and those that left a memory."""

    steps: dict[str, bytes] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    remembered: tuple[str, ...] = ()

    def to_records(self) -> RecordDict:
        content = RecordDict({"steps": as_record(self.steps)})
        if self.refusals:
            content["refusals"] = ConfigRecord(dict(self.refusals))
        if self.remembered:
            content["remembered"] = ConfigRecord(dict.fromkeys(self.remembered, True))
        return content

    @classmethod
    def from_records(cls, content: RecordDict) -> "Reply":
        refusals = {key: str(why)[:300] for key, why in values_of(content, "refusals").items()}
        return cls(as_blobs(content, "steps"), refusals, tuple(values_of(content, "remembered")))


@lru_cache(maxsize=1)  # a worker's clients are all sent the same
def _read_assignment(text: str) -> "Assignment":
    from fedecg.federation.assignment import Assignment

    return Assignment.model_validate_json(text)


def _under(prefix: str, header: dict) -> dict:
    return {k.removeprefix(prefix): value for k, value in header.items() if k.startswith(prefix)}


def values_of(content: RecordDict, key: str) -> dict:
    """Return a ConfigRecord's content, which is empty if there is no such record."""
    record = content.get(key)
    return dict(record.items()) if isinstance(record, ConfigRecord) else {}
