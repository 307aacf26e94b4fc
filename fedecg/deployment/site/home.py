"""A site's own folder: its keys, whom it has met and pinned, and in the end its model."""

import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from safetensors import SafetensorError
from safetensors.numpy import load, save

from fedecg.deployment.certificates import public_pem
from fedecg.deployment.records import (
    Name,
    PublicKey,
    Record,
    fingerprint,
    private_folder,
    roster_code,
)
from fedecg.errors import InputError
from fedecg.secagg.client import Identity
from fedecg.secagg.errors import Refusal
from fedecg.signal.arrays import Floats
from fedecg.storage import write_atomically

_PIN = re.compile(r"(\S+)\s+(-|(?:[0-9a-f]{4}-){7}[0-9a-f]{4})(\s.*)?", re.IGNORECASE)
_NAMED = 8
_NOT_TO_PIN = re.compile(r"\s*(revoked|shut\s+out)\b", re.IGNORECASE)


class _Owner(Record):
    name: Name
    run: str | None
    private_key: PublicKey


class _Roster(Record):
    keys: dict[Name, PublicKey]


class Home:
    """Nothing in it is ever sent, but for the public halves of its keys."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.owner_file = path / "identity.json"
        self.link_key = path / "link.key"
        self.authority = path / "authority.pem"
        self.terms = path / "terms.json"
        self.ledger = path / "ledger.sqlite"
        self.budget = path / "budget.json"
        self.memory = path / "memory-1"  # its files are bare arrays, so the name has the version
        self.pins = path / "pinned.txt"
        self.model = path / "model.safetensors"
        self.synthetic = path / "synthetic-1.sha256"  # of the phones' windows, once checked
        self.pace = path / "pace.json"
        self.page = path / "report.html"
        self._start = path / "start-1.safetensors"  # each member's vector before round 1
        self._met = path / "roster.json"
        self._offered = path / "offered.json"

    def settle(self, name: str, run: str | None) -> None:
        """Make the site's keys, unless it has them. A `run` ties the folder to one federation."""
        private_folder(self.path)
        if not self.link_key.exists():
            text = ec.generate_private_key(ec.SECP256R1()).private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.OpenSSH,
                serialization.NoEncryption(),
            )
            write_atomically(self.link_key, text, mode=0o600)
        if not self.owner_file.exists():
            key = Identity.generate(name).private_key.hex()
            _Owner(name=name, run=run, private_key=key).save(self.owner_file)
        if (self.owner.name, self.owner.run) != (name, run):
            whose = self.owner.name if self.owner.run == run else "a site of another run"
            raise InputError(f"{self.path}: is the home of {whose}. Pass another --home.")

    @cached_property
    def owner(self) -> _Owner:
        return _Owner.load(self.owner_file)

    @cached_property
    def identity(self) -> Identity:
        """The key that signs in the masking protocol, and that peers pin."""
        return Identity(self.owner.name, bytes.fromhex(self.owner.private_key))

    def link_public_key(self) -> str:
        """Return the key that Flower knows this site by, as PEM."""
        try:
            key = serialization.load_ssh_private_key(self.link_key.read_bytes(), None)
        except (OSError, ValueError):
            raise InputError(f"{self.link_key}: is damaged. Restore it from a backup.") from None
        return public_pem(key.public_key())

    def keep_start(self, vectors: Mapping[str, Floats]) -> None:
        write_atomically(self._start, save({member: v.copy() for member, v in vectors.items()}))

    def read_start(self) -> dict[str, Floats]:
        """Return the model that the run started from, or nothing if the site has not seen it."""
        try:
            return load(self._start.read_bytes())
        except (OSError, SafetensorError):
            return {}

    def met(self) -> dict[str, str]:
        """Return the key of this site, and of every peer that it has accepted."""
        return self._with_own_key(self._met)

    def offered(self) -> dict[str, str]:
        """Return the roster that the coordinator last sent, accepted or not. It has the code."""
        return self._with_own_key(self._offered)

    def code_line(self) -> str:
        """Return that roster's code and names, or nothing while it holds no peer."""
        names = sorted(offered := self.offered())
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        line = f"Roster code {roster_code(offered)}, for {', '.join(names[:_NAMED])}{more}."
        return line if len(names) > 1 else ""

    def count_peers(self) -> int:
        """Return how many other sites this one could be summed with."""
        known = read_pins(self.pins) if self.pins.exists() else self.met()
        return len(known.keys() - {self.owner.name})

    def _with_own_key(self, path: Path) -> dict[str, str]:
        peers = _Roster.load(path).keys if path.exists() else {}
        return peers | {self.identity.name: self.identity.public_key.hex()}

    def roster(self) -> dict[str, bytes]:
        """Return the keys of the sites with which this one will be summed."""
        met = self.met()
        strangers = self.strangers(met)
        return {name: bytes.fromhex(key) for name, key in met.items() if name not in strangers}

    def meet(self, offered: Mapping[str, str]) -> dict[str, str]:
        """Accept the coordinator's roster and return who is new, or refuse it whole."""
        met = self.met()
        for name, key in offered.items():
            if met.get(name, key) != key and not (self.pins.exists() and name != self.owner.name):
                raise Refusal(f"the key of {name} is not the one that the site first saw")
        _Roster(keys=dict(offered)).save(self._offered)
        if strangers := self.strangers(offered):
            raise Refusal(f"the site has not pinned the key of {', '.join(strangers[:5])}")
        new = {name: key for name, key in offered.items() if met.get(name) != key}
        if new:
            _Roster(keys=met | new).save(self._met)
        return new

    def pin(self, fingerprints: Mapping[str, str]) -> None:
        """From now on, be summed with these sites only."""
        lines = (f"{name} {known}\n" for name, known in sorted(fingerprints.items()))
        write_atomically(self.pins, "# fedecg roster 1\n" + "".join(lines), mode=0o600)

    def accept(self, code: str) -> None:
        """Pin the roster that was last offered, if `code` is its own. Earlier pins stay."""
        offered = self.offered()
        if len(offered) == 1:
            raise InputError(
                f"{self.path}: this site has been shown no peer yet. Start fedecg join."
            )
        if re.sub(r"[\s-]", "", code.lower()) != roster_code(offered).replace("-", ""):
            raise InputError(
                f"Nothing was pinned: {code[:40]} is not the code of the roster that this site was "
                f"last shown ({len(offered)} sites). If a site has just come or gone, compare the "
                "codes again. If they still differ, the coordinator shows sites different rosters."
            )
        earlier = read_pins(self.pins) if self.pins.exists() else {}
        self.pin(earlier | {name: fingerprint(key) for name, key in offered.items()})

    def strangers(self, keys: Mapping[str, str]) -> list[str]:
        """Return those of `keys` that the site's pins shut out."""
        if not self.pins.exists():
            return []
        pins = read_pins(self.pins) | {self.owner.name: fingerprint(self.identity.public_key.hex())}
        return sorted(name for name, key in keys.items() if pins.get(name) != fingerprint(key))


def read_pins(path: Path) -> dict[str, str]:
    """Return the fingerprints in a file of what `fedecg roster` prints, less any not let in."""
    try:
        lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    pins: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.startswith("#"):
            continue
        if found := _PIN.fullmatch(line):
            name, known = found[1], found[2].lower()
            if known == "-" or _NOT_TO_PIN.match(found[3] or ""):
                continue
            if pins.setdefault(name, known) != known:
                raise InputError(f"{path}, line {number}: gives {name} a second fingerprint.")
        elif line:
            raise InputError(
                f"{path}, line {number}: is not a name and a fingerprint, "
                "as fedecg roster prints them."
            )
    return pins
