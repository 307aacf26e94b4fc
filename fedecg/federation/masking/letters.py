"""What the wrapper and the mod say to each other.

A sum opens with a `Call`, which carries the strategy's own message. The node does its work, keeps
the result, and answers with an `Offer`. Every later message is one step of `fedecg.secagg`.
"""

from hashlib import sha256
from operator import not_
from typing import Annotated, Literal, Self

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from fedecg.federation.masking.vectors import Form, LaneBits
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import MAX_COHORT, MIN_COHORT

KEY_PATTERN = "[0-9a-f]{64}"
RECORD = "fedecg.masking"
# A node without the mod then finds no arrays where it looks, and so sends none back.
_INSIDE = f"{RECORD}/"
_ONE_PIECE_BYTES = 4 << 20


class _Letter(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1] = 1

    def to_records(self) -> RecordDict:
        return RecordDict({RECORD: ConfigRecord({"letter": self.model_dump_json()})})

    @classmethod
    def from_records(cls, content: RecordDict) -> Self:
        if RECORD not in content:
            raise Refusal("it answered with no mask, so its ClientApp lacks masking_mod")
        try:
            return cls.model_validate_json(str(content[RECORD].get("letter")))
        except ValidationError:
            raise Refusal("a message is malformed, or from another version of fedecg") from None


class Call(_Letter):
    """`run` and `number` name the one sum that the node's result may go into.

    `residual` labels what nodes left out of the last sum of this kind, if it had 16-bit lanes.
    """

    run: str
    number: int
    weight_key: str
    lane_bits: LaneBits = 32
    residual: str = Field(default="", exclude_if=not_)

    def around(self, request: RecordDict) -> RecordDict:
        """Return the content of a message that carries `request`."""
        return RecordDict({**self.to_records(), **{_INSIDE + k: v for k, v in request.items()}})


class Offer(_Letter):
    """A node has a result. Its public key is its name, so a cohort is its own roster."""

    key: Annotated[str, StringConstraints(pattern=f"^{KEY_PATTERN}$")]
    min_cohort: Annotated[int, Field(ge=MIN_COHORT, le=MAX_COHORT)]
    form: Form
    has_residual: bool = Field(default=False, exclude_if=not_)


def request_in(content: RecordDict) -> RecordDict:
    """Undo `Call.around`."""
    inside = (key for key in content if key.startswith(_INSIDE))
    return RecordDict({key.removeprefix(_INSIDE): content[key] for key in inside})


def step_records(step: bytes) -> RecordDict:
    """Flower sends a ConfigRecord in one request, and an array in several, as chunks."""
    if len(step) <= _ONE_PIECE_BYTES:
        return RecordDict({RECORD: ConfigRecord({"step": step})})
    return RecordDict({RECORD: ArrayRecord({"step": Array("uint8", (len(step),), "bytes", step)})})


def step_in(content: RecordDict) -> bytes | None:
    """Undo `step_records`, if the content holds a step."""
    step = content[RECORD].get("step") if RECORD in content else None
    return step.data if isinstance(step, Array) else step if isinstance(step, bytes) else None


def hash_request(kind: str, request: RecordDict) -> bytes:
    """Return a hash of all that a node works from, in order, since apps go by order too."""
    digest = sha256(repr(kind).encode())
    for key, record in request.items():
        digest.update(repr((key, type(record).__name__, len(record))).encode())
        for name, value in record.items():
            if isinstance(value, Array):
                about = (value.dtype, tuple(value.shape), value.stype, len(value.data))
                digest.update(repr((name, about)).encode() + sha256(value.data).digest())
            else:
                digest.update(repr((name, _as_sent(value))).encode())
    return digest.digest()


def _as_sent(value: object) -> object:
    """A subclass, such as NumPy's float64, arrives as the plain type."""
    if isinstance(value, list):
        return list(map(_as_sent, value))
    if isinstance(value, str):
        return "".join(value)
    if isinstance(value, float):
        return float(value)
    return int(value) if isinstance(value, int) and not isinstance(value, bool) else value


def bind(request_hash: bytes, call: Call, form: Form) -> bytes:
    """Return the digest that a cohort must share for its masks to cancel."""
    return sha256(
        request_hash + (call.model_dump_json() + form.model_dump_json()).encode()
    ).digest()


def with_residuals(digest: bytes) -> bytes:
    """Return the digest of a sum to which all add their residuals. One alone would stand out."""
    return sha256(digest + b"residuals").digest()
