"""Decode a text table and find its separator, however a spreadsheet saved it."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from fedecg.data.readers import limits
from fedecg.errors import InputError

_SNIFF_BYTES = 1 << 18
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NON_LATIN_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gbk"]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    **dict.fromkeys(
        [b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc", b"Rar!"], "compressed. Unpack it first"
    ),
    b"%PDF": "a PDF, which holds a picture and no samples. Export the data as CSV",
}
# Commas come last, since they also stand inside numbers and sentences.
_SEPARATORS = "\t;|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)


def read_rows(path: Path) -> list[list[str]]:
    """Return the trimmed cells of a small table, a list for each row of the spreadsheet.

    A blank row is an empty list, so a row's index gives its number. So is Excel's `sep=` line.
    """
    with limits.naming(path):
        limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
        with open_text(path, sniff_bytes=limits.MAX_LINE_BYTES) as file:
            text = file.read()
        lines = text.split("\n")
        separator = find_separator(lines)
        if _SEPARATOR_LINE.fullmatch(lines[0]):
            text = text.removeprefix(lines[0])
        return [row if any(row) else [] for row in split_rows(io.StringIO(text), separator)]


def open_text(path: Path, *, sniff_bytes: int = _SNIFF_BYTES) -> TextIO:
    """Open a file in the encoding that its first bytes show, with every line end read as LF."""
    with path.open("rb") as file:
        head = file.read(sniff_bytes)
    return path.open(encoding=_find_encoding(head), errors="replace")


def _find_encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"the file is {what}.")
    for encoding in ("utf-16-le", "utf-16-be"):
        wide = head[:4096].decode(encoding, "replace")
        if len(re.findall(r"[ -~]", wide)) > len(wide) / 2 and not _is_binary(wide):
            return encoding
    if _is_binary(head[:4096].decode("latin-1")):
        raise InputError(
            "the file is not text, nor in any ECG format that fedecg knows. "
            "A WFDB signal file needs its .hea header beside it; export anything else as CSV."
        )
    as_utf8 = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    if 2 * as_utf8.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return "utf-8"
    return _find_code_page(head)


def _is_binary(text: str) -> bool:
    return len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > 1 + len(text) / 50


def _find_code_page(head: bytes) -> str:
    # Western text has an accent here and there, which is too little for statistics to go on.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x80-\xff][@-~]){3}", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    phrases = re.findall(rb"[\x80-\xff][\x80-\xff@-~ ]*", head)
    match = from_bytes(b" ".join(phrases[:500]), cp_isolation=_NON_LATIN_CODE_PAGES).best()
    return match.encoding if match else "cp1252"


def find_separator(lines: list[str]) -> str:
    """Return the separator that cuts the most lines into the same number of cells."""
    if lines and (declared := _SEPARATOR_LINE.fullmatch(lines[0])):
        lines = lines[1:]
        if any(declared[1] in line for line in lines[:1000]):  # else it was saved again since
            return declared[1]
    unquoted = [re.sub(r'"[^"]*"|(?<=[,;])\t', "", line) for line in lines[:1000]]
    agreeing = {}
    for separator in _SEPARATORS:
        widths = Counter(line.count(separator) for line in unquoted if separator in line)
        agreeing[separator] = max(widths.values(), default=0)
    most = max(agreeing.values())
    return next((mark for mark in _SEPARATORS if most and agreeing[mark] >= 0.75 * most), ",")


def split_rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield each row's trimmed cells."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))
    with limits.parsing("a text table"):
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            yield [cell.strip() for cell in row]
