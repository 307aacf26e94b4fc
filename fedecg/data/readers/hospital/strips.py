"""What the formats of carts share: their names for leads, and strips that make a recording."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fedecg.data.readers import limits
from fedecg.data.readers.leads import STANDARD_LEADS, standard_lead
from fedecg.data.readers.stored import Channel, Stored, from_counts
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

ONLY_MEDIAN = (
    "the file holds no rhythm strip. Export it again with the rhythm, not the median beat."
)

_LONGEST_BEAT_S = 2.0
# SCP-ECG's numbers for leads, which DICOM and IEEE 11073 took over.
_CODES = {
    **dict(enumerate(["I", "II", *STANDARD_LEADS[6:], "V7", *(f"V{n}R" for n in range(2, 8))], 1)),
    **dict(enumerate(["X", "Y", "Z", "CC5", "CM5"], 16)),
    **dict(enumerate(["III", "aVR", "aVL", "aVF", "-aVR", "V8", "V9", "V8R", "V9R"], 61)),
    **{91 + number: f"MCL{number}" for number in range(1, 7)},
    131: "ES",
    132: "AS",
    133: "AI",
}
_INVERTED = re.compile(r"(?i)[-−] ?avr|avr ?neg")


@dataclass(frozen=True)
class Strip:
    """A stretch of one channel. `counts` decodes it, into the unit that its channel states."""

    channel: Channel
    samples: int
    counts: Callable[[], ArrayLike]
    start_s: float = 0.0

    @property
    def seconds(self) -> float:
        return self.samples / (self.channel.fs_hz or 1)


def coded_lead(code: int) -> str:
    return _CODES.get(code, "")


def ecg_channel(label: str, number: int, millivolts: float | None, fs_hz: float | None) -> Channel:
    """Return the channel of a lead. Of a `label`, only the name of a known lead is kept."""
    if _INVERTED.search(label):  # Cabrera's order has aVR upside down
        return Channel("ECG aVR", "aVR", millivolts and -millivolts, fs_hz)
    bare = re.sub(r"^C(?=\d)", "V", label.strip().upper())  # Europe's chest leads are C1 to C6
    # `Lead 2` is a number here, since these formats have names for the standard leads.
    name = standard_lead(re.sub(r"\b\d+\b", "", bare)) or (bare if bare in _CODES.values() else "")
    return Channel(f"ECG {name or number}", name or f"ECG {number}", millivolts or None, fs_hz)


def rhythm_only(groups: Iterable[list[Strip]]) -> list[list[Strip]]:
    """Leave out the groups as short as a median beat, which a file need not label as one."""
    filled = [group for group in groups if any(strip.samples for strip in group)]
    return list(filter(outlasts_beat, filled)) or filled


def outlasts_beat(group: list[Strip]) -> bool:
    return any(strip.seconds > _LONGEST_BEAT_S for strip in group)


def assemble(groups: Iterable[list[Strip]], fs_hz: float | None) -> list[Stored]:
    """Return the recordings that groups of strips make.

    A cart may record a few leads at a time, and one for longer. So groups are joined, with each
    lead's longest strip, until one repeats the leads of another: that starts a new recording.
    """
    recordings: list[list[Strip]] = []
    seen: list[list[str]] = []
    for group in groups:
        headings = sorted(strip.channel.heading for strip in group)
        if not recordings or headings in seen:
            recordings, seen = [*recordings, []], []
        seen.append(headings)
        held = {strip.channel.heading: i for i, strip in enumerate(recordings[-1])}
        for strip in group:
            place = held.get(strip.channel.heading)
            if place is None:
                recordings[-1].append(strip)
            elif strip.seconds > recordings[-1][place].seconds:
                recordings[-1][place] = strip
        limits.check_channels(max(len(recordings[-1]), len(recordings)))
    return [_stored(strips, fs_hz) for strips in recordings]


def _stored(strips: list[Strip], fs_hz: float | None) -> Stored:
    """Put the strips on one time axis, where a lead is missing while it was not recorded."""
    first_s = min(strip.start_s for strip in strips)
    strips = [replace(strip, start_s=strip.start_s - first_s) for strip in strips]
    ends_s = [strip.start_s + strip.seconds for strip in strips]
    ecg_s = max(end_s * (not one.channel.idle) for one, end_s in zip(strips, ends_s, strict=True))

    def counts(index: int) -> Floats:
        strip, seconds = strips[index], max(ecg_s, ends_s[index])
        before, samples = (round(s * (strip.channel.fs_hz or 1)) for s in (strip.start_s, seconds))
        limits.check_samples(samples)
        placed = np.full(samples, np.nan, np.float32)
        values = np.asarray(strip.counts())[: min(strip.samples, samples - before)]
        placed[before : before + len(values)] = values
        return placed

    return from_counts([strip.channel for strip in strips], counts, fs_hz)


def undo_differences(stored: Ints, order: int) -> Ints:
    """Return 16-bit samples from the first `order` of them and the differences of the rest."""
    if order not in {0, 1, 2}:
        raise InputError("its samples are coded in a way that is not known. Export it again.")
    values = np.array(stored, np.int64)
    if order == 2 and len(values) > 1:
        values[1] -= 2 * values[0]
    for _ in range(order):
        values = values.cumsum()
    return values.astype(np.int16).astype(np.int64)  # an encoder's differences may wrap round
