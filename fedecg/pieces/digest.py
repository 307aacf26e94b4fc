"""A hash of what a piece does, by which a resumed run knows that it is the same.

It covers the piece's code and values, and those that it reaches in the user's own modules.
Comments, line numbers and the rest of a script do not count.
"""

import dis
import sysconfig
from argparse import Namespace
from collections.abc import Iterator, Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path, PurePath
from sys import builtin_module_names, modules
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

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


def _is_installed(definition: type | FunctionType | ModuleType) -> bool:
    name = (
        definition.__name__ if isinstance(definition, ModuleType) else definition.__module__ or ""
    )
    file = getattr(modules.get(name), "__file__", None) or ""
    in_library = file.startswith(_INSTALLED) or "-packages" in file
    return name in builtin_module_names or (name != "__main__" and in_library)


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
        names, known = _names(code, "LOAD_GLOBAL", "LOAD_NAME"), item.__globals__
        used = [known[name] for name in names if name in known]
        used += [cell.cell_contents for cell in cells if not repr(cell).endswith(": empty>")]
        constants = [c for c in code.co_consts if item.__doc__ is None or c != item.__doc__]
        return [
            *(code.co_code, code.co_names, constants, item.__defaults__, item.__kwdefaults__, used),
            _attributes(used, _names(code, "LOAD_ATTR", "LOAD_METHOD")),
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
    if own:
        return [type(item), getattr(item, "__dict__", None)]
    return [type(item), getattr(item, "__name__", None), getattr(item, "__wrapped__", None)]


def _names(code: CodeType, *operations: str) -> list[str]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname in operations]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return names + [name for each in inner for name in _names(each, *operations)]


def _attributes(used: list[object], names: list[str]) -> list[object]:
    """Return what a function reads as `helpers.RATE` or `args.rate`, and not the rest of those."""
    found = list(used)
    for holder in found:  # it grows, since a package holds modules
        own_module = isinstance(holder, ModuleType) and not _is_installed(holder)
        if own_module or isinstance(holder, Namespace | SimpleNamespace):
            values = [vars(holder)[name] for name in names if name in vars(holder)]
            found += [v for v in values if isinstance(v, _ATOMS) or id(v) not in map(id, found)]
    return found[len(used) :]
