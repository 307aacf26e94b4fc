"""A patient's own beats, laid out anew in another rhythm.

Hospitals hold few flutters and atrial beats, and fewer in patients who also have a bundle branch
block. The beats of a window in sinus rhythm can show any of them, in all of its leads.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import MODEL_FS_HZ, WINDOW_S
from fedecg.signal.library import scipy_signal

_P_START, _QRS_START, _QRS_END = -38, -11, 9  # samples from the middle of the QRS
_TIMES_S = np.arange(round(WINDOW_S * MODEL_FS_HZ), dtype=np.float32) / MODEL_FS_HZ
_MOST_BEATS = 48


class Rhythm(NamedTuple):
    """The interval before each beat, the height of its P wave, and what the atria do besides.

    A height of 1 is the patient's own wave, and 0 is none. `atrial` has a row for each direction
    in which the atria's waves point. `briskness` narrows every wave, as in a child's heart.
    """

    intervals_s: Floats
    p_waves: Floats
    atrial: Floats | None = None
    av_delay_s: float = 0.0
    briskness: float = 1.0


def sinus(rng: Generator, rate_bpm: float, swing: float = 0.02) -> Rhythm:
    """Return beats that quicken and slow by `swing` with breathing."""
    times_s = np.arange(_MOST_BEATS) * 60 / rate_bpm
    breath = np.sin(2 * np.pi * (rng.uniform(0.1, 0.3) * times_s + rng.random()))
    scatter = rng.normal(0, rng.uniform(0.1, 0.4), _MOST_BEATS)
    return Rhythm(60 / rate_bpm * (1 + swing * (breath + scatter)), np.ones(_MOST_BEATS))


def with_atrial_beats(rng: Generator, usual: Rhythm) -> Rhythm:
    """Return the rhythm with early beats, whose P waves differ, and a pause after each."""
    intervals_s, p_waves = usual.intervals_s.copy(), usual.p_waves.copy()
    inside = np.flatnonzero(abs(np.cumsum(intervals_s) - 6.2) < 3.8)
    if rng.random() < 0.15:
        early = np.arange(rng.integers(2), _MOST_BEATS - 1, rng.choice([2, 3, 4]))
    else:
        early = np.unique(rng.choice(inside, rng.choice([1, 1, 1, 2, 3])))
    coupling = rng.uniform(0.5, 0.82) * rng.normal(1, 0.03, len(early))
    intervals_s[np.setdiff1d(early + 1, early)] *= rng.uniform(1, 1.35)
    intervals_s[early] = np.maximum(coupling * intervals_s[early], 0.33)
    p_waves[early] = rng.uniform(-1, 1.2)
    return usual._replace(intervals_s=intervals_s, p_waves=p_waves)


def _waves(phases: Floats, harmonics: Floats, rng: Generator) -> Floats:
    orders = np.arange(1, len(harmonics) + 1)[:, None]
    shifts = rng.uniform(0, 2 * np.pi, (2, len(harmonics), 1))
    return (harmonics[:, None] * np.sin((orders * phases + shifts).astype(np.float32))).sum(axis=1)


def flutter(rng: Generator) -> Rhythm:
    """Return waves at 220 to 340 a minute, of which every second to fourth is conducted."""
    cycle_s = 60 / rng.triangular(220, 285, 340)
    ratios = ((2,), (2,), (3,), (4,), (2, 3, 4), (2, 2, 4), (3, 4, 4, 5))[rng.integers(7)]
    lags_s = rng.normal(0, 0.002 if len(ratios) == 1 else rng.uniform(0, 0.025), _MOST_BEATS + 1)
    intervals_s = cycle_s * rng.choice(ratios, _MOST_BEATS) + np.diff(lags_s)
    harmonics = rng.uniform(0.1, 0.45) ** np.arange(3)
    waves = _waves(2 * np.pi * _TIMES_S / cycle_s, harmonics, rng)
    return Rhythm(intervals_s, np.zeros(_MOST_BEATS), rng.uniform(0.03, 0.1) * waves)


def fibrillation(rng: Generator) -> Rhythm:
    """Return beats at independent intervals, over small waves that keep changing."""
    usual_s = 60 / rng.triangular(42, 85, 175)
    intervals_s = usual_s * rng.lognormal(0, rng.uniform(0.12, 0.28), _MOST_BEATS)
    knots_s = np.linspace(0, WINDOW_S, 40)
    hz, height = (np.interp(_TIMES_S, knots_s, rng.lognormal(0, s, 40)) for s in (0.2, 0.5))
    phases = 2 * np.pi * np.cumsum(rng.uniform(5, 8) * hz) / MODEL_FS_HZ
    waves = rng.exponential(0.012) * height * _waves(phases, np.array([1, 0.3]), rng)
    return Rhythm(intervals_s.clip(min=0.27), np.zeros(_MOST_BEATS), waves)


def tachycardia(rng: Generator) -> Rhythm:
    """Return a fast, even rhythm with no P wave, as from a circuit in the AV node."""
    return sinus(rng, rng.uniform(145, 215), 0.004)._replace(p_waves=np.zeros(_MOST_BEATS))


def _even_beats(leads: Floats) -> Ints | None:
    """Return the middle of each whole QRS, or None unless they come evenly at a resting rate."""
    slopes = uniform_filter1d(uniform_filter1d(np.abs(np.diff(leads)).sum(axis=0), 11), 5)
    peaks, _ = scipy_signal.find_peaks(slopes, height=0.6 * np.sort(slopes)[-25], distance=32)
    intervals = np.diff(peaks)
    if len(peaks) < 7 or intervals.min() < 80 or intervals.max() > 1.25 * intervals.min():
        return None
    return peaks[(peaks >= -_P_START) & (peaks < leads.shape[1] - 70)]


def _pieces(leads: Floats, places: Floats) -> Floats:
    """Return (lead, beat, time) read at `places`, each tilted to start and end at 0."""
    left = places.astype(int)
    share = (places - left).astype(np.float32)
    pieces = leads[:, left] * (1 - share) + leads[:, left + 1] * share
    ramp = np.linspace(0, 1, places.shape[1], dtype=np.float32)
    return pieces - pieces[..., :1] * (1 - ramp) - pieces[..., -1:] * ramp


def repace(leads: Floats, rhythm: Rhythm, rng: Generator) -> Floats | None:
    """Return a window (lead, time) in `rhythm`, or None if its own is too uneven to cut up."""
    if (peaks := _even_beats(leads)) is None:
        return None
    samples, own = leads.shape[1], float(np.median(np.diff(peaks)))
    times = np.cumsum(rhythm.intervals_s) * MODEL_FS_HZ - rng.uniform(1, 2) * MODEL_FS_HZ
    times = np.rint(times[times < samples - _P_START]).astype(int)
    # The T wave and the PR interval shorten as the rate rises.
    pace = np.clip(np.median(rhythm.intervals_s) * MODEL_FS_HZ / own, 0.3, 1.3)
    qrs = np.arange(_QRS_START, _QRS_END, rhythm.briskness)
    t_wave = np.arange(_QRS_END, min(own + _P_START, 66), pace**-0.5 * rhythm.briskness**0.5)
    p_wave = np.arange(_P_START, _QRS_START + 1, pace**-0.2 * rhythm.briskness**0.8)
    complexes = _pieces(leads, peaks[:, None] + np.r_[qrs, t_wave])
    p_waves = _pieces(leads, np.add.outer(peaks, p_wave))
    p_start = _QRS_START + 1 - p_waves.shape[2] - round(rhythm.av_delay_s * MODEL_FS_HZ)

    margin = 3 * MODEL_FS_HZ
    made = np.zeros((len(leads), samples + 2 * margin), np.float32)
    for number, (time, height) in enumerate(zip(times + margin, rhythm.p_waves, strict=False)):
        beat = number % len(peaks)
        made[:, time + _QRS_START :][:, : complexes.shape[2]] += complexes[:, beat]
        if height:
            made[:, time + p_start :][:, : p_waves.shape[2]] += float(height) * p_waves[:, beat]
    made = (made - uniform_filter1d(made, 2 * MODEL_FS_HZ))[:, margin:-margin]
    if rhythm.atrial is not None:
        angles = rng.uniform(0, 2 * np.pi, len(leads))
        heights = np.ptp(complexes[:, 0], axis=1) ** 0.5 * rng.uniform(0.3, 1.3, len(leads))
        made += (heights * [np.cos(angles), np.sin(angles)]).T @ rhythm.atrial
    # Between the pieces the line would be cleaner than any recording's.
    grain = 0.4 * np.median(np.abs(np.diff(p_waves[:, 0], 2)), axis=1)[:, None]
    return made + grain * rng.standard_normal(samples, np.float32)
