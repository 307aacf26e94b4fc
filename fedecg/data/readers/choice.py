"""Choose among a file's channels by name, and word the advice where that cannot be done.

The choice is lead II, then lead I, then the first other channel that is named as an ECG. Where no
name says so, times, counters and other signals are set aside. If one channel is left, or only one
is in volts or called a signal, it is read with a warning. Otherwise `--lead` is needed.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fedecg.data.readers import leads, limits
from fedecg.data.readers.stored import Channel
from fedecg.data.readers.units import words
from fedecg.errors import InputError

_MOST_OFFERED = 16
_NUMBERED = re.compile(r"(?:column|channel)? ?(\d{1,9})")
_ONE_WORD = re.compile(r"[A-Za-z0-9][\w-]*", re.ASCII)  # needs no quotes in any shell
# Where no name says ECG, these narrow the choice in turn.
_CLUES: dict[str, Callable[[Channel], object]] = {
    "the others are named as other signals": lambda channel: True,
    "no other is in volts": lambda channel: channel.millivolts,
    "no other is called a signal": lambda channel: leads.says_signal(channel.heading),
}


@dataclass(frozen=True)
class Candidates:
    """The channels that are ECG leads, the preferred one first, and `why` it is preferred."""

    indices: list[int]
    why: str
    is_guess: bool = False


def find_candidates(channels: Sequence[Channel]) -> Candidates:
    """Put lead II first, since the models are trained on it; then lead I; then the other leads."""
    names = [channel.heading for channel in channels]
    among = _choosable(channels)
    if named := [i for i in among if leads.is_ecg(names[i])]:
        clear = [i for i in named if _is_clear(channels[i])]
        ranked = sorted(clear or named, key=lambda i: _rank(channels[i]))
        if (first := leads.standard_lead(names[ranked[0]])) in {"II", "I"}:
            why = "the models are trained on lead II" if first == "II" else "there is no lead II"
            return Candidates(ranked, why)
        if _has_names_from_r(channels):
            return Candidates(ranked, "it is the first, and R calls any column V", is_guess=True)
        why = f"it is the {'only' if len(named) == 1 else 'first'} one named as an ECG"
        unknown = [i for i in among if i not in ranked[:1] and not leads.is_other_signal(names[i])]
        return Candidates(ranked, why, is_guess=not clear and bool(unknown))

    possible = [i for i in among if not leads.is_other_signal(names[i])]
    if len(among) == 1 == len(possible):
        heading = names[possible[0]]
        is_guess = not (leads.is_plain(heading) or channels[possible[0]].millivolts)
        return Candidates(possible, "it is the only one with samples", is_guess)
    likely = possible
    for why, fits in _CLUES.items():
        likely = [i for i in likely if fits(channels[i])] or likely
        if len(likely) == 1:
            return Candidates(likely, why, is_guess=True)
    cause = "several channels could be the ECG" if possible else "no channel is an ECG"
    raise InputError(f"{cause}. {offer(channels, possible)}")


def find_channel(channels: Sequence[Channel], wanted: str) -> int | None:
    """Return the channel that `--lead` means: by its name, else by its number, else by a part."""
    names = [channel.heading for channel in channels]
    parts, standard = words(wanted), leads.standard_lead(wanted)
    if not parts:
        return None
    if same := [i for i, name in enumerate(names) if words(name) == parts]:
        return same[0]
    containing = [i for i, name in enumerate(names) if set(parts) <= set(words(name))]
    if numbered := _NUMBERED.fullmatch(wanted.strip().lower()):
        if len(parts) > 1 and containing:
            return containing[0]
        return int(numbered[1]) - 1 if 1 <= int(numbered[1]) <= len(names) else None
    equivalent = [
        i for i, name in enumerate(names) if standard == (leads.standard_lead(name) or "")
    ]
    # `II` is the lead itself before it is `II quality`.
    ranked = sorted(equivalent + containing, key=lambda i: not leads.is_ecg(names[i]))
    return next(iter(ranked), None)


def require_channel(channels: Sequence[Channel], wanted: str, noun: str = "column") -> int:
    """Return the channel that `--lead` means, if it holds samples."""
    index = find_channel(channels, wanted)
    if index is None:
        raise InputError(f"there is no lead '{wanted}'. {offer(channels)}")
    if holds := channels[index].holds:
        raise InputError(f"{noun} {index + 1} holds {holds}. {offer(channels)}")
    return index


def choose_lead(headings: Sequence[str], wanted: str | None) -> int:
    """Return the index of the `wanted` column, or else of the ECG, going by headings alone."""
    channels = [Channel(heading, leads.lead_words(heading)) for heading in headings]
    if wanted is not None:
        return require_channel(channels, str(wanted))
    if (found := find_candidates(channels)).is_guess:
        warn_of_guess(channels, found)
    return found.indices[0]


def warn_of_guess(channels: Sequence[Channel], found: Candidates, noun: str = "column") -> None:
    limits.warn(
        f"no heading says which {noun} is the ECG. {noun.capitalize()} {found.indices[0] + 1} "
        f"was read, since {found.why}. {offer(channels)}"
    )


def flag_for(channels: Sequence[Channel], index: int) -> str:
    """Return the `--lead VALUE` that picks a channel, as it can be typed."""
    heading, name = channels[index].heading.strip(), channels[index].name or ""
    # A heading may itself be a number, which then wins over a column's. None has nine digits.
    values = [name, leads.standard_lead(heading) or "", heading * (heading.isdecimal())]
    values = [value for value in values if len(value) < 4 or not value.isdecimal()]
    values += [str(index + 1), f"column{index + 1}", f"{index + 1:09}"]
    fitting = (v for v in values if _ONE_WORD.fullmatch(v) and find_channel(channels, v) == index)
    return f"--lead {next(fitting, values[-1])}"


def offer(channels: Sequence[Channel], indices: Sequence[int] = ()) -> str:
    """Return a sentence that offers each of some channels, or else each that can be read."""
    flags = []
    for index in (indices or _choosable(channels))[:_MOST_OFFERED]:
        if is_offered(channel := channels[index]):
            flag = flag_for(channels, index)
            is_told = not channel.name or flag.endswith(f" {channel.name}")
            flags.append(flag if is_told else f"{flag} ({channel.name})")
    return f"Pass {' or '.join(flags)} to choose." if flags else "Export the ECG again."


def is_offered(channel: Channel) -> bool:
    """Tell whether `--lead` would read the channel."""
    is_in_range = channel.fs_hz is None or limits.is_allowed_rate(channel.fs_hz)
    return is_in_range and not (channel.holds or channel.idle)


def _choosable(channels: Sequence[Channel]) -> list[int]:
    return [i for i, channel in enumerate(channels) if not (channel.holds or channel.idle)]


def _has_names_from_r(channels: Sequence[Channel]) -> bool:
    """Tell R's `V1`, `V2` and so on from chest leads, which are six and hold no times."""
    named = [channel for channel in channels if channel.heading]
    are_numbered = all(one.heading == f"V{number}" for number, one in enumerate(named, 1))
    return are_numbered and (len(named) > 6 or any(one.holds for one in named))


def _is_clear(channel: Channel) -> bool:
    name = channel.heading
    return leads.is_plain(name) or leads.is_standard(name) or channel.millivolts is not None


def _rank(channel: Channel) -> tuple[int, bool, bool]:
    place = {"II": 0, "I": 1}.get(leads.standard_lead(channel.heading) or "", 2)
    return place, not leads.is_plain(channel.heading), channel.millivolts is None
