"""Parse the XML of ECG carts, which is often not quite well formed, and never expand an entity."""

import binascii
import re
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import fromstring

from fedecg.data.readers import limits
from fedecg.data.readers.tables import open_text
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_MAX_PARTS = 1_000_000
_COMMENT_OR_TAG = re.compile(r"<!--.*?(?:-->|\Z)|<(?=[A-Za-z_])", re.DOTALL)
# A name typed into a cart may hold a bare ampersand or a control code.
_ILLEGAL = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);)|[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SPACE = re.compile(r"&#(?:9|1[03]|32|x0?[9ADad]|x20);")
_LONG_NAMESPACE = re.compile(r"""xmlns[^=<]*+=\s*+(?:"[^"]{500}|'[^']{500})""")


def read(path: Path, fs_hz: float | None) -> NoReturn:
    """Refuse XML that is in no known format."""
    parse(path)
    raise InputError(
        "the file is XML, but not HL7 aECG, GE MUSE or Philips Sierra. Export it as one of those, "
        "as DICOM or as SCP-ECG."
    )


def parse(path: Path) -> Element:
    """Return the root, with tags in lower case and without their namespaces."""
    limits.check_file(path, max_bytes=limits.MAX_XML_BYTES)
    with open_text(
        path
    ) as file:  # by its bytes, since the encoding that it declares is often wrong
        text = file.read()
    if "<!ENTITY" in text:
        raise InputError(
            "the XML declares entities, which can exhaust memory or read other files, and are "
            "never expanded. Export the recording again."
        )
    if text.count("<") + text.count("=") > _MAX_PARTS or _LONG_NAMESPACE.search(text):
        raise InputError(
            f"the XML is over the limit of {_MAX_PARTS:,} tags and attributes, or has a name "
            "without end. Export it without annotations."
        )
    # MUSE's DTD may come first. It is left out, since a DTD's defaults can multiply too.
    start = next(found.start() for found in _COMMENT_OR_TAG.finditer(text) if found[0] == "<")
    root: Element = fromstring(_ILLEGAL.sub(" ", _SPACE.sub(" ", text[start:])), forbid_dtd=True)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def number(text: str | None) -> float | None:
    """Return a finite number, with either decimal mark, or None for a blank."""
    if not (text := (text or "").strip()):
        return None
    if not np.isfinite(value := float(text.replace(",", "."))):
        raise ValueError("not finite")
    return value


def from_base64(text: str | None) -> bytes:
    return binascii.a2b_base64(f"{text or ''}==")  # some writers leave the padding out


def from_digits(text: str | None) -> Floats:
    text = (text or "").replace(",", " ").strip()
    return np.fromstring(text, np.float32, sep=" ") if text else np.empty(0, np.float32)
