"""A recording as a file stores it. Every format is read into this, and leads are chosen from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fedecg.data.readers import limits
from fedecg.data.recording import Recording


@dataclass(frozen=True)
class Channel:
    """A channel's `heading` may be about the patient, so it is matched and never shown.

    `name` is what may be shown, and `millivolts` the size of the stored unit. `holds` says what
    the channel has in place of samples. An `idle` channel is not chosen unless it is asked for.
    """

    heading: str
    name: str | None
    millivolts: float | None = None
    fs_hz: float | None = None
    holds: str = ""
    idle: bool = False


@dataclass(frozen=True)
class Stored:
    """`load` reads the channels at some indices. `noun` is what messages call a channel.

    `format` is for a reader that knows more than the file's first bytes showed.
    """

    channels: Sequence[Channel]
    load: Callable[[list[int]], list[Recording]]
    noun: str = "channel"
    format: str = ""


def in_turn(load: Callable[[int], Recording]) -> Callable[[list[int]], list[Recording]]:
    """Make a `Stored.load` from a function that reads one channel."""

    def load_all(indices: list[int]) -> list[Recording]:
        first = load(indices[0])
        limits.check_samples(len(first.signal) * len(indices))
        return [first, *map(load, indices[1:])]

    return load_all
