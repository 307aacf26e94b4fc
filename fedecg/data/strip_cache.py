"""Files of strips and their catalogues, kept in the user's cache.

An entry is out of date when the files' paths, sizes or times, the filters or fedecg's version
change. Beyond 10 GB, entries unused for a week make room. A damaged one is rebuilt.
"""

import contextlib
import hashlib
import json
import os
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

import numpy as np
from filelock import FileLock, Timeout

from fedecg.data.cache import DAMAGE
from fedecg.data.catalogue import Catalogue, Say, write_strips
from fedecg.data.coded import CodedSource
from fedecg.data.store import StripFile
from fedecg.signal.filters import Filters
from fedecg.storage import cache_folder, writing

FORMAT = 1  # raise it when the same files and filters come to give other strips
BYTES_KEPT = 10_000_000_000

_IN_USE_S = 7 * 86_400  # a run may still be reading what was opened this recently


def prepare_strips(source: CodedSource, filters: Filters, say: Say) -> tuple[Catalogue, StripFile]:
    """Return the cleaned source, from the cache if it holds a sound copy."""
    try:
        folder = cache_folder("strips")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # a read-only cache only costs time
        return _prepare_for_now(source, filters, None, say)
    if not (source.files or source.version):
        _make_room(folder)
        return _prepare_for_now(source, filters, folder, say)
    entry = folder / f"{_key(source, filters)}.npz"
    lock = FileLock(entry.with_suffix(".lock"))
    try:
        lock.acquire(timeout=1)
    except Timeout:
        say(f"Waiting for another process, which is preparing {source.name}")
        lock.acquire()
    try:
        with contextlib.suppress(*DAMAGE, TypeError):
            return _load(entry)
        _make_room(folder)
        return _store(entry, *_write(source, filters, folder, say))
    finally:
        lock.release()


def _key(source: CodedSource, filters: Filters) -> str:
    """Go by sizes and times, since reading a whole database to know it would take too long."""
    described = [FORMAT, version("fedecg"), filters.model_dump(), source.kind, source.version]
    digest = hashlib.sha256(json.dumps(described).encode())
    for path in source.files() if source.files else ():
        digest.update(os.fsencode(path) + stamp_of(path).encode())
    return digest.hexdigest()


def stamp_of(path: Path) -> str:
    """Return text that changes whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return "missing"
    # A program can put the time of modification back, but not that of the last change.
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _write(
    source: CodedSource, filters: Filters, folder: Path | None, say: Say
) -> tuple[Catalogue, Path]:
    handle, name = tempfile.mkstemp(".partial", "fedecg-", folder)  # for its owner's eyes only
    draft = Path(name)
    try:
        with os.fdopen(handle, "wb", buffering=0) as file:
            return write_strips(
                source, filters, lambda data: _append(file, draft, data), say
            ), draft
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _append(file: BinaryIO, path: Path, content: bytes) -> None:
    with writing(path):
        while content:
            content = content[file.write(content) :]


def _prepare_for_now(
    source: CodedSource, filters: Filters, folder: Path | None, say: Say
) -> tuple[Catalogue, StripFile]:
    catalogue, draft = _write(source, filters, folder, say)
    return catalogue, _for_now(catalogue, draft)


def _for_now(catalogue: Catalogue, path: Path) -> StripFile:
    file = StripFile(path.absolute(), catalogue.summary.digest)
    file.delete_when_unused()
    return file


def _store(entry: Path, catalogue: Catalogue, draft: Path) -> tuple[Catalogue, StripFile]:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    strips = draft.replace(entry.with_suffix(".strips"))
    # A catalogue that a crash or a full disk cuts short fails its own checksums.
    with contextlib.suppress(OSError):
        entry.touch(mode=0o600)
        np.savez(entry, stamp=stamp_of(strips), **catalogue.arrays())  # type: ignore[arg-type]
    return catalogue, StripFile(strips.absolute(), catalogue.summary.digest)


def _load(entry: Path) -> tuple[Catalogue, StripFile]:
    strips = entry.with_suffix(".strips")
    with entry.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        if arrays["stamp"].item() != stamp_of(strips):
            raise ValueError("the strips have changed")
        catalogue = Catalogue.from_arrays(arrays)
    entry.touch()
    return catalogue, StripFile(strips.absolute(), catalogue.summary.digest)


def _make_room(folder: Path) -> None:
    """Delete what killed processes left, and the entries used longest ago beyond `BYTES_KEPT`."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        idle_since, held = time.time() - _IN_USE_S, 0
        for draft in folder.glob("*.partial"):
            if draft.stat().st_mtime < idle_since:
                draft.unlink()
        for entry in sorted(folder.glob("*.npz"), key=os.path.getmtime, reverse=True):
            strips = entry.with_suffix(".strips")
            held += strips.stat().st_size if strips.exists() else 0
            if held > BYTES_KEPT and entry.stat().st_mtime < idle_since:
                for path in (strips, entry, entry.with_suffix(".lock")):
                    path.unlink(missing_ok=True)
