"""Labelled beats as a worse recorder would give them: on another lead, in noise, found anew."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

from fedecg.data.tasks import BeatTask
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.artefacts import worn_noise
from fedecg.signal.filters import Filters

MATCH_S = 0.15  # as in ANSI/AAMI EC57

_HALF_TURN_S = 420
_SPELL_S = 20  # how long one level of noise lasts
_USUAL_NOISE, _MOST_NOISE = 0.03, 0.25  # as shares of the height of a QRS


def _nearest(places: Ints, among: Ints) -> Ints:
    return np.searchsorted((among[1:] + among[:-1]) / 2, places)


def match_beats(found: Ints, annotated: Ints, fs_hz: float) -> Ints:
    """Return the annotated beat that each found one is, or -1. None is matched twice."""
    if len(found) == 0 or len(annotated) == 0:
        return np.full(len(found), -1)
    nearest = _nearest(found, annotated)
    mutual = _nearest(annotated, found)[nearest] == np.arange(len(found))
    return np.where(mutual & (np.abs(found - annotated[nearest]) <= MATCH_S * fs_hz), nearest, -1)


def of_unit_height(lead: Floats, fs_hz: float, beats: Ints) -> Floats:
    """Return the lead about zero, with its usual QRS 1 high."""
    reach = max(round(0.06 * fs_hz), 1)
    places = (beats[:, None] + np.arange(-reach, reach + 1)).clip(0, len(lead) - 1)
    return (lead - lead.mean()) / (np.median(np.ptp(lead[places], axis=1)) or 1)


def turning_lead(first: Floats, second: Floats, fs_hz: float, rng: Generator) -> Floats:
    """Return a lead that turns slowly through the plane of two."""
    angles = np.pi * (rng.random() + np.arange(len(first)) / fs_hz / _HALF_TURN_S)
    return np.cos(angles) * first + np.sin(angles) * second


def with_noise(lead: Floats, fs_hz: float, rng: Generator) -> Floats:
    """Return a lead of unit height with spells of noise, most of them slight."""
    samples = len(lead)
    knots = np.linspace(0, samples, 2 + int(samples / fs_hz / _SPELL_S))
    levels = np.exp(np.interp(np.arange(samples), knots, rng.normal(0, 1.2, len(knots))))
    noise = worn_noise(rng, fft.next_fast_len(samples, real=True), fs_hz)[:samples]
    return lead + (_USUAL_NOISE * levels).clip(max=_MOST_NOISE) * noise


def describe_anew(
    task: BeatTask,
    lead: Floats,
    fs_hz: float,
    filters: Filters,
    *,
    real: Ints,
    wanted: Ints,
    is_normal: NDArray[np.bool_],
) -> Floats:
    """Return a row for each of the `wanted` beats, among those that the detector finds in `lead`.

    `real` are all the beats that there are. A false detection takes the place of a normal beat
    next to it, which teaches a model not to call an artefact ectopic.
    """
    found = task.detect(lead, fs_hz)
    matches = match_beats(wanted, found, fs_hz)
    places = np.where(matches < 0, wanted, np.append(found, 0)[matches])
    beats = np.union1d(found, places)
    false = found[match_beats(found, real, fs_hz) < 0]
    beside = _nearest(false, wanted)
    replaces = is_normal[beside] & (np.abs(false - wanted[beside]) < fs_hz / 2)
    places[beside[replaces]] = false[replaces]
    only, order = np.unique(np.searchsorted(beats, places), return_inverse=True)
    return task.rows(lead, fs_hz, beats, filters, only)[order]
