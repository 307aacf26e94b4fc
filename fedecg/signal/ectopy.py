"""Which beats of a short recording are odd or early, judged on all of its leads at once.

An ectopic beat that hides in one lead shows in another. So these plain rules, told what kind of
ectopy the recording has, make weak labels for a model that sees a single lead.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats

DOUBTFUL = ""

# Distances between complexes: 0 for the same, and 1 for unrelated ones.
_ALIKE, _ODD, _ABERRANT = 0.06, 0.2, 0.5
_FEWEST_BEATS = 6
_EDGE_S = 0.3


@dataclass(frozen=True)
class Survey:
    """The beats of a recording, with each one's `distance` from the usual complex.

    `interval` is the one before the beat, as a share of the usual one, and NaN for the first.
    """

    beats: Ints
    distance: Floats
    interval: Floats


def survey_beats(leads: Floats, fs_hz: float) -> Survey | None:
    """Measure the beats of cleaned (leads, samples), or return None if there are too few."""
    smooth = ndimage.gaussian_filter1d(leads, 0.008 * fs_hz)
    speed = np.sum(np.gradient(smooth, axis=1) ** 2, axis=0)
    beats = detect_beats(np.sqrt(np.sum(leads**2, axis=0)), fs_hz)
    beats = beats[(beats > _EDGE_S * fs_hz) & (beats < leads.shape[1] - _EDGE_S * fs_hz)]
    if len(beats) < _FEWEST_BEATS:
        return None
    offsets = np.arange(-round(0.09 * fs_hz), round(0.09 * fs_hz) + 1)
    centres = beats.astype(float)
    for _ in range(2):
        places = np.rint(centres).astype(int)[:, None] + offsets
        centres = np.average(places, axis=1, weights=speed[places] + 1e-12)
    samples = np.arange(leads.shape[1])
    cuts = np.stack([np.interp(centres[:, None] + offsets, samples, lead) for lead in smooth], 1)
    cuts = (cuts - cuts.mean(axis=2, keepdims=True)).reshape(len(beats), -1)
    products = cuts @ cuts.T
    energy = products.diagonal() + 1e-12
    apart = 1 - 2 * products / (energy[:, None] + energy)

    intervals = np.diff(centres, prepend=np.nan)
    # In bigeminy half the beats are ectopic; the conducted ones are the later.
    lateness = np.nan_to_num(intervals / np.nanmean(intervals), nan=0.9).clip(max=1.1)
    distance = apart[(np.exp(-apart / _ALIKE) @ lateness**3).argmax()]
    between = (distance[1:] < _ODD) & (distance[:-1] < _ODD)
    usual = np.quantile(intervals[1:][between] if between.sum() > 1 else intervals[1:], 0.6)
    return Survey(np.rint(centres).astype(np.int64), distance, intervals / usual)


def name_beats(survey: Survey, ectopy: str, *, fibrillating: bool) -> NDArray[np.str_]:
    """Return N, S, V or `DOUBTFUL` for each beat. `ectopy` is S, V, or N if there is none."""
    distance, interval = survey.distance, survey.interval
    before, after = np.append(np.nan, interval[:-1]), np.append(interval[1:], np.nan)
    # Sinus arrhythmia quickens by degrees, and an atrial beat comes all at once.
    sudden = (interval < 0.87) & (interval < 0.88 * np.fmin(before, 1.1))
    early = (sudden & (after > 1.15 * interval)) | (interval < 0.75)
    in_time = {"N": ~(sudden & (interval < 0.8)), "V": ~(interval < 0.85), "S": ~(interval < 0.92)}
    names = np.full(len(distance), DOUBTFUL, "U1")
    interpolated = (
        (ectopy == "V") & np.append(False, distance[:-1] > _ODD) & (before + interval > 0.9)
    )
    names[(distance < _ALIKE) & (fibrillating | interpolated | in_time[ectopy])] = "N"
    if ectopy == "V":
        names[(distance > _ODD) & (interval < (1.3 if fibrillating else 1.02))] = "V"
    elif ectopy == "S" and not fibrillating:
        names[early & (distance < _ABERRANT)] = "S"
    return names
