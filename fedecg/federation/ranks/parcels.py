"""Simulated sites on their way to another rank: JSON, and arrays that hold no objects."""

import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from fedecg.data.store import SAMPLE, STRIP_BYTES, StoredSignals, StripFile
from fedecg.data.windows import Windows
from fedecg.federation.ranks.link import Kind, Link
from fedecg.federation.simulated import Attacker, SimulatedSite
from fedecg.pieces import Piece
from fedecg.secagg.client import Identity
from fedecg.secagg.graph import Policy
from fedecg.secagg.ledger import MemoryLedger
from fedecg.storage import writing

_COLUMNS = ("labels", "patients", "recordings", "starts_s")
_TRAIT = "trait "
_SENT_APART = ("roster", "ledger", "held")
_WINDOWS_A_FRAME = 256


def send_sites(link: Link, sites: Mapping[int, SimulatedSite]) -> None:
    """Send new sites, by their nodes, with their windows. They share one roster."""
    roster = next(iter(sites.values())).roster
    link.tell(
        Kind.SITES,
        roster={name: key.hex() for name, key in roster.items()},
        sites={node: _describe(site) for node, site in sites.items()},
    )
    for site in sites.values():
        _send_windows(link, site.held)


@contextmanager
def receive_sites(link: Link, told: Mapping[str, Any]) -> Iterator[dict[int, SimulatedSite]]:
    """Yield the sites that a `SITES` frame `told` of. Signals from a disk go to a disk here too."""
    roster = {name: bytes.fromhex(key) for name, key in told["roster"].items()}
    with _scratch_file() as (file, strips):
        yield {
            int(node): _site(values, roster, _receive_windows(link, file, strips))
            for node, values in told["sites"].items()
        }


def _describe(site: SimulatedSite) -> dict[str, Any]:
    names = (each.name for each in fields(site) if not each.name.startswith("_"))
    return {name: getattr(site, name) for name in names if name not in _SENT_APART} | {
        "identity": [site.identity.name, site.identity.private_key.hex()],
        "policy": asdict(site.policy) | {"beacon": site.policy.beacon.hex()},
        "folder": str(site.folder.absolute()),
    }


def _site(values: dict[str, Any], roster: Mapping[str, bytes], held: Windows) -> SimulatedSite:
    (name, key), policy = values["identity"], values["policy"]
    values = {k: tuple(v) if isinstance(v, list) else v for k, v in values.items()} | {
        "identity": Identity(name, bytes.fromhex(key)),
        "policy": Policy(**policy | {"beacon": bytes.fromhex(policy["beacon"])}),
        "folder": Path(values["folder"]),
        "plugins": tuple(map(Piece.at, values["plugins"])),
    }
    kind = Attacker if "attack" in values else SimulatedSite
    return kind(**values, roster=roster, ledger=MemoryLedger(), held=held)


def _send_windows(link: Link, windows: Windows) -> None:
    signals, stored = windows.signals, isinstance(windows.signals, StoredSignals)
    arrays = {column: getattr(windows, column) for column in _COLUMNS}
    arrays |= {_TRAIT + name: values for name, values in windows.traits.items()}
    arrays |= {"leads": signals.shape[1]} if stored else {"signals": signals}
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **arrays)
    link.send(Kind.DATA, archive.getvalue())
    for start in range(0, len(windows), _WINDOWS_A_FRAME) if stored else ():
        link.send(Kind.DATA, signals[start : start + _WINDOWS_A_FRAME].astype(SAMPLE).tobytes())


def _receive_windows(link: Link, file: IO[bytes], strips: StripFile) -> Windows:
    with np.load(io.BytesIO(link.receive(Kind.DATA).payload), allow_pickle=False) as archive:
        arrays = dict(archive)
    if (signals := arrays.get("signals")) is None:
        count, leads, first = (
            len(arrays["labels"]),
            int(arrays["leads"]),
            file.tell() // STRIP_BYTES,
        )
        for _ in range(0, count, _WINDOWS_A_FRAME):
            content = link.receive(Kind.DATA).payload
            with writing(Path(tempfile.gettempdir())):
                file.write(content)
                file.flush()
        numbers = first + np.arange(count * leads).reshape(count, leads)
        signals = StoredSignals((strips,), np.zeros(count, np.int32), numbers)
    traits = {k.removeprefix(_TRAIT): v for k, v in arrays.items() if k.startswith(_TRAIT)}
    return Windows(signals, **{column: arrays[column] for column in _COLUMNS}, traits=traits)


@contextmanager
def _scratch_file() -> Iterator[tuple[IO[bytes], StripFile]]:
    """Where workers can open a file that has no name, a killed rank leaves no ECG behind."""
    descriptors = Path(f"/proc/{os.getpid()}/fd")
    nameless = descriptors.is_dir()
    with tempfile.TemporaryFile() if nameless else tempfile.NamedTemporaryFile() as file:
        yield file, StripFile(descriptors / str(file.fileno()) if nameless else Path(file.name), "")
