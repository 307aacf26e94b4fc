"""What a file holds and how it was understood, for `fedecg inspect`. Nothing names a patient."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from fedecg.data.readers import choice, files, leads, limits, selection
from fedecg.data.readers.stored import Channel, Stored
from fedecg.data.readers.units import unit_name
from fedecg.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class InspectedChannel:
    """`flag` picks the channel. `unit` is None for counts, and for what is not a voltage."""

    number: int
    name: str | None
    holds: str
    unit: str | None
    fs: float | None
    flag: str | None
    chosen: bool = False


@dataclass(frozen=True)
class Inspection:
    """One recording. With an `error`, it holds as much as could be made out."""

    file: str
    file_format: str | None = None
    recording: int | None = None
    fs: float | None = None
    seconds: float | None = None
    missing_seconds: float | None = None
    lead: str | None = None
    unit: str | None = None
    why: str | None = None
    channels: list[InspectedChannel] = field(default_factory=list)
    derived: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None

    def to_dict(self) -> dict[str, object]:
        """Return the object that `fedecg inspect --json` prints."""
        return {"format": FORMAT, **asdict(self)}


def inspect_file(
    path: Path, *, fs_hz: float | None = None, lead: str | None = None
) -> list[Inspection]:
    """Read a file as `read_recordings` would, and describe each recording or the refusal."""
    refused: list[Inspection] = []

    def take(stored: Stored) -> Inspection:
        found = Inspection(str(path), stored.format, channels=_channels(stored))
        with suppress(InputError):
            found = replace(found, derived=selection.derivable(stored))
        try:
            with limits.hearing() as heard:
                chosen = selection.one_lead(stored, lead)
        except InputError as error:
            refused.append(replace(found, error=str(error)))
            raise
        return _with_choice(replace(found, warnings=heard), stored, chosen)

    try:
        with limits.naming(path), limits.hearing() as warnings:
            taken = files.take_from(path, fs_hz, take)
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        partly = (found for found in refused if found.error == cause)
        return [next(partly, Inspection(str(path), error=cause))]
    numbers = range(1, len(taken) + 1) if len(taken) > 1 else [None]
    return [
        replace(found, recording=number, warnings=[*warnings, *found.warnings])
        for number, found in zip(numbers, taken, strict=True)
    ]


def _channels(stored: Stored) -> list[InspectedChannel]:
    return [
        InspectedChannel(
            number=index + 1,
            name=channel.name or leads.signal_words(channel.heading),
            holds=_holds(channel),
            unit=unit_name(channel.millivolts),
            fs=channel.fs_hz,
            flag=choice.flag_for(stored.channels, index) if choice.is_offered(channel) else None,
        )
        for index, channel in enumerate(stored.channels)
    ]


def _holds(channel: Channel) -> str:
    if channel.holds or leads.is_ecg(channel.heading):
        return channel.holds or "ECG"
    if leads.is_other_signal(channel.heading):
        return "another signal"
    return "no waveform" if channel.idle else "unknown"


def _with_choice(found: Inspection, stored: Stored, chosen: selection.Chosen) -> Inspection:
    recording = chosen.recording
    # The columns of a table share a rate, which is known only once its times are read.
    channels = [
        replace(
            one, chosen=i == chosen.index, fs=one.fs or (None if held.holds else recording.fs_hz)
        )
        for i, (one, held) in enumerate(zip(found.channels, stored.channels, strict=True))
    ]
    return replace(
        found,
        fs=recording.fs_hz,
        seconds=round(recording.seconds, 3),
        missing_seconds=round(int(np.isnan(recording.signal).sum()) / recording.fs_hz, 3),
        lead=recording.lead,
        unit="mV" if recording.calibrated else None,
        why=chosen.why,
        channels=channels,
    )
