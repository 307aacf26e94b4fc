"""Finding a user's own code, by its import path or as the object that they passed."""

import atexit
import gc
import inspect
import re
import runpy
import sys
from collections.abc import Callable, Collection
from functools import cached_property, lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from fedecg.errors import InputError, suggest

T = TypeVar("T")


def is_own(name: str) -> bool:
    """Tell a user's `place:Name` from a built-in name, which only a number may follow."""
    return ":" in name and not re.fullmatch(r"[\w-]+(:[-+]?[\d.]+(e[-+]?\d+)?)+", name)


class Piece(str):
    """The name of a user's piece, as files and messages give it, with the object behind it."""

    given = False  # as an object, which no other process could import

    @classmethod
    def of(cls, target: object, suffix: str = "") -> "Piece":
        """Name an object after its definition. An instance ends in `()`, and is never imported."""
        inner = target.func if isinstance(target, partial) else target
        named: Any = inner if hasattr(inner, "__qualname__") else type(inner)
        made = "" if named is target else "()"
        piece = cls(f"{named.__module__}:{named.__qualname__.rpartition('>.')[2]}{made}{suffix}")
        piece.given, piece.__dict__["target"] = True, target
        return piece

    @classmethod
    def at(cls, path: str) -> "Piece":
        """Return the piece at an import path. Nothing is imported until its `target` is read."""
        if isinstance(path, Piece):
            return path
        piece = cls(path)
        piece.given = path.startswith("__main__:")
        return piece

    @cached_property
    def target(self) -> Any:
        return import_object(self)

    def __reduce__(self) -> tuple[object, ...]:
        return Piece, (str(self),), {"given": True, "target": self.target} if self.given else None

    def __deepcopy__(self, _: object) -> "Piece":
        return self


def short_name(name: str) -> str:
    """Return a piece's name without the place where it is defined."""
    return name.rpartition(":")[2].replace("()", "") if is_own(name) else name


def standing_for(name: str, trusted: Collection[Piece]) -> Piece | None:
    """Return the trusted piece that a file or a peer means by `name`, under that name.

    Places differ between machines, so the name alone will do where only one piece has it.
    """
    alike = [piece for piece in trusted if piece == name] or [
        piece for piece in trusted if short_name(piece) == short_name(name)
    ]
    if len(set(alike)) != 1:
        return None
    found = Piece(name)
    found.given, found.__dict__["target"] = True, alike[0].target
    return found


def import_object(path: str) -> Any:
    """Return what `package.module:name` or `file.py:name` names.

    Other exceptions in the user's code pass through, since their traceback is what helps.
    """
    place, _, name = path.rpartition(":")
    if "()" in name or "<" in name:
        raise InputError(f"{path}: was a Python object, which no file keeps. Pass it again.")
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"{path}: there is no file {place}. Check the path.")
    if not place.endswith(".py") and place[:1] in ("", "."):
        raise InputError(f"{path}: names no module. Write file.py:name or package.module:name.")
    atexit.unregister(gc.freeze)  # see `collect_less`: this code may leave a file to be flushed
    try:
        if place.endswith(".py"):
            found = _run_file(Path(place).absolute(), Path(place).read_bytes())
        else:
            found = vars(import_module(place))
    except ImportError as error:
        raise InputError(
            f"{path}: {error}. Install what is missing, or name a file: file.py:{name}."
        ) from error
    if name in found:
        return found[name]
    if place == "__main__":
        raise InputError(f"{path}: was defined in another script or notebook. Pass it again.")
    offered = [key for key, value in found.items() if callable(value)]
    way_out = suggest(name, offered) if offered else "Define it there."
    raise InputError(f"{place} has no function '{name}'. {way_out}")


@lru_cache(maxsize=32)
def _run_file(path: Path, content: bytes) -> dict[str, Any]:
    """Run a file once for each `content`. As a script can, it may import the files beside it."""
    sys.path.append(str(path.parent))
    try:
        return runpy.run_path(str(path))
    finally:
        sys.path.remove(str(path.parent))


def offering(function: Callable[..., T], **offered: object) -> Callable[..., T]:
    """Return a function with those of `offered` that it has an unbound parameter for."""
    called = function if isinstance(function, type) else getattr(function, "forward", function)
    bound = function.keywords if isinstance(function, partial) else {}
    wanted = inspect.signature(called).parameters.keys() - bound.keys()
    return partial(function, **{key: value for key, value in offered.items() if key in wanted})
