"""Read ECG from the files that carts, Holters, laboratories, watches and spreadsheets write."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from fedecg.data.readers import selection
from fedecg.data.readers.limits import check_file, check_samples, naming, parsing
from fedecg.data.readers.stored import Stored
from fedecg.data.recording import Leads, Recording

__all__ = ["read_leads", "read_recordings"]

T = TypeVar("T")

# A suffix gives a module, which is imported on first use, and what messages call the format.
# Each module has `read(path, fs_hz) -> Iterable[Stored]`.
_READERS = {
    ".hea": ("physionet", "a WFDB record"),
    ".edf": ("edf", "EDF"),
    ".rec": ("edf", "EDF"),
    ".bdf": ("edf", "BDF"),
    ".mat": ("matlab", "a MATLAB file"),
    ".npy": ("npy", "a NumPy file"),
    ".npz": ("npy", "a NumPy archive"),
}
_TEXT = ("text", "a table of samples")


def read_recordings(
    path: Path, *, fs_hz: float | None = None, lead: str | None = None
) -> list[Recording]:
    """Return one lead of each recording in a file. Most files hold one recording.

    `fs_hz` overrides the file's sampling rate. `lead` is a name in any case, or a column number
    counted from 1. Raises `InputError`, naming the file, where it is unreadable or ambiguous.
    """
    return _read(path, fs_hz, lambda stored: selection.one_lead(stored, lead).recording)


def read_leads(path: Path, *, fs_hz: float | None = None, lead: str | None = None) -> list[Leads]:
    """Return every ECG lead of each recording in a file, or `lead` alone if it is given.

    Where a file has two limb leads, the other four are derived. The rest is as `read_recordings`.
    """
    return _read(path, fs_hz, lambda stored: selection.all_leads(stored, lead))


def _read(path: Path, fs_hz: float | None, take: Callable[[Stored], T]) -> list[T]:
    with naming(path):
        source = _wfdb_header(Path(path)) or Path(path)
        check_file(source)
        module, kind = _READERS.get(source.suffix.lower(), _TEXT)
        reader = import_module(f"{__name__}.{module}")
        with parsing(kind):
            taken = [take(stored) for stored in reader.read(source, fs_hz)]
        check_samples(len(taken))
        return taken


def _wfdb_header(path: Path) -> Path | None:
    """Return the header that goes with a WFDB signal file or a bare record name."""
    is_signal_file = path.suffix.lower() in {".dat", ".mat"}
    header = path.with_suffix(".hea") if is_signal_file else Path(f"{path}.hea")
    return header if header.is_file() else None
