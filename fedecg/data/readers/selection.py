"""Take one lead, or all of them, from a stored recording. Limb leads are derived as needed.

If over half of the chosen lead is unreadable, judged on five stretches of 10 s, the next that is
clearly better is read, with a warning.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fedecg.data.readers import choice, limits
from fedecg.data.readers.leads import STANDARD_LEADS, is_ecg, standard_lead
from fedecg.data.readers.stored import Stored
from fedecg.data.recording import Leads, Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

# Each limb lead as a sum of I and II (Einthoven and Goldberger).
_LIMB_WEIGHTS = {
    "I": (1, 0),
    "II": (0, 1),
    "III": (-1, 1),
    "aVR": (-0.5, -0.5),
    "aVL": (1, -0.5),
    "aVF": (-0.5, 1),
}
_STRETCH_S = 10
_STRETCHES = 5
_LEAST_READABLE = 0.5  # of a lead that is not dead
_CLEARLY_BETTER = 0.3


@dataclass(frozen=True)
class Chosen:
    """One lead, the index of its channel unless it is derived, and `why` it was taken."""

    recording: Recording
    index: int | None
    why: str


def one_lead(stored: Stored, wanted: str | None) -> Chosen:
    """Return the `wanted` lead, or else the preferred one among those that hold an ECG."""
    if wanted is not None:
        return _wanted_lead(stored, str(wanted))
    found = choice.find_candidates(stored.channels)
    first, *others = found.indices
    chosen = Chosen(_load(stored, [first])[0], first, found.why)
    if others and (share := _readable_share(chosen.recording)) < _LEAST_READABLE:
        chosen = _better_lead(stored, first, others, share) or chosen
    _check_samples([chosen.recording])
    if found.is_guess and chosen.index == first:
        choice.warn_of_guess(stored.channels, found, stored.noun)
    return chosen


def all_leads(stored: Stored, wanted: str | None = None) -> Leads:
    """Return every ECG lead, or the `wanted` one alone."""
    if wanted is not None:
        chosen = _wanted_lead(stored, str(wanted))
        lead = chosen.recording
        name = str(lead.lead) if chosen.index is None else _lead_name(stored, chosen.index)
        is_derived = chosen.index is None
        return Leads({name: lead.signal}, lead.fs_hz, lead.calibrated, (name,) * is_derived)
    found = choice.find_candidates(stored.channels)
    if found.is_guess:
        choice.warn_of_guess(stored.channels, found, stored.noun)
    indices = found.indices[:1] if found.is_guess else found.indices
    loaded = _aligned(_load(stored, indices))
    _check_samples(loaded)
    leads: dict[str, Recording] = {}
    for index, recording in zip(indices, loaded, strict=True):
        name = _lead_name(stored, index)
        leads[f"{name} ({stored.noun} {index + 1})" if name in leads else name] = recording
    derived = tuple(derivable(stored))
    leads |= {name: _derive(name, {key: leads[key] for key in _basis(stored)}) for name in derived}
    order = [*(name for name in STANDARD_LEADS if name in leads), *leads]
    calibrated = all(recording.calibrated for recording in loaded)
    return Leads({name: leads[name].signal for name in order}, loaded[0].fs_hz, calibrated, derived)


def derivable(stored: Stored) -> list[str]:
    """Return the limb leads that the file lacks, and that follow from two which it has."""
    held = _limb_leads(stored)
    return [name for name in _LIMB_WEIGHTS if name not in held] if _basis(stored) else []


def _limb_leads(stored: Stored) -> dict[str, int]:
    if not any(is_ecg(channel.heading) and not channel.idle for channel in stored.channels):
        return {}
    indices = reversed(choice.find_candidates(stored.channels).indices)
    named = {standard_lead(stored.channels[i].heading): i for i in indices}
    return {name: named[name] for name in _LIMB_WEIGHTS if name in named}


def _basis(stored: Stored) -> dict[str, int]:
    """Return two limb leads that can be added: both in volts, or both in counts."""
    for pair in combinations(_limb_leads(stored).items(), 2):
        if len({stored.channels[index].millivolts is None for _, index in pair}) == 1:
            return dict(pair)
    return {}


def _derive(name: str, basis: dict[str, Recording]) -> Recording:
    weights = np.linalg.solve(
        np.array([_LIMB_WEIGHTS[key] for key in basis]).T, _LIMB_WEIGHTS[name]
    )
    first, second = _aligned(list(basis.values()))
    signal = float(weights[0]) * first.signal + float(weights[1]) * second.signal
    return replace(first, signal=signal, lead=name)


def _wanted_lead(stored: Stored, wanted: str) -> Chosen:
    name = standard_lead(wanted) or ""
    if choice.find_channel(stored.channels, wanted) is None and name in derivable(stored):
        basis = _basis(stored)
        loaded = dict(zip(basis, _load(stored, list(basis.values())), strict=True))
        why = f"--lead names it, and it follows from {' and '.join(basis)}"
        chosen = Chosen(_derive(name, loaded), None, why)
    else:
        index = choice.require_channel(stored.channels, wanted, stored.noun)
        chosen = Chosen(_load(stored, [index])[0], index, "--lead names it")
    _check_samples([chosen.recording])
    return chosen


def _load(stored: Stored, indices: list[int]) -> list[Recording]:
    several = sum(not (channel.holds or channel.idle) for channel in stored.channels) > 1
    names = [
        stored.channels[i].name or (f"{stored.noun} {i + 1}" if several else None) for i in indices
    ]
    loaded = stored.load(indices)
    return [replace(one, lead=name) for one, name in zip(loaded, names, strict=True)]


def _check_samples(recordings: list[Recording]) -> None:
    if all(np.isnan(recording.signal).all() for recording in recordings):
        raise InputError(limits.NO_SAMPLES)


def _lead_name(stored: Stored, index: int) -> str:
    channel = stored.channels[index]
    name = standard_lead(channel.heading) or channel.name or "ECG"
    return "ECG" if name.upper() in {"ECG", "EKG"} else name


def _aligned(recordings: list[Recording]) -> list[Recording]:
    """Return the leads at the highest of their rates, padded to the longest of their lengths."""
    fs_hz = max(recording.fs_hz for recording in recordings)
    samples = round(max(recording.seconds for recording in recordings) * fs_hz)
    limits.check_samples(samples * len(recordings))

    def aligned(recording: Recording) -> Floats:
        signal = recording.signal
        if recording.fs_hz != fs_hz:
            places = np.arange(round(recording.seconds * fs_hz)) * recording.fs_hz / fs_hz
            signal = np.interp(places, np.arange(len(signal)), signal).astype(np.float32)
        missing = samples - len(signal)
        return np.pad(signal, (0, missing), constant_values=np.nan) if missing else signal

    return [replace(one, signal=aligned(one), fs_hz=fs_hz) for one in recordings]


def _readable_share(recording: Recording) -> float:
    """Return how much of a lead is usable ECG, judged on a few stretches spread over it."""
    from fedecg.signal.quality import find_unreadable  # slow to import, and seldom needed

    signal, size = recording.signal, round(_STRETCH_S * recording.fs_hz)
    if recording.seconds < 2:
        return 1.0  # too short to judge
    parts = np.array_split(signal, int(np.clip(len(signal) // size, 1, _STRETCHES)))
    shares = []
    for part in parts:
        stretch = part[max(len(part) - size, 0) // 2 :][:size]
        spans = find_unreadable(stretch, recording.fs_hz)
        shares.append(1 - sum(end - start for start, end in spans) * recording.fs_hz / len(stretch))
    return float(np.mean(shares))


def _better_lead(stored: Stored, first: int, others: list[int], share: float) -> Chosen | None:
    """Return the first of the `others` that is much more readable than the preferred lead."""
    for index in others:
        try:
            (recording,) = _load(stored, [index])
        except InputError:
            continue
        if _readable_share(recording) >= max(_LEAST_READABLE, share + _CLEARLY_BETTER):
            dead = stored.channels[first].name or f"{stored.noun} {first + 1}"
            why = f"{dead} is mostly flat, noise or missing"
            flag = choice.flag_for(stored.channels, first)
            limits.warn(f"{why}, so {recording.lead} was read. Pass {flag} to read it even so.")
            return Chosen(recording, index, why)
    return None


def with_limb_leads(leads: Leads) -> Leads:
    """Return leads of one unit with the limb leads that follow from any two of them."""
    held = [name for name in _LIMB_WEIGHTS if name in leads.signals]
    basis = {name: Recording(leads.signals[name], leads.fs_hz) for name in held[:2]}
    missing = [name for name in _LIMB_WEIGHTS if name not in held] if len(basis) == 2 else []
    derived = {name: _derive(name, basis).signal for name in missing}
    return replace(leads, signals=leads.signals | derived, derived=(*leads.derived, *derived))
