"""The small JSON documents that a federation stores and sends, and the names and keys in them."""

import re
from collections.abc import Mapping
from hashlib import pbkdf2_hmac, sha256
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, StringConstraints, ValidationError

from fedecg.errors import InputError
from fedecg.secagg.wire import VERSION
from fedecg.storage import write_atomically

BRIEFING, MODEL, SYNTHETIC = "briefing", "model", "synthetic"  # what a coordinator asks about
_NAME = r"^[^\W_][\w.-]{0,63}$"

Name = Annotated[str, StringConstraints(pattern=_NAME)]
PublicKey = Annotated[str, StringConstraints(pattern="^[0-9a-f]{64}$")]


class Record(BaseModel):
    """A document with a format version. On disk only its owner can read it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    format: Literal[1] = 1

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    def save(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json(indent=1), mode=0o600)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        except ValidationError as error:
            if any(fault["loc"] == ("format",) for fault in error.errors()):
                raise InputError(f"{path}: was written by a newer fedecg. Upgrade.") from None
            raise InputError(f"{path}: is damaged. Restore it from a backup.") from None


def check_name(name: str) -> str:
    """Return a site's name, if it is safe in a file name, a table and a terminal."""
    if not re.fullmatch(_NAME, name):
        raise InputError(
            f"{name[:80]!r} cannot name a site. Use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or digit, e.g. ward-3."
        )
    return name


def fingerprint(public_key: str) -> str:
    """Return 128 bits of a key's hash, in groups that two people can read to each other."""
    return sha256(bytes.fromhex(public_key)).digest()[:16].hex("-", 2)


def roster_code(keys: Mapping[str, str]) -> str:
    """Return a code that is the same at two sites only if they were shown the same names and keys.

    A coordinator picks keys for both rosters, so it needs only 2**48 tries. Each is made slow.
    """
    lines = "".join(f"{name} {key}\n" for name, key in sorted(keys.items()))
    return pbkdf2_hmac("sha256", lines.encode(), b"fedecg roster", 1 << 16, 12).hex("-", 2)


def release() -> str:
    """Return the versions on which a coordinator and its sites must agree."""
    packages = (f"{p} {'.'.join(version(p).split('.')[:2])}" for p in ("fedecg", "flwr"))
    return f"{', '.join(packages)}, protocol {VERSION}"


def mismatch(coordinator: object, site: object) -> str:
    """Return what to tell both operators when their releases differ."""
    ours, theirs = str(coordinator)[:60], str(site)[:60]
    behind = "coordinator" if _age(ours) < _age(theirs) else "site"
    return (
        f"the coordinator runs {ours}, and the site {theirs}. "
        f"Install the same versions on both: the {behind} must upgrade"
    )


def _age(release: str) -> list[list[int]]:
    """A release that names no protocol speaks the first."""
    found = dict(re.findall(r"(\w+) ([0-9]+(?:\.[0-9]+)*)", release))
    parts = (found.get(name, "0") for name in ("protocol", "fedecg", "flwr"))
    return [[int(number) for number in part.split(".")] for part in parts]


def private_folder(path: Path) -> Path:
    """Make a folder that only its owner can enter."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made: {error.strerror}. Choose another.") from None
    return path
