"""The formats, and how each is known by its first bytes."""

import re
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from fedecg.data.readers.stored import Stored

HEAD_BYTES = 1 << 18  # MUSE may put its whole DTD before the first element


@dataclass(frozen=True)
class Format:
    """`module`, which is imported on first use, has `read(path, fs_hz) -> Iterable[Stored]`."""

    name: str
    module: str
    fits: Callable[[bytes], object]
    suffixes: tuple[str, ...] = ()

    def read(self, path: Path, fs_hz: float | None) -> Iterable[Stored]:
        return import_module(f"{__package__}.{self.module}").read(path, fs_hz)


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


def _text(*patterns: bytes) -> Callable[[bytes], object]:
    """Match text that has all the patterns, in UTF-8 or, without its zero bytes, in UTF-16."""

    def fits(head: bytes) -> bool:
        text = head.lstrip(b"\xef\xbb\xbf\xfe\xff\0").replace(b"\0", b"").replace(b"\r", b"\n")
        return all(re.search(pattern, text) for pattern in patterns)

    return fits


def _xml(root: bytes) -> Callable[[bytes], object]:
    return _text(rb"\A\s*<", rb"<(?:\w{1,16}:)?%b[\s>]" % root)


def _is_matlab(head: bytes) -> bool:
    # Version 4 has no signature, but starts with a type, a shape, a flag and a name.
    is_old = re.match(rb"[\0-\x34]\0{3}.{8}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]", head, re.DOTALL)
    return bool(is_old) or head[124:128] in {b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"}


def _is_acqknowledge(head: bytes) -> bool:
    """It has no signature either, but starts with a version, a length, channels and an interval."""
    starts = [struct.unpack_from(f"{order}2xiih4xd", head.ljust(24)) for order in "<>"]
    return any(
        30 <= version <= 300 and length > 24 and channels > 0 and 1e-4 < interval_ms < 1e6
        for version, length, channels, interval_ms in starts
    )


WFDB = Format(
    "WFDB",
    "physionet",
    _text(rb"\A(?:#.*+|\s)*+\S+ +\d+(?: .*+)?\n(?:#.*+|\s)*+\S+\.[A-Za-z]\w* +\d+[x:+\s]"),
    (".hea",),
)
TEXT = Format("delimited text", "text", lambda head: True)
_FORMATS = (
    Format("NumPy", "npy", _starts(rb"\x93NUMPY|PK\x03\x04"), (".npy", ".npz")),
    Format("MATLAB", "matlab", _is_matlab, (".mat",)),
    Format("BDF", "edf", _starts(rb"\xffBIOSEMI"), (".bdf",)),
    Format("EDF", "edf", _starts(rb"0[ \0]{7}[^\r\n]{176} *\d{3}[^\r\n]{64}"), (".edf", ".rec")),
    WFDB,
)


def identify(head: bytes, name: str = "") -> Format:
    """Return the format of a file that starts with `head`.

    The suffix of its `name` counts only if the content fits no format and is not a table, so that
    a damaged file is refused as what it was meant to be.
    """
    if found := next((kind for kind in _FORMATS if kind.fits(head)), None):
        return found
    suffix = Path(name).suffix.lower()
    named = next((kind for kind in _FORMATS if suffix in kind.suffixes), TEXT)
    is_table = len(re.findall(rb"\d\0?[\r\n]", head[:4096])) > 32
    return TEXT if is_table and named is not WFDB else named


def read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)
