"""What the monitor reports. Times are in seconds from the first sample.

Each event is a JSON line with `format`, and `event`, which is `beat` or `signal`. The signal starts
readable, and an unreadable span has no beats. `heart_rate` is over the clean part of the last 10 s,
and needs three beats. `reason` says why a beat is uncertain. A window model gives a beat the label
of the latest whole window, so the first 10 s are uncertain.
"""

from dataclasses import asdict, dataclass
from typing import NamedTuple

FORMAT = 1
READABLE = "readable"


class Verdict(NamedTuple):
    """A label for a beat. `window_end` is set where it is really that of a window."""

    label: str
    confidence: float = 0.0
    reason: str | None = None
    window_end: float | None = None


@dataclass(frozen=True, slots=True)
class BeatEvent:
    """A beat. `decided` is how much signal had come in when it got its label."""

    time: float
    label: str
    confidence: float
    reason: str | None
    window_end: float | None
    heart_rate: float | None
    decided: float


@dataclass(frozen=True, slots=True)
class SignalEvent:
    """The signal turns `unreadable`, or `readable` again."""

    time: float
    label: str
    decided: float


Event = BeatEvent | SignalEvent
Fields = dict[str, str | float | None]


def as_dict(event: Event) -> Fields:
    """Return the object that is printed for an event."""
    kind = "beat" if isinstance(event, BeatEvent) else "signal"
    return {"format": FORMAT, "event": kind, **asdict(event)}
