"""All that the server sees in one round, and its file.

The file is safetensors. Its metadata key `fedecg-view` holds the fields of `View` and `format` as
JSON, with a tensor's name in place of each array or string of bytes.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NotRequired, TypedDict, TypeVar

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from fedecg.errors import InputError
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.config import Table

FORMAT = 1
_KEY = "fedecg-view"
_PLAIN_FIELDS = ("round", "mode", "task", "layers", "included", "weights")
_T = TypeVar("_T")
_U = TypeVar("_U")

Update = dict[str, dict[str, np.ndarray]]  # by member, then by parameter


class Entry(TypedDict):
    """A message to a client or from it. `steps`, `models`, `since` and `refusals` go by member."""

    client: str
    kind: Literal["request", "reply"]
    steps: dict[str, bytes]
    models: dict[str, bytes]
    step: NotRequired[int]
    since: NotRequired[dict[str, int]]
    refusals: NotRequired[dict[str, str]]


@dataclass(repr=False, eq=False)
class View:
    """One round as the server had it. Every mapping goes by member, and then by client.

    `mode` is `plain`, `masked` or `dp`. `messages` holds each request and reply in order, byte for
    byte, and the rest is read from those: the `models` sent out, the `uploads` that came back, the
    `weights` that plain uploads state, and the `means` of the clients `included`.

    `task` is the settings that clients were sent, and `layers` each parameter's shape, in the order
    of the vectors. A model is its parameters and then its statistics. An upload is the change of
    the parameters, then any strategy's values, statistics and the loss; a masked one is decoded as
    a sum would be, masks and all. Under `dp`, both hold only parameters, in steps of `clip / 2¹⁶`.
    """

    round: int
    mode: str
    layers: dict[str, dict[str, list[int]]]
    task: "Table" = field(default_factory=dict)
    messages: list[Entry] = field(default_factory=list)
    models: dict[str, np.ndarray] = field(default_factory=dict)
    uploads: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    weights: dict[str, dict[str, float]] = field(default_factory=dict)
    means: dict[str, np.ndarray] = field(default_factory=dict)
    included: dict[str, list[str]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<View of round {self.round}, {self.mode}: {len(self.messages)} messages>"

    def by_layer(self, member: str, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters in a model, an upload or a mean, by name and in their shapes."""
        shapes = self.layers[member]
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes.values()]))
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=False)}


def save_view(view: View, path: Path) -> None:
    """Write a safetensors file, whose header names the tensor that holds each array or message."""
    tensors: dict[str, np.ndarray] = {}
    stored: dict[bytes, str] = {}

    def put(array: np.ndarray) -> str:
        tensors[name := str(len(tensors))] = np.ascontiguousarray(array)
        return name

    def put_once(blob: bytes) -> str:  # every client is sent the same model
        if blob not in stored:
            stored[blob] = put(np.frombuffer(blob, np.uint8))
        return stored[blob]

    header = {"format": FORMAT} | {key: getattr(view, key) for key in _PLAIN_FIELDS}
    header["models"], header["means"] = _each(put, view.models), _each(put, view.means)
    header["uploads"] = {member: _each(put, own) for member, own in view.uploads.items()}
    header["messages"] = [
        {**own, "steps": _each(put_once, own["steps"]), "models": _each(put_once, own["models"])}
        for own in view.messages
    ]
    write_atomically(path, save(tensors, {_KEY: json.dumps(header)}))


def load_view(path: str | PathLike[str]) -> View:
    """Return a round that `fedecg audit` recorded, or raise `InputError`.

    >>> view = load_view("audit/views/plain.safetensors")  # doctest: +SKIP
    >>> view.by_layer("ann-v1", view.uploads["ann-v1"]["client-0"])  # doctest: +SKIP
    """
    try:
        with safe_open(Path(path), "numpy") as file:
            header = json.loads(file.metadata()[_KEY])
            if header["format"] == FORMAT:
                return _unpack(file.metadata()[_KEY], file.get_tensors())
    except (SafetensorError, OSError, ValueError, KeyError, TypeError, AttributeError):
        cause = "is damaged, or is not a recorded view" if Path(path).is_file() else "is not a file"
        raise InputError(
            f"{path}: {cause}. Name a file in the views folder that fedecg audit writes."
        ) from None
    raise InputError(f"{path}: has format {header['format']}. Upgrade fedecg.")


def _unpack(text: str, tensors: dict[str, np.ndarray]) -> View:
    header, array = json.loads(text), tensors.__getitem__
    return View(
        **{key: header[key] for key in _PLAIN_FIELDS},
        models=_each(array, header["models"]),
        means=_each(array, header["means"]),
        uploads={member: _each(array, own) for member, own in header["uploads"].items()},
        messages=[
            own | {k: _each(lambda n: array(n).tobytes(), own[k]) for k in ("steps", "models")}
            for own in header["messages"]
        ],
    )


def _each(change: Callable[[_T], _U], values: Mapping[str, _T]) -> dict[str, _U]:
    return {key: change(value) for key, value in values.items()}
