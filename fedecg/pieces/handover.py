"""Objects for a process's own workers. This is the package's only use of pickle.

`unpack` runs code, so it may be given only what the parent wrote to a private pipe.
"""

import io
import marshal
import pickle
import sys
from functools import cache
from importlib.machinery import PathFinder
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from fedecg.pieces.faults import PieceError


@cache
def _workers_can_import(name: str) -> bool:
    """A module that was loaded from its file, as test runners do, is on no worker's path."""
    top = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    known = top in ("__main__", "fedecg", *sys.stdlib_module_names) or "-packages" in file
    return known or name not in sys.modules or PathFinder.find_spec(top) is not None


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> Any:
        if isinstance(item, CodeType):  # cloudpickle would drop the file name from its tracebacks
            return marshal.loads, (marshal.dumps(item),)
        if isinstance(item, type | FunctionType) and not _workers_can_import(item.__module__ or ""):
            cloudpickle.register_pickle_by_value(sys.modules[item.__module__])
        return super().reducer_override(item)


def pack(item: object, what: str = "A piece") -> bytes:
    """Return an object as bytes, with the code of whatever a worker could not import."""
    buffer = io.BytesIO()
    try:
        _Packer(buffer).dump(item)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise PieceError(
            f"{what} cannot be handed to a worker process: {error}. Open files, locks and the "
            "like inside it, and not before."
        ) from error
    return buffer.getvalue()


def unpack(packed: bytes | memoryview) -> Any:
    """Undo `pack`."""
    return pickle.loads(packed)
