"""The formats, and how each is known by its first bytes.

A new one is a module with `read(path, fs_hz) -> Iterable[Stored]`, and a line in `_FORMATS`.
`stored.from_counts` makes a `Stored` from channels and their samples.

Binary formats other than WFDB are tested on files written to match these:

    DICOM            pydicom
    HL7 aECG         a file written by BioSig
    GE MUSE          ECGToolkit's source
    Philips Sierra   sierraecg
    SCP-ECG          BioSig and PixelMed; ECGToolkit's source for custom tables, and for the
                     reference beat's place, which PixelMed puts one sample earlier
    ISHNE            ishneholterlib
    EDF, BDF         edfio
    LabChart         published excerpts
    BIOPAC           published excerpts, and bioread
    Kardia ATC       AliveCor's specification 1.7
    Movesense JSON   published excerpts
    MATLAB, NumPy    SciPy and NumPy

A cart's rhythm strip is read, never its median beat. A pause, a lead fault or a calibration pulse
becomes missing samples. A wrong checksum, or an EDF, ISHNE, ATC or JSON file that stops early, is
read with a warning.
"""

import re
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from fedecg.data.readers.stored import Stored

HEAD_BYTES = 1 << 18  # MUSE may put its whole DTD before the first element

# A version, then a date where it belongs or no line's end, and the length of the header.
_EDF = rb"0[ \0]{7}(?:.{160}\d\d\.\d\d\.\d\d.{8}|[^\r\n]{176}) *\d{3}[^\r\n]{64}"
# Without its preamble, DICOM starts with an element of group 2 or 8.
_DICOM = rb".{128}DICM|[\x02\x08]\0[\0-\x18]\0(?:UL|UI|CS|OB|DA|.\0\0\0)"
# Before version 1.3 there is no signature, but section 0 points to itself, at byte 7.
_SCP = rb".{8}\0\0.{6}SCPECG|.{8}\0\0(.{4}).{8}\0\0\1\x07\0\0\0"
_MOVESENSE = (rb"\A(?:(?:```|//).*+)?[\s\[]*\{", rb'(?i)"samples"\s*:\s*\[', rb'(?i)"timestamp"')
_LABCHART = (rb'(?m)^"?Interval=', rb'(?m)^"?(?:ChannelTitle|Range)=')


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
OTHER_XML = Format("XML", "hospital.markup", _text(rb"\A\s*<[?!]"))
TEXT = Format("delimited text", "text", lambda head: True)
_FORMATS = (
    Format("NumPy", "npy", _starts(rb"\x93NUMPY|PK\x03\x04"), (".npy", ".npz")),
    Format("MATLAB", "matlab", _is_matlab, (".mat",)),
    Format("BDF", "edf", _starts(rb"\xffBIOSEMI"), (".bdf",)),
    Format("EDF", "edf", _starts(_EDF), (".edf", ".rec")),
    Format("DICOM", "hospital.dicom", _starts(_DICOM), (".dcm",)),
    Format("SCP-ECG", "hospital.scp", _starts(_SCP), (".scp",)),
    Format("ISHNE", "hospital.ishne", _starts(rb"ISHNE1\.0")),
    Format("Kardia ATC", "wearables.kardia", _starts(rb"ALIVE\0"), (".atc",)),
    Format("AcqKnowledge", "laboratory.acqknowledge", _is_acqknowledge, (".acq",)),
    Format("HL7 aECG", "hospital.aecg", _xml(b"AnnotatedECG")),
    Format("GE MUSE XML", "hospital.muse", _xml(b"RestingECG")),
    Format("Philips Sierra XML", "hospital.philips", _xml(b"restingecgdata")),
    OTHER_XML,
    Format("Movesense JSON", "wearables.movesense", _text(*_MOVESENSE)),
    Format("LabChart text", "laboratory.labchart", _text(*_LABCHART)),
    Format(
        "BIOPAC text", "laboratory.biopac", _text(rb'(?i)sec/sample.{0,99}\n+"?\d+ channels?\b')
    ),
    WFDB,
)


def identify(head: bytes, name: str = "") -> Format:
    """Return the format of a file that starts with `head`.

    The suffix of its `name` counts only if the content fits no format and is not text, so that
    a damaged file is refused as what it was meant to be.
    """
    if found := next((kind for kind in _FORMATS if kind.fits(head)), None):
        return found
    suffix = Path(name).suffix.lower()
    named = next((kind for kind in _FORMATS if suffix in kind.suffixes), TEXT)
    is_text = re.search(rb"[\r\n]", head[:4096]) and not re.search(rb"[\x01-\x08]", head[:4096])
    return TEXT if is_text and named is not WFDB else named


def read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)
