"""Go through the recordings in a file, whatever its format and however it is packed."""

import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from fedecg.data.readers import archives, formats, limits
from fedecg.data.readers.stored import Stored
from fedecg.errors import InputError

T = TypeVar("T")
# WFDB's faults name the files that a header lists, and a name in an archive may be a patient's.
_WFDB_NAME = re.compile(r"the (signal file|segment header) \S+(?= is)|(?<=but )\S+(?= holds)")


def take_from(path: Path, fs_hz: float | None, take: Callable[[Stored], T]) -> list[T]:
    """Return what `take` makes of each recording. A `Stored` can be loaded only within `take`."""
    source = _wfdb_header(path) or path
    limits.check_file(source)
    if not archives.is_archive(source):
        return _take_from_file(source, fs_hz, take)
    with tempfile.TemporaryDirectory(prefix="fedecg-") as folder:  # only its owner can enter it
        files = archives.unpack(source, Path(folder))
        members = list(dict.fromkeys(_wfdb_header(file) or file for file in files))
        return _take_from_members(_without_segments(members), fs_hz, take)


def _without_segments(members: list[Path]) -> list[Path]:
    """Leave out the segments of a WFDB record, which are read through the record's header."""
    if not (headers := [member for member in members if member.suffix == ".hea"]):
        return members
    from fedecg.data.readers.wfdb_header import segment_headers  # wfdb is slow to import

    segments: set[Path] = set()
    for header in headers:
        # A damaged header is reported when it is read.
        with suppress(InputError), limits.parsing("WFDB"), limits.hearing():
            segments.update(segment_headers(header))
    return [member for member in members if member not in segments]


def _take_from_file(path: Path, fs_hz: float | None, take: Callable[[Stored], T]) -> list[T]:
    limits.check_samples(min(path.stat().st_size, 1))
    kind = formats.identify(formats.read_head(path), path.name)
    with limits.parsing(kind.name), np.errstate(all="ignore"):
        stored = kind.read(path, fs_hz)
        taken = [take(replace(one, format=one.format or kind.name)) for one in stored]
    limits.check_samples(len(taken))
    return taken


def _take_from_members(
    members: list[Path], fs_hz: float | None, take: Callable[[Stored], T]
) -> list[T]:
    """Read what can be read. If nothing can, the largest file says why."""
    taken: list[T] = []
    refusals: list[tuple[int, str]] = []
    for member in members:
        try:
            if archives.is_archive(member):
                raise InputError("it holds archives within archives. Unpack it first.")
            with limits.hearing() as heard:
                taken += _take_from_file(member, fs_hz, take)
        except archives.Bomb:
            raise
        except InputError as error:
            refusals.append((member.stat().st_size, _WFDB_NAME.sub("one of its files", str(error))))
        else:
            for text in heard:
                limits.warn(text)
    _, cause = max(refusals, default=(0, limits.NO_SAMPLES))
    if not taken:
        raise InputError(cause)
    if refusals:
        limits.warn(
            f"passed over {len(refusals)} of the archive's {len(members)} files. "
            f"Of the largest: {cause}"
        )
    return taken


def _wfdb_header(path: Path) -> Path | None:
    """Return the header that goes with a WFDB signal file or a bare record name."""
    is_signal_file = path.suffix.lower() in {".dat", ".mat"}
    header = path.with_suffix(".hea") if is_signal_file else Path(f"{path}.hea")
    return header if header.is_file() else None
