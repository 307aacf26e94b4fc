"""PhysioNet's databases, downloaded once into the cache.

Each file is checked against the release's `SHA256SUMS.txt`. MIT-BIH's list is checked against a
digest here, and PTB-XL's is trusted as the server sends it. Under `FEDECG_MIRROR` lies one
release's list, or `mitdb/1.0.0/` and `ptb-xl/1.0.3/`.
"""

import hashlib
import os
import re
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import httpx
from filelock import FileLock

from fedecg.data import mitdb
from fedecg.data.catalogue import Say
from fedecg.data.strip_cache import stamp_of
from fedecg.errors import InputError
from fedecg.storage import cache_folder, write_atomically, writing

PHYSIONET = "https://physionet.org/files"

_CHECKSUMS = "SHA256SUMS.txt"
_ATTEMPTS = 3
_TIMEOUT_S = 20
_CONNECTIONS = 6
_MOST_BYTES = 50_000_000  # far more than any one file of these releases
_NEWS_S = 5


@dataclass(frozen=True)
class Release:
    """A database. Of the files in its checksum list, those whose names match `wanted` are fetched.

    `first` must be one of them. `digest` is the SHA-256 of their lines, so that no server need be
    trusted; without one, the list is as good as the connection that it came by.
    """

    title: str
    path: str
    wanted: str
    first: str
    digest: str | None = None


RELEASES = {
    "mitdb": Release(
        "MIT-BIH 1.0.0",
        "mitdb/1.0.0",
        rf"({'|'.join(mitdb.RECORDS)})\.(atr|dat|hea)",
        "100.hea",
        "b13aa36cb9e7cbf700babbc6267bbdf5807965178c9cd4065d9da9d912a94589",
    ),
    "ptbxl": Release(
        "PTB-XL 1.0.3",
        "ptb-xl/1.0.3",
        r"(ptbxl_database|scp_statements)\.csv|records100/\d{5}/\d{5}_lr\.(dat|hea)",
        "ptbxl_database.csv",
    ),
}


def fetch(name: str, option: str, say: Say) -> Path:
    """Return the folder of a database, first downloading any file that is missing or damaged."""
    if option:
        raise InputError(
            f"'{name}:{option}': {name} takes nothing after a colon. Use --data {name}."
        )
    release, folder = RELEASES[name], cache_folder(name)
    receipt = folder.with_suffix(".done")
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        checksums = _wanted(release, _content(folder / _CHECKSUMS))
        if checksums and _content(receipt) == _stamps(folder, checksums):
            return folder
        for draft in folder.rglob("*.partial"):  # left by a download that was killed
            draft.unlink()
        if not checksums or _lacking(folder, checksums):
            with httpx.Client(timeout=_TIMEOUT_S, follow_redirects=True) as client:
                checksums = _download(client, release, folder, say)
        write_atomically(receipt, _stamps(folder, checksums))
    return folder


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _stamps(folder: Path, names: Iterable[str]) -> bytes:
    return hashlib.sha256("".join(stamp_of(folder / name) for name in names).encode()).digest()


def _lacking(folder: Path, checksums: dict[str, str]) -> list[str]:
    return [name for name in checksums if not _matches(_content(folder / name), checksums[name])]


def _matches(content: bytes, checksum: str | None) -> bool:
    return checksum is None or hashlib.sha256(content).hexdigest() == checksum


def _wanted(release: Release, listing: bytes) -> dict[str, str]:
    """Return the checksums of the wanted files, or none if the list is not the release's."""
    lines = (line.split() for line in listing.decode("ascii", "replace").splitlines())
    listed = {line[1].lstrip("*").removeprefix("./"): line[0] for line in lines if len(line) == 2}
    ours = {name: listed[name] for name in sorted(listed) if re.fullmatch(release.wanted, name)}
    text = "".join(f"{checksum} {name}\n" for name, checksum in ours.items())
    return ours if release.first in ours and _matches(text.encode(), release.digest) else {}


def _find_release(client: httpx.Client, release: Release) -> tuple[str, bytes]:
    """Return the release's URL and checksum list. A mirror is one release, or all of PhysioNet."""
    mirror = os.environ.get("FEDECG_MIRROR", "").rstrip("/")
    faults = []
    for base in [*filter(None, [mirror]), f"{mirror or PHYSIONET}/{release.path}"]:
        try:
            if _wanted(release, listing := _get(client, f"{base}/{_CHECKSUMS}", None)):
                return base, listing
            raise InputError(
                f"{base}/{_CHECKSUMS} is not the checksum list of {release.title}. Set "
                "FEDECG_MIRROR to a faithful copy, or pass a folder of the records to --data."
            )
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _download(client: httpx.Client, release: Release, folder: Path, say: Say) -> dict[str, str]:
    say(f"Downloading {release.title} into {folder}")
    base, listing = _find_release(client, release)
    write_atomically(folder / _CHECKSUMS, listing)
    checksums = _wanted(release, listing)

    def get(name: str) -> None:
        content = _get(client, f"{base}/{name}", checksums[name])
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content)

    names, due = _lacking(folder, checksums), time.monotonic() + _NEWS_S
    with ThreadPoolExecutor(_CONNECTIONS) as pool:  # a fault cancels the files that still wait
        for done, _ in enumerate(pool.map(get, names), 1):
            if time.monotonic() >= due:
                due = time.monotonic() + _NEWS_S
                say(f"Downloading {release.title}: {done:,} of {len(names):,} files")
    return checksums


def _get(client: httpx.Client, url: str, checksum: str | None) -> bytes:
    for _ in range(_ATTEMPTS):
        try:
            with client.stream("GET", url) as response:
                content = bytearray()
                for chunk in response.raise_for_status().iter_bytes():
                    content += chunk
                    if len(content) > _MOST_BYTES:
                        raise InputError(
                            f"{url} is too large to be that file. Check FEDECG_MIRROR."
                        )
        except httpx.HTTPStatusError as error:
            cause = f"the server answered {error.response.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL):
            cause = "the server cannot be reached, or broke off"
        else:
            if _matches(bytes(content), checksum):
                return bytes(content)
            cause = "what arrived does not match its checksum"
    raise InputError(
        f"Could not download {url}: {cause}. Run again to carry on from this file, set "
        "FEDECG_MIRROR to another base URL, or pass a folder of the records to --data. "
        "--data synthetic needs no network."
    )
