"""Stored files: writes that a crash cannot leave half done, checksums, and the user's cache."""

import errno
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from fedecg.errors import InputError

if TYPE_CHECKING:
    import numpy as np


class WriteError(InputError, OSError):
    """A file cannot be written. Code that can do without the file catches it as an `OSError`."""

    def __str__(self) -> str:
        way_out = "Check that you may write there."
        if Path(self.filename).is_relative_to(cache_root()):
            way_out = "Set FEDECG_CACHE to a folder that can be."
        elif self.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            way_out = "The disk is full or the file too large: make room, then repeat or resume."
        return f"{self.filename}: cannot be written: {self.strerror}. {way_out}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn whatever the system refuses in the block into one line that names `path`."""
    try:
        yield
    except WriteError:
        raise
    except OSError as cause:
        error = WriteError()
        error.errno, error.strerror, error.filename = (
            cause.errno,
            cause.strerror or str(cause),
            path,
        )
        raise error from None


def write_atomically(
    path: Path, content: bytes | str | Iterable[bytes], *, mode: int = 0o666
) -> None:
    """Replace `path` so that a reader, or a restart, finds the old content or the new, whole."""
    content = content.encode() if isinstance(content, str) else content
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with writing(path):
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.writelines([content] if isinstance(content, bytes | bytearray) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def checksum(description: object, tensors: Mapping[str, "np.ndarray"]) -> str:
    """Return the SHA-256 of a JSON value and its arrays, which safetensors does not check."""
    digest = sha256(json.dumps(description).encode())
    for key in sorted(tensors):
        digest.update(tensors[key].tobytes())
    return digest.hexdigest()


def cache_root() -> Path:
    """Return the user's cache, which `FEDECG_CACHE` can move. It may not exist."""
    return Path(os.environ.get("FEDECG_CACHE") or platformdirs.user_cache_dir("fedecg"))


def cache_folder(name: str) -> Path:
    """Make and return the folder `name` in the user's cache."""
    folder = cache_root() / name
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
