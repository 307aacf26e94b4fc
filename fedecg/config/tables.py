"""Settings as they are given, before any check: a TOML file's keys, or a caller's."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedecg.errors import InputError

Table = dict[str, Any]

_PATHS = ("data", "vocabulary", "imagenet_weights", "init")
_CODE = ("task", "partition", "models", "strategy", "optimiser", "loss", "attack")
_CODE_LISTS = ("metrics", "callbacks", "audit_attacks")


def read_table(path: Path) -> Table:
    """Return a TOML file's content. A path that exists beside the file is taken from there."""
    try:
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        table = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}.") from None
    return anchor_paths(table, path.parent)


def anchor_paths(table: Mapping[str, object], folder: Path) -> Table:
    """Return the table with the paths that exist in `folder` made absolute.

    A piece's path is also its name, so one that exists in the working folder stays as it is.
    """

    def anchor(value: object, code: bool) -> object:
        if isinstance(value, list):
            return [anchor(item, code) if isinstance(item, str) else item for item in value]
        if not isinstance(value, str) or value in ("", "synthetic", "mitdb", "ptbxl"):
            return value
        place, colon, name = value.rpartition(":") if ".py:" in value else (value, "", "")
        # Path's own methods raise for an unknown user, or a folder that may not be entered.
        found = folder / os.path.expanduser(place)  # noqa: PTH111
        if (code and (not colon or os.path.exists(place))) or not os.path.exists(found):  # noqa: PTH110
            return value
        return f"{found.resolve()}{colon}{name}"

    keys = table.keys() & {*_PATHS, *_CODE, *_CODE_LISTS}
    return {**table, **{key: anchor(table[key], key not in _PATHS) for key in keys}}
