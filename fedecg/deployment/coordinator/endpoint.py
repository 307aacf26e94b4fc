"""Where a coordinator listens, what sites call it, and how they know it."""

import re
import socket
from dataclasses import dataclass
from pathlib import Path

from fedecg.deployment.certificates import (
    Credentials,
    check_credentials,
    read_certificate,
    trust_in,
)
from fedecg.deployment.invitation import ADDRESS
from fedecg.errors import InputError
from fedecg.federation.programs import LOOPBACK

PORT = 8470
_EVERYWHERE = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Endpoint:
    """Each field is a flag of `fedecg serve`."""

    host: str = LOOPBACK
    port: int = PORT
    address: str | None = None
    certificate: Path | None = None
    key: Path | None = None
    trust: str | None = None
    status_port: int = 0

    def public_address(self, bound_port: int) -> str:
        """Return the `host:port` that invitations carry."""
        given = self.address or (socket.gethostname() if self.host in _EVERYWHERE else self.host)
        if given.count(":") > 1 and not given.startswith("["):
            given = f"[{given}]"
        address = given if re.search(r":\d+$", given) else f"{given}:{bound_port}"
        if not (re.fullmatch(ADDRESS, address) and 0 < int(address.rpartition(":")[2]) < 2**16):
            raise InputError(
                f"--address cannot be {given!r}. Give the HOST or HOST:PORT that sites will call, "
                "e.g. ecg.example.org:443."
            )
        return address

    def own_credentials(self, address: str) -> Credentials | None:
        """Return the operator's certificate, if one is given and sites would accept it."""
        if not (self.certificate or self.key):
            return None
        if not (self.certificate and self.key):
            raise InputError("--certificate and --key go together. Pass both, or neither.")
        own = Credentials(self.certificate, self.key)
        check_credentials(own, host_of(address), trust_in(self.sites_trust() or ""))
        return own

    def sites_trust(self) -> str | None:
        """Return the PEM to pin, "" for the public authorities, or None for a generated one."""
        if self.trust:
            return "" if self.trust == "public" else read_certificate(Path(self.trust))[0]
        if self.certificate:
            last, is_root = read_certificate(self.certificate)
            return last if is_root else ""
        return None


def host_of(address: str) -> str:
    """Return an address without its port."""
    return address.rpartition(":")[0].strip("[]")
