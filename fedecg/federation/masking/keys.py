"""A node's lasting identity, and files of the public keys that a party trusts."""

import re
from os import PathLike
from pathlib import Path

from filelock import FileLock

from fedecg.errors import InputError
from fedecg.federation.masking.letters import KEY_PATTERN
from fedecg.secagg.client import Identity
from fedecg.storage import write_atomically

_HEADING = "fedecg masking key 1"


def identity_of(private_key: bytes) -> Identity:
    """Return the identity whose name is its public key."""
    return Identity(Identity("", private_key).public_key.hex(), private_key)


def identity_in(home: Path) -> Identity:
    """Return the identity that `home` keeps, which is made on first use."""
    path = home / "masking.key"
    try:
        if not path.exists():
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(home / ".masking.lock"):
                if not path.exists():
                    key = Identity.generate("").private_key
                    write_atomically(path, f"{_HEADING}\n{key.hex()}\n", mode=0o600)
        found = re.fullmatch(
            rf"{_HEADING}\s+({KEY_PATTERN})\s*", path.read_text("ascii", "replace")
        )
    except OSError as error:
        raise InputError(
            f"{path}: cannot be used: {error.strerror}. Choose another home."
        ) from None
    if not found:
        raise InputError(f"{path}: is damaged, or from a newer fedecg. Restore it from a backup.")
    return identity_of(bytes.fromhex(found[1]))


def public_key(home: str | PathLike[str]) -> str:
    """Return the key by which others pin the node with this `masking-home`, and make it if new."""
    return identity_in(Path(home).expanduser()).name


def read_roster(path: str | PathLike[str]) -> frozenset[str]:
    """Return the keys in a file with one on each line, which a name or a remark may follow."""
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the roster cannot be read: {error.strerror}.") from None
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    keys = set()
    for number, line in enumerate(raw.decode(encoding, "replace").lower().splitlines(), 1):
        if found := re.match(rf"\s*({KEY_PATTERN})\b", line):
            keys.add(found[1])
        elif line.strip() and not line.lstrip().startswith("#"):
            raise InputError(
                f"{path}, line {number}: does not start with a key. "
                "Give each node's fedecg.flower.public_key(home) on a line of its own."
            )
    return frozenset(keys)
