"""A recording as a file stores it. Every format is read into this, and leads are chosen from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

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


def from_counts(
    channels: Sequence[Channel],
    counts: Callable[[int], ArrayLike],
    fs_hz: float | None,
    format: str = "",
) -> Stored:
    """Return channels whose samples `counts` gives in their own units, in a new array or a view.

    `fs_hz` is the user's rate, if any.
    """

    def load(index: int) -> Recording:
        channel = channels[index]
        rate_hz = limits.settle_rate(channel.fs_hz, fs_hz)
        signal = np.require(counts(index), np.float32, ["WRITEABLE", "OWNDATA"])
        signal *= channel.millivolts or 1
        signal[np.isinf(signal)] = np.nan
        limits.check_samples(len(signal))
        return Recording(signal, rate_hz, calibrated=channel.millivolts is not None)

    return Stored(channels, in_turn(load), format=format)
