"""The leads of a recording that a model takes, and where at least one of them is readable.

Limb leads are derived from any two, and a lead with no name counts as II. A model of `lead-net`
alone takes up to twelve that are not flat, whatever they are called. In another unit than
millivolts, a typical QRS is taken as 1 mV.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fedecg.data.labelling import find_leads
from fedecg.data.readers.leads import STANDARD_LEADS, is_ecg, standard_lead
from fedecg.data.readers.selection import with_limb_leads
from fedecg.data.recording import Leads
from fedecg.data.store import NO_STRIP
from fedecg.data.tasks.kinds import split_names
from fedecg.errors import InputError, listed
from fedecg.inference.checks import checked
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.quality import Span, find_unreadable

Signal = ArrayLike | Mapping[str, ArrayLike]
UNNAMED = "ECG"

_CLEAREST = ("II", "V5", "I", "V2")  # for finding beats; they share few electrodes
_LIMBS = STANDARD_LEADS[:6]
_MOST_SEARCHED = 4
_SAME_BEAT_S = 0.2


def name_leads(
    signal: Signal, fs: float, names: Sequence[str] | None, wanted: Sequence[str]
) -> Leads:
    """Return what a caller passed as named leads, with any limb leads that follow from them."""
    columns: Sequence[ArrayLike]
    if hasattr(signal, "keys") and getattr(signal, "ndim", 2) == 2:  # a dict or a DataFrame
        table = dict(cast("Mapping[str, ArrayLike]", signal))
        names = split_names(table if names is None else names)
        by_name = {str(name).strip(): samples for name, samples in table.items()}
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"the signal has no {listed(missing)}, only {listed(list(by_name))}.")
        columns = [by_name[name] for name in names]
    else:
        columns = _columns(signal)
        names = _usual_names(len(columns), wanted) if names is None else split_names(names)
    if len(names) != len(columns) or not names:
        raise InputError(f"the signal has {len(columns)} leads, and `leads` names {len(names)}.")
    standard = [standard_lead(name) or name for name in names]
    if len(set(standard)) < len(standard):
        raise InputError(f"the leads {listed(names)} name one lead twice. Keep one of the two.")
    # A table may hold other columns, such as the time or a note.
    needed = {name.casefold() for name in (*wanted, *STANDARD_LEADS)}
    named = dict(zip(standard, columns, strict=True))
    leads = {name: own for name, own in named.items() if name.casefold() in needed or is_ecg(name)}
    if len(named) > 1 and not leads:
        raise InputError(f"none of {listed(names)} is named as a lead, such as II or V1.")
    named = leads or named
    signals = {name: checked(samples, fs)[0] for name, samples in named.items()}
    if len({len(samples) for samples in signals.values()}) > 1:
        raise InputError("the leads differ in length. Pad the shorter ones with NaN.")
    return with_limb_leads(Leads(signals, float(fs)))


def _columns(signal: Signal) -> Sequence[ArrayLike]:
    try:
        samples = np.asanyarray(signal)
    except ValueError:
        raise InputError("the leads differ in length. Pad the shorter ones with NaN.") from None
    if samples.ndim != 2:
        return [samples]
    return list(samples if samples.shape[0] < samples.shape[1] else samples.T)


def _usual_names(count: int, wanted: Sequence[str]) -> Sequence[str]:
    if count == len(wanted):
        return wanted
    if count in (1, len(STANDARD_LEADS)):
        return STANDARD_LEADS if count > 1 else [UNNAMED]
    raise InputError(
        f"the signal has {count} leads. Say which, e.g. leads=['I', 'II'], or pass a dict of them."
    )


def shared_leads(leads: Leads, wanted: Sequence[str]) -> Leads:
    """Return the leads that a model takes, by its names. One that names none takes one lead."""
    held = list(leads.signals)
    places = find_leads(held, wanted)
    if len(wanted) == 1 and held == [UNNAMED]:
        places = [0]
    signals = {
        name: leads.signals[held[place]]
        for name, place in zip(wanted or [held[places[0]]], places, strict=True)
        if place != NO_STRIP
    }
    if not signals:
        raise InputError(
            f"the recording has the leads {listed(held)}, and the model takes "
            f"{listed(wanted, 12)}. Use a model that shares one."
        )
    return replace(leads, signals=signals)


def live_leads(leads: Leads, most: int) -> Leads:
    """Return the leads that are not flat, by their own names, for a model that minds no names."""
    alive = [name for name, samples in leads.signals.items() if _varies(samples)]
    if not set(leads.signals) & set(_LIMBS) <= set(alive):  # what was derived from it is no lead
        alive = [name for name in alive if name not in leads.derived]
    kept = alive[:most] or list(leads.signals)[:1]
    return replace(leads, signals={name: leads.signals[name] for name in kept})


def find_beats(leads: Leads) -> tuple[str, Ints, list[Span]]:
    """Return the clearest lead, the beats, and the spans in which no lead tried is readable.

    Where one lead is unreadable, the beats are those of the next.
    """
    fs_hz, signals = leads.fs_hz, leads.signals
    order = [name for name in dict.fromkeys([*_CLEAREST, *signals]) if name in signals]
    alive = [name for name in order if _varies(signals[name])] or order[:1]
    spans, lost_s, found = [(0.0, leads.seconds)], {}, []
    for name in alive[:_MOST_SEARCHED]:
        beats = detect_beats(signals[name], fs_hz)
        own = find_unreadable(signals[name], fs_hz, beats)
        found.append(beats[_within(beats / fs_hz, spans) & ~_within(beats / fs_hz, own)])
        spans, lost_s[name] = _overlaps(spans, own), sum(end - start for start, end in own)
        if not spans:
            break
    beats = np.sort(np.concatenate(found))
    if len(found) > 1:
        beats = beats[np.diff(beats, prepend=-np.inf) > _SAME_BEAT_S * fs_hz]
    return min(lost_s, key=lost_s.__getitem__), beats, spans


def _varies(samples: Floats) -> bool:
    return bool(np.fmax.reduce(samples) > np.fmin.reduce(samples))


def _within(times_s: Floats, spans: Sequence[Span]) -> np.ndarray:
    return np.searchsorted(np.ravel(spans), times_s, "right") % 2 == 1


def _overlaps(some: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    edges = np.unique([*np.ravel(some), *np.ravel(others)])
    middles = (edges[:-1] + edges[1:]) / 2
    both = _within(middles, some) & _within(middles, others)
    return list(zip(edges[:-1][both].tolist(), edges[1:][both].tolist(), strict=True))
