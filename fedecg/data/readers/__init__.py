"""Read ECG from the files that carts, Holters, laboratories, watches and spreadsheets write."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from fedecg.data.readers import files, limits, selection
from fedecg.data.readers.stored import Stored
from fedecg.data.recording import Leads, Recording

__all__ = ["read_leads", "read_recordings"]

T = TypeVar("T", Recording, Leads)


def read_recordings(
    path: Path, *, fs_hz: float | None = None, lead: str | None = None
) -> list[Recording]:
    """Return one lead of each recording in a file. Most files hold one recording.

    `fs_hz` overrides the file's sampling rate. `lead` is a name in any case, or a column number
    counted from 1. Raises `InputError`, naming the file, where it is unreadable or ambiguous, and
    logs a warning where it is imperfect.
    """
    return _read(path, fs_hz, lambda stored: selection.one_lead(stored, lead).recording)


def read_leads(path: Path, *, fs_hz: float | None = None, lead: str | None = None) -> list[Leads]:
    """Return every ECG lead of each recording in a file, or `lead` alone if it is given.

    Where a file has two limb leads, the other four are derived. The rest is as `read_recordings`.
    """
    return _read(path, fs_hz, lambda stored: selection.all_leads(stored, lead))


def _read(path: Path, fs_hz: float | None, take: Callable[[Stored], T]) -> list[T]:
    samples = 0

    def within_limit(stored: Stored) -> T:
        nonlocal samples
        taken = take(stored)
        samples += round(taken.seconds * taken.fs_hz)
        limits.check_samples(samples)
        return taken

    with limits.naming(path):
        return files.take_from(Path(path), fs_hz, within_limit)
