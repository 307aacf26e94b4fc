"""The coordinator's record of who is invited, enrolled or revoked. Several commands share it.

A second invitation cancels an unused first. A name that has joined cannot be used again, and
revoking it takes effect at the site's next call.
"""

import hmac
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel, Field

from fedecg.deployment.invitation import Invitation
from fedecg.deployment.records import Record, check_name, fingerprint, private_folder
from fedecg.errors import InputError, suggest

LONGEST_HOURS = 24 * 365
_START_UP_S = 10


class Denied(Exception):
    """A site may not take part. The message is for its operator."""


class AlreadyUsed(Denied):
    """An invitation is bound to other keys."""


class Entry(BaseModel):
    """A site. It has keys once it has used its invitation, whose token is kept only as a hash."""

    token_hash: str
    expires: float
    link_key: str = ""
    public_key: str = ""
    revoked: bool = False
    has_model: bool = False

    @property
    def enrolled(self) -> bool:
        return bool(self.public_key) and not self.revoked

    @property
    def state(self) -> str:
        if self.revoked or self.public_key:
            return "revoked" if self.revoked else "enrolled"
        return "invited" if time.time() < self.expires else "expired"

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.public_key) if self.public_key else "-"


class Federation(Record):
    """`address` and `authority` go into invitations. `hosts` are all that any has named."""

    run: str
    held_out: float = 0.0
    address: str = ""
    authority: str = ""
    hosts: list[str] = Field(default_factory=list)
    port: int = 0
    sites: dict[str, Entry] = Field(default_factory=dict)


class Registry:
    """The secrets of the run in a folder."""

    def __init__(self, run_folder: Path) -> None:
        self.folder = run_folder / "coordinator"
        self.path = self.folder / "federation.json"
        self._cached: tuple[object, Federation] | None = None

    def read(self) -> Federation:
        """Return the record as it now stands, for reading only."""
        try:
            stat = self.path.stat()
        except OSError as error:
            cause = "" if isinstance(error, FileNotFoundError) else f" ({error.strerror})"
            raise InputError(
                f"{self.folder.parent}: no coordinator's files can be read there{cause}. "
                f"Start fedecg serve --out {self.folder.parent} first, as the same user."
            ) from None
        stamp = stat.st_ino, stat.st_mtime_ns, stat.st_size
        if self._cached is None or self._cached[0] != stamp:
            self._cached = stamp, Federation.load(self.path)
        return self._cached[1]

    @contextmanager
    def changing(self, *, create: bool = False) -> Iterator[Federation]:
        """Yield the record, and save what the block does to it."""
        if not create:
            self.read()
        with FileLock(private_folder(self.folder) / ".lock"):
            new = not self.path.exists()
            federation = (
                Federation(run=secrets.token_hex(16)) if new else Federation.load(self.path)
            )
            yield federation
            federation.save(self.path)

    def invite(self, name: str, hours: float) -> Invitation:
        """Return a new invitation, which cancels any unused one for that name."""
        if not 0 < hours <= LONGEST_HOURS:
            raise InputError(f"--hours must be above 0 and at most {LONGEST_HOURS}, not {hours}.")
        check_name(name)
        self._await_coordinator()
        token = secrets.token_urlsafe(24)
        with self.changing() as federation:
            if not federation.address:
                raise InputError(
                    f"{self.folder.parent}: was made by flwr run, which invites nobody."
                )
            if name in federation.sites and federation.sites[name].public_key:
                raise InputError(
                    f"{name} has already joined, and its peers know that name by its key. It "
                    "returns by repeating its join command, or by opening its page. To replace "
                    "it, revoke it and invite another name."
                )
            expires = time.time() + 3600 * hours
            federation.sites[name] = Entry(token_hash=_hash(token), expires=expires)
        place = federation.model_dump(include={"run", "address", "authority"})
        return Invitation(name=name, token=token, **place)

    def _await_coordinator(self) -> None:
        """A script may invite straight after it starts `serve`, which takes seconds to get here."""
        ends = time.monotonic() + _START_UP_S
        while not os.path.exists(self.path) and time.monotonic() < ends:  # noqa: PTH110 (no raising)
            time.sleep(0.2)

    def revoke(self, name: str) -> None:
        """Shut a site out, or cancel its invitation."""
        with self.changing() as federation:
            if name not in federation.sites:
                way_out = (
                    suggest(name, federation.sites) if federation.sites else "None is invited."
                )
                raise InputError(f"There is no site '{name}'. {way_out}")
            federation.sites[name].revoked = True

    def enrol(self, name: str, token: str, link_key: str, public_key: str) -> None:
        """Bind an invitation to a site's keys. Coming again with the same keys is no second use."""
        if not _check(self.read(), name, token, link_key, public_key).public_key:
            with self.changing() as federation:
                entry = _check(federation, name, token, link_key, public_key)
                entry.link_key, entry.public_key = link_key, public_key

    def holder(self, link_key: str | None) -> tuple[str, Entry] | None:
        """Return the site that connects with a key."""
        sites = self.read().sites.items()
        return next((site for site in sites if link_key and site[1].link_key == link_key), None)


def _hash(token: str) -> str:
    return sha256(token.encode()).hexdigest()


def _check(federation: Federation, name: str, token: str, link_key: str, public_key: str) -> Entry:
    entry = federation.sites.get(name)
    if entry is None or not hmac.compare_digest(entry.token_hash, _hash(token)):
        raise Denied("it does not know this invitation, or has replaced it. Ask for a new one")
    if entry.revoked:
        raise Denied(f"it has revoked {name}")
    if entry.public_key:
        if (entry.link_key, entry.public_key) != (link_key, public_key):
            raise AlreadyUsed(
                "this invitation has already been used. If that was you, pass the same --home as "
                "then. If not, tell the coordinator, who should revoke it"
            )
    elif entry.state == "expired":
        raise Denied("this invitation has expired. Ask for a new one")
    elif any(
        link_key == e.link_key or public_key == e.public_key for e in federation.sites.values()
    ):
        raise Denied("another site has these keys. Pass a new --home")
    return entry
