"""What the readers accept, and the refusals that they share.

A file past a limit is refused before its samples are read, as is one whose header claims more than
it holds. Text does not state its length, so it is refused at once if its size suggests over 150
million rows, and otherwise on reaching the limit. XML may have a million tags and attributes, and
no entities. A compressed AcqKnowledge file may have about 10,000 markers.

Files are read in blocks, and only the chosen leads are kept, at four bytes a sample. MATLAB, DICOM,
ATC, XML, SCP-ECG, WFDB's format 8 and tables whose packets must be sorted are read whole.
"""

import errno
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fedecg.errors import InputError

MIN_FS_HZ = 50
MAX_FS_HZ = 20_000
MAX_SAMPLES = 100_000_000
MAX_CHANNELS = 512
MAX_FILE_BYTES = 16_000_000_000
MAX_LINE_BYTES = 16_000_000  # also the limit for a table that is read whole
MAX_WHOLE_BYTES = 500_000_000  # for a format that is read whole, and for its parts unpacked
MAX_XML_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 4_000_000_000
MAX_EXPANSION = 100  # an ECG as text packs to about a tenth
FREELY_UNPACKED_BYTES = 32_000_000

# Values that a reader holds at once, besides the lead that it returns.
BLOCK_VALUES = 1 << 21

NO_SAMPLES = "the file holds no samples. Export the recording again."
CUT_SHORT = "the file is cut short. What it holds was read."
BAD_CHECKSUM = "a checksum does not match, so some samples may be wrong. Export it again."

_MOST_WARNINGS = 10
_log = logging.getLogger(__name__)
_warnings: ContextVar[list[str]] = ContextVar("warnings")


def warn(text: str) -> None:
    """Tell the user, once, of a fault in the file that is being read."""
    if (heard := _warnings.get(None)) is None:
        _log.warning("%s", "".join(c if c.isprintable() else "?" for c in text))
    elif text not in heard:
        heard.append(text)


@contextmanager
def hearing() -> Iterator[list[str]]:
    """Yield a list that collects the warnings, which then go nowhere else."""
    heard: list[str] = []
    token = _warnings.set(heard)
    try:
        yield heard
    finally:
        _warnings.reset(token)


@contextmanager
def summarising() -> Iterator[None]:
    """Pass on the first few warnings and count the rest, for when many files are read."""
    with hearing() as heard:
        yield
    for text in heard[:_MOST_WARNINGS]:
        warn(text)
    if len(heard) > _MOST_WARNINGS:
        warn(
            f"{len(heard) - _MOST_WARNINGS:,} more warnings. `fedecg inspect FILE` shows a file's."
        )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any warning or refusal. A failure to read it is a refusal."""
    try:
        with hearing() as heard:
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    for text in heard:
        warn(f"{path}: {text}")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Make a refusal of whatever a parser raises. Its message may quote a name, so is left out."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise InputError(f"the file is damaged, or is not {kind}. Export it again.") from None


@contextmanager
def silencing(library: str) -> Iterator[None]:
    """Drop what a library logs or warns of, since it may quote a field about the patient."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def check_file(path: Path, *, max_bytes: int = MAX_FILE_BYTES) -> None:
    if not path.exists():
        raise InputError("no such file. Check the path.")
    if not path.is_file():
        raise InputError("this is a folder or a stream, not a file. Name a file.")
    if (size := path.stat().st_size) > max_bytes:
        raise InputError(
            f"the file is {size / 1e6:,.0f} MB, over the limit of {max_bytes / 1e6:,.0f} MB. "
            "Split it into smaller files."
        )


def check_channels(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{channels:,} channels, over the limit of {MAX_CHANNELS}. Export the ECG alone."
        )


def check_samples(samples: float) -> None:
    if samples <= 0:
        raise InputError(NO_SAMPLES)
    if samples > MAX_SAMPLES:
        raise InputError(
            f"the recording, with any gaps, is over the limit of {MAX_SAMPLES:,} samples. "
            "Split it into shorter files."
        )


def check_complete(*, claimed_bytes: int, held_bytes: int, holder: str = "the file") -> None:
    if claimed_bytes > held_bytes:
        raise InputError(
            f"the header claims {claimed_bytes:,} bytes, but {holder} holds {held_bytes:,}. "
            "It is cut short or damaged: copy or export it again."
        )


def is_allowed_rate(fs_hz: float | None) -> bool:
    return fs_hz is not None and MIN_FS_HZ <= fs_hz <= MAX_FS_HZ


def fs_flag(*rates_hz: float | None) -> str:
    """Return `--fs` with the first of these rates that it would take, or else with a usual one."""
    return f"--fs {next(filter(is_allowed_rate, rates_hz), 250):g}"


def offer_rates(rates_hz: Iterable[float]) -> str:
    flags = [fs_flag(rate_hz) for rate_hz in rates_hz if is_allowed_rate(rate_hz)]
    return f"Pass {' or '.join(flags or [fs_flag()])} if that is the ECG's true rate."


def settle_rate(stated_hz: float | None, given_hz: float | None, *, why: str = "") -> float:
    """Return the user's rate, or else the file's. `why` explains a rate that the file lacks."""
    fs_hz = stated_hz if given_hz is None else given_hz
    if fs_hz is None:
        raise InputError(
            f"{why}the sampling rate is not in the file; pass --fs 250 if it is 250 Hz, and so on."
        )
    if not is_allowed_rate(fs_hz):
        source = "the file's sampling rate" if given_hz is None else "--fs"
        raise InputError(
            f"{source} is {fs_hz:g} Hz, outside the limits of {MIN_FS_HZ} to {MAX_FS_HZ:,} Hz. "
            f"Pass {fs_flag(stated_hz, fs_hz * 1000, fs_hz / 1000)} if that is the true rate, "
            "or resample the recording."
        )
    if stated_hz and abs(stated_hz - fs_hz) > 0.01 * fs_hz:
        warn(f"--fs {fs_hz:g} overrides the {stated_hz:g} Hz that the file states.")
    return float(fs_hz)
