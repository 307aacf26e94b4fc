"""A parcel on the wire: a `u32` length, that much JSON, and then the blobs whose sizes it gives."""

import json
from itertools import accumulate
from typing import Annotated

from pydantic import Field, NonNegativeInt, StringConstraints

from fedecg.deployment.records import Record
from fedecg.federation.relay import Parcel

_MOST_MEMBERS = 60
_MOST_HEAD_BYTES = 1 << 16

_Text = Annotated[str, StringConstraints(max_length=300)]


class _ReplyHead(Record):
    refusals: dict[_Text, _Text] = Field(default={}, max_length=_MOST_MEMBERS)
    remembered: list[_Text] = Field(default=[], max_length=_MOST_MEMBERS)
    sizes: dict[_Text, NonNegativeInt] = Field(max_length=_MOST_MEMBERS)


def pack(parcel: Parcel) -> bytes:
    """Return a message for a phone."""
    sizes = {name: len(blob) for name, blob in parcel.blobs.items()}
    head = json.dumps({"format": 1, **parcel.fields, "sizes": sizes}).encode()
    return b"".join([len(head).to_bytes(4, "little"), head, *parcel.blobs.values()])


def unpack_reply(frame: bytes) -> Parcel:
    """Return a phone's reply, or raise `ValueError`."""
    start = 4 + min(int.from_bytes(frame[:4], "little"), _MOST_HEAD_BYTES)
    head = _ReplyHead.model_validate_json(frame[4:start])
    edges = list(accumulate(head.sizes.values(), initial=start))
    if edges[-1] != len(frame):
        raise ValueError("the blobs are not of the sizes given")
    blobs = {name: frame[edges[i] : edges[i + 1]] for i, name in enumerate(head.sizes)}
    return Parcel({"refusals": head.refusals, "remembered": head.remembered}, blobs)
