"""Unpack gzip and zip, and refuse whatever would unpack to far more than an ECG could.

The names inside an archive may be patients', so no message repeats one.

Archives may be two deep, and pass through a private temporary folder.
"""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from fedecg.data.readers import formats, limits
from fedecg.errors import InputError

_CHUNK_BYTES = 1 << 20
_MAX_MEMBERS = 10_000
_MAX_DEPTH = 2
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"


class Bomb(InputError):
    """Something unpacks to more than the limits allow."""


def check_unpacked(unpacked: int, packed: int, max_bytes: int = limits.MAX_UNPACKED_BYTES) -> None:
    if unpacked > max(limits.FREELY_UNPACKED_BYTES, limits.MAX_EXPANSION * packed):
        raise Bomb(
            f"it unpacks to over {limits.MAX_EXPANSION} times its size, as a compression bomb "
            "does and an ECG does not. If you trust it, save it uncompressed."
        )
    if unpacked > max_bytes:
        raise Bomb(
            f"unpacked, it is over the limit of {max_bytes / 1e6:,.0f} MB. "
            "Split it into smaller files."
        )


def inflate(packed: bytes | memoryview, *, raw: bool = False) -> bytearray:
    """Return a zlib stream's contents, or a `raw` deflate stream's, if they are within limits."""
    stream, contents = zlib.decompressobj(-15 if raw else 15), bytearray()
    step = _CHUNK_BYTES >> 10  # deflate expands about a thousandfold at most
    for start in range(0, len(packed), step):
        contents += stream.decompress(packed[start : start + step])
        check_unpacked(len(contents), start + step, limits.MAX_WHOLE_BYTES)
        if stream.eof:
            break
    return contents


def check_zip(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
    """Check the sizes that members state. `zipfile` reads no more than those."""
    if len(members) > _MAX_MEMBERS:
        raise InputError(f"the archive holds over {_MAX_MEMBERS:,} files. Unpack it first.")
    for member in members:
        _check_method(member)
        check_unpacked(member.file_size, member.compress_size)
    # Members may overlap, so together they are held to the size of the archive itself.
    packed = Path(str(archive.filename)).stat().st_size
    check_unpacked(sum(member.file_size for member in members), packed)


def _check_method(member: zipfile.ZipInfo) -> None:
    if member.flag_bits & 1:
        raise InputError("the archive needs a password. Unpack it first.")
    if member.compress_type not in {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError("the archive is compressed by an unusual method. Unpack it first.")


def is_archive(path: Path) -> bool:
    """Tell gzip and zip from the rest. NumPy's archives are a format of their own."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic != _ZIP:
        return magic.startswith(_GZIP)
    with limits.parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("the file is a workbook or a document. Save the sheet as CSV.")
    return not all(name.endswith(".npy") for name in names)


def unpack(path: Path, folder: Path) -> list[Path]:
    """Unpack an archive, and any archives in it, into an empty `folder`. Return the files."""
    files, written, packed = [path], 0, path.stat().st_size
    for depth in range(_MAX_DEPTH):
        inner = []
        for number, file in enumerate(files):
            if depth and not is_archive(file):
                inner.append(file)
                continue
            with limits.parsing("a whole gzip or zip archive"):
                for name, chunks in _members(file):
                    inner.append(folder / f"{depth}-{number}-{name}")
                    inner[-1].parent.mkdir(exist_ok=True)
                    with inner[-1].open("wb") as copy:
                        for chunk in chunks:
                            written += copy.write(chunk)
                            check_unpacked(written, packed)
        files = inner
    return files


def _members(path: Path) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield each member's contents, under a folder's number and a name that cannot lead out."""
    with path.open("rb") as file:
        if file.read(2) == _GZIP:
            yield f"0/{path.stem}", _gzip_chunks(file)
            return
    with zipfile.ZipFile(path) as archive:
        listed = sorted(archive.infolist(), key=lambda member: member.filename)
        members = [member for member in listed[: _MAX_MEMBERS + 1] if _is_wanted(archive, member)]
        check_zip(archive, members if len(listed) <= _MAX_MEMBERS else listed)
        folders: dict[PureWindowsPath, int] = {}
        for member in members:
            name = PureWindowsPath(member.filename)  # takes either kind of slash
            with archive.open(member) as contents:
                number = folders.setdefault(name.parent, len(folders))
                yield f"{number}/{name.name}", iter(lambda: contents.read(_CHUNK_BYTES), b"")


def _is_wanted(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Leave out hidden files, and XML that is no ECG: Apple Health's runs to gigabytes."""
    name = PureWindowsPath(member.filename)
    if member.is_dir() or name.name[:1] in {"", "."}:
        return False
    if len(archive.filelist) == 1 or name.suffix.lower() not in {".xml", ".gpx"}:
        return True
    _check_method(member)
    with archive.open(member) as contents:
        return formats.identify(contents.read(formats.HEAD_BYTES)) is not formats.OTHER_XML


def _gzip_chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    with gzip.open(file) as contents:
        while chunk := contents.read(_CHUNK_BYTES):
            check_unpacked(contents.tell(), file.tell())
            yield chunk
