"""Posting points to InfluxDB 1, 2 or 3, by the route that they all have.

Version 1 takes a user and a password, and needs a database that exists. Version 2 takes a token and
a bucket, which before 2.4 must be mapped to a database. Version 3 takes a token, and makes the
database. Debian's 1.6.7 is tested; the others are mocks of InfluxData's documentation and source.
"""

import os
import re
import ssl
from collections.abc import Sequence

import httpx

from fedecg.errors import InputError
from fedecg.monitor.replies import Outcome, Reply, read_reply

USER_VARIABLE, PASSWORD_VARIABLE = "FEDECG_INFLUX_USER", "FEDECG_INFLUX_PASSWORD"
TOKEN_VARIABLE = "FEDECG_INFLUX_TOKEN"
CREDENTIALS = (
    f"Set {TOKEN_VARIABLE} to a token that may write, "
    f"or for InfluxDB 1, {USER_VARIABLE} and {PASSWORD_VARIABLE}."
)

_TIMEOUT_S = 10


def _write_url(address: str) -> httpx.URL:
    """Return where to post. No message repeats `address`, in case it holds a password."""
    if "@" in address or "?" in address:
        raise InputError(f"--influx takes no user, password or query. {CREDENTIALS}")
    try:
        url = httpx.URL(address)
        prefix, _, database = url.path.rstrip("/").rpartition("/")
        if url.scheme in ("http", "https") and url.host and database and (url.port or 0) < 1 << 16:
            return url.copy_with(path=f"{prefix}/write", params={"db": database}, fragment=None)
    except (httpx.InvalidURL, UnicodeError):
        pass
    raise InputError("--influx needs a server and a database, e.g. http://127.0.0.1:8086/ecg.")


def _credentials() -> tuple[tuple[bytes, bytes] | None, dict[str, str]]:
    """Return a user and a password, and a token's header. The environment may give one of them."""
    user, password = (os.getenvb(name.encode()) for name in (USER_VARIABLE, PASSWORD_VARIABLE))
    token = os.getenv(TOKEN_VARIABLE, "").strip()
    if token and (user or password):
        raise InputError(f"InfluxDB takes a token or a password, not both. {CREDENTIALS}")
    if bool(user) != bool(password):
        raise InputError(f"InfluxDB needs both a user and a password. {CREDENTIALS}")
    if not re.fullmatch(r"[!-~]*", token):
        raise InputError(
            f"{TOKEN_VARIABLE} holds a space or an odd character. Give the token alone."
        )
    return (
        (user, password) if user and password else None,
        {"Authorization": f"Token {token}"} if token else {},
    )


class Connection:
    """One database, with the credentials that the environment gives."""

    def __init__(self, address: str) -> None:
        self.url = _write_url(address)
        login, headers = _credentials()
        self._client = httpx.Client(
            auth=login,
            headers={"Content-Type": "text/plain; charset=utf-8", **headers},
            verify=ssl.create_default_context() if self.url.scheme == "https" else False,
            timeout=_TIMEOUT_S,
            trust_env=False,  # a proxy would see the password
        )

    def write(self, lines: Sequence[str]) -> Reply:
        """Post points. With none, this tells whether points would be let in."""
        body = "\n".join(lines).encode()
        reply = self._post(self.url, body)
        if reply.outcome is Outcome.BAD_POINT and reply.from_version_3:
            # Its own route sorts good points from bad in one request. Halving can take thousands.
            url = self.url.copy_with(
                path=self.url.path.removesuffix("write") + "api/v3/write_lp"
            ).copy_merge_params({"precision": "nanosecond", "accept_partial": "true"})
            if (second := self._post(url, body)).outcome is Outcome.PARTLY_STORED:
                return second
        return reply

    def _post(self, url: httpx.URL, body: bytes) -> Reply:
        try:
            return read_reply(self._client.post(url, content=body))
        except httpx.HTTPError as error:
            return Reply(Outcome.UNAVAILABLE, f"no answer ({str(error) or 'timed out'})")

    def close(self) -> None:
        self._client.close()
