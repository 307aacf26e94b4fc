"""What InfluxDB's reply to a write means. The status alone does not say, as versions differ.

A "partial write" has stored the other points: 1.x says so with 400, 2.x with 422, and 3.x with 400
on its own route. Any other refusal of a point may have kept the whole batch out. That is what 2.x
does for a malformed line, and 3.x for any bad point on the route that it shares with 1.x.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto

import httpx
from pydantic import BaseModel, ValidationError

_LONGEST_CAUSE = 200
_LONGEST_RETRY_S = 300

_NOTHING_TO_WRITE = re.compile(r"\bempty\b|requires points", re.IGNORECASE)
# These come worded as refusals of points, but the points are sound, and an operator can make room.
_NO_ROOM = re.compile(r"max-[a-z-]+ (limit )?exceeded|would exceed")
_QUOTED = re.compile(r"'.*'|\".*\"", re.DOTALL)  # a refused line, which holds the user's --name


class Outcome(Enum):
    STORED = auto()
    PARTLY_STORED = auto()  # and the other points never can be
    BAD_POINT = auto()  # the sound points beside it may not have been stored
    TOO_LARGE = auto()
    UNAVAILABLE = auto()
    UNAUTHORIZED = auto()
    REFUSED = auto()  # for a cause that is not in the points


@dataclass(frozen=True)
class Reply:
    """`cause` is one printable line. `retry_s` is how long the server asks to be left alone."""

    outcome: Outcome
    cause: str = ""
    retry_s: float = 0.0
    from_version_3: bool = False


class _LineError(BaseModel):
    error_message: str = ""


class _Complaint(BaseModel):
    """The body of a refusal: 1.x fills `error`, 2.x `message`, and 3.x `error` and `data`."""

    error: str = ""
    message: str = ""
    data: list[_LineError] | _LineError | None = None

    def causes(self) -> list[str]:
        lines = [self.data] if isinstance(self.data, _LineError) else self.data or []
        return [self.error or self.message, *(line.error_message for line in lines)]


def read_reply(response: httpx.Response) -> Reply:
    """Return what became of a write. An empty one counts as stored if only that is amiss."""
    status = response.status_code
    if status == 204:
        return Reply(Outcome.STORED)
    try:
        complaint = _Complaint.model_validate_json(response.content)
    except ValidationError:
        complaint = _Complaint(error=response.headers.get("X-Influxdb-Error", ""))
    causes = complaint.causes()
    plain = "" if "<" in response.text else response.text.strip()  # not a proxy's page
    cause = ": ".join(filter(None, causes[:2])) or plain or f"HTTP status {status}"

    if status in (401, 403):
        outcome = Outcome.UNAUTHORIZED
    elif status in (408, 429) or status >= 500:
        outcome = Outcome.UNAVAILABLE
    elif status == 413:
        outcome = Outcome.TOO_LARGE
    elif status not in (400, 422):
        outcome = Outcome.REFUSED
    elif not response.request.content:
        outcome = Outcome.STORED if _NOTHING_TO_WRITE.search(cause) else Outcome.REFUSED
    else:
        outcome = _fate_of_points([_QUOTED.sub("", each) for each in causes])

    asked = response.headers.get("Retry-After", "")
    return Reply(
        outcome,
        "".join(c if c.isprintable() else " " for c in cause[:_LONGEST_CAUSE]),
        retry_s=min(float(asked), _LONGEST_RETRY_S) if asked.isdecimal() else 0.0,
        from_version_3=complaint.data is not None,
    )


def _fate_of_points(causes: list[str]) -> Outcome:
    if not any(causes) or any(map(_NO_ROOM.search, causes)):  # without a cause, it is a proxy's
        return Outcome.REFUSED
    return Outcome.PARTLY_STORED if "partial write" in causes[0] else Outcome.BAD_POINT
