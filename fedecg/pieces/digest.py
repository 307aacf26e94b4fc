"""A hash of what a piece does, by which a resumed run knows that it is the same.

It covers the piece's code and values, and those that it reaches in the user's own modules.
Comments, line numbers and the rest of a script do not count.
"""

import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path, PurePath
from sys import modules
from types import CodeType, FunctionType, MethodType, ModuleType

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + "/",
)
_ATOMS = (type(None), int, float, complex, str, bytes, PurePath, range)
_BOOKKEEPING = ("__doc__", "__module__", "__firstlineno__", "__slotnames__", "__annotations__")


def digest(piece: object) -> str:
    """Return the hash, which is the same in every process of one Python version."""
    found = sha256()
    for part in _parts(piece, {}):
        found.update(part.encode(errors="replace") if isinstance(part, str) else part)
        found.update(b"\0")
    return found.hexdigest()[:32]


def _is_installed(definition: type | FunctionType) -> bool:
    name = definition.__module__ or ""
    file = getattr(modules.get(name), "__file__", None) or ""
    return name == "builtins" or (name != "__main__" and file.startswith(_INSTALLED))


def _parts(item: object, seen: dict[int, object]) -> Iterator[str | bytes]:
    if isinstance(item, _ATOMS):
        yield repr(item)
    elif isinstance(item, ModuleType):
        yield item.__name__
    elif isinstance(item, set | frozenset):
        yield from sorted(map(digest, item))
    elif hasattr(item, "dtype") and hasattr(item, "tolist") and not isinstance(item, type):
        yield repr(item.tolist())  # an array or a tensor
    elif isinstance(item, tuple) or id(item) not in seen:
        seen[id(item)] = item
        for inner in _contents(item):
            yield from _parts(inner, seen)


def _contents(item: object) -> list[object]:
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, Mapping):
        return [part for pair in item.items() for part in pair]
    if isinstance(item, type | FunctionType) and _is_installed(item):
        return [item.__module__, item.__qualname__]
    if isinstance(item, type):
        return [item.__bases__, {k: v for k, v in vars(item).items() if k not in _BOOKKEEPING}]
    if isinstance(item, FunctionType):
        code, cells = item.__code__, item.__closure__ or ()
        used = [item.__globals__[name] for name in _names(code) if name in item.__globals__]
        constants = [c for c in code.co_consts if item.__doc__ is None or c != item.__doc__]
        return [
            *(code.co_code, code.co_names, constants, item.__defaults__, item.__kwdefaults__, used),
            [cell.cell_contents for cell in cells if "empty" not in repr(cell)],
        ]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_names, item.co_consts]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType | staticmethod | classmethod):
        return [item.__func__, getattr(item, "__self__", None)]
    if isinstance(item, property):
        return [item.fget]
    # Of a library's objects only layers count: a logger or a lock changes with no one's doing.
    own = not _is_installed(type(item)) or hasattr(item, "state_dict")
    return [type(item), getattr(item, "__dict__", None) if own else None]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
