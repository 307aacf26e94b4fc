"""Beat detection in one lead, whatever its gain, polarity and sampling rate.

Humps in the envelope of the QRS band are candidates. Each is scored against the beats and the noise
around it, on both sides, so nothing has to be learnt first and a 10 s window does as well as a long
recording. The rhythm then settles the doubtful ones.

1. Average over one cycle of 50 Hz and one of 60 Hz, and resample to 128 Hz.
2. Take the envelope of 5.5-25 Hz (height) and of 13-31 Hz (sharpness). Humps in the first, at least
   200 ms apart, are candidates.
3. Score each against the typical beat of the 11 s around it, and the noise of the second around it.
   Wide beats pass by height, and small beats beside huge wide ones by sharpness.
4. Discard one that is lower than a close neighbour (a P wave), or much duller than the one before
   (a T wave).
5. Drop a weak beat that splits a usual interval and resembles no others. In an interval 1.5 times
   the usual, accept a near miss.
6. Mark the largest swing from the baseline. Where R and S are about equal, follow the neighbours.

It is tested from 100 to 2,000 Hz, and loses beats above about 280 bpm. It may miss a beat that the
signal's end cuts in two, or a low wide one in the last 150 ms. A blocked P wave over a third as
tall as the QRS can count as a beat, and wander of several millivolts can move a mark by 80 ms.
"""

import numpy as np

from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.envelope import (
    QRS_BAND_HZ,
    SHARP_BAND_HZ,
    WORK_FS_HZ,
    around,
    average_out_hum,
    blocks,
    envelope,
    noise_floor,
    offsets_within,
    running_median,
    to_work_rate,
    unit_shapes,
)
from fedecg.signal.gaps import bridge
from fedecg.signal.library import scipy_signal

_REFRACTORY_S = 0.2
_STRETCH_S = 1.6  # most stretches this long hold a beat, down to 20 bpm

# Scores. A candidate that reaches 1 is a beat unless the rhythm speaks against it.
_ENOUGH_IN_A_PAUSE = 0.8
_BEYOND_DOUBT = 2.0

# How far a hump overshadows its neighbours: lags in seconds, and the share of its height at each.
_ANY_WAVE_SHADOW = ((0.23, 0.33), (0.95, 0.0))
_T_WAVE_SHADOW = ((0.33, 0.43, 0.55), (0.22, 0.06, 0.0))


def _beat_level(heights: Floats, places: Ints) -> Floats:
    """Return the height of a typical beat near each place."""
    count = max(1, round(len(heights) / WORK_FS_HZ / _STRETCH_S))
    starts = np.arange(count) * len(heights) // count
    tallest = np.maximum.reduceat(heights, starts)
    live = tallest > 0
    if not live.any():
        return np.zeros(len(places))
    # The long median keeps the level from sinking to the noise when the heart pauses.
    level = np.maximum(running_median(tallest[live], 7), running_median(tallest[live], 31) / 2)
    return np.interp(places, starts[live] + len(heights) / count / 2, level)


def _score_candidates(trace: Floats) -> tuple[Ints, Floats]:
    """Return the humps that are not another beat's P or T wave, and their scores."""
    qrs, sharp = envelope(trace, QRS_BAND_HZ), envelope(trace, SHARP_BAND_HZ)
    padded = np.concatenate([[0], qrs, [0]])  # so that a hump may peak on the very edge
    places = scipy_signal.find_peaks(padded, distance=int(_REFRACTORY_S * WORK_FS_HZ))[0] - 1
    times_s, height, sharpness = places / WORK_FS_HZ, qrs[places], sharp[places]
    level, sharp_level = _beat_level(qrs, places), _beat_level(sharp, places)
    # A wide beat passes by its height, and a small one beside huge wide ones by its sharpness.
    scores = np.maximum(
        height / (0.33 * level + noise_floor(qrs, places)),
        sharpness / (0.175 * sharp_level + 2.5 * noise_floor(sharp, places)).clip(min=1e-300),
    )

    # A beat may lie just outside the trace, and leave its T wave or its P wave inside.
    t_shadow = 0.6 * sharp_level * np.interp(times_s, *_T_WAVE_SHADOW)
    shadow = 0.3 * level * np.interp(len(trace) / WORK_FS_HZ - times_s, *_ANY_WAVE_SHADOW)
    for step in (1, 2):
        lags_s = times_s[step:] - times_s[:-step]
        share, t_share = np.interp(lags_s, *_ANY_WAVE_SHADOW), np.interp(lags_s, *_T_WAVE_SHADOW)
        shadow[step:] = np.maximum(shadow[step:], share * height[:-step])
        shadow[:-step] = np.maximum(shadow[:-step], share * height[step:])
        t_shadow[step:] = np.maximum(t_shadow[step:], t_share * sharpness[:-step])
    clear = (height > shadow) & (sharpness > t_shadow)
    return places[clear], scores[clear]


def _usual_intervals(beats: Ints) -> Floats:
    return running_median(np.diff(beats).astype(np.float64), 11)


def _drop_intruders(trace: Floats, beats: Ints, scores: Floats) -> Ints:
    """Drop doubtful beats that split one usual interval and look like no two beats nearby."""
    if len(beats) < 4:
        return beats
    splitting = beats[2:] - beats[:-2] < 1.1 * _usual_intervals(beats)[1:]
    suspects = np.flatnonzero(splitting & (scores[1:-1] < _BEYOND_DOUBT)) + 1
    kept = np.ones(len(beats), bool)
    for row in suspects[np.argsort(scores[suspects])]:
        if kept[row - 1] and kept[row + 1]:
            shapes = unit_shapes(trace, beats[max(0, row - 8) : row + 9])
            kept[row] = np.count_nonzero(shapes @ shapes[min(row, 8)] > 0.8) > 2
    return beats[kept]


def _search_pauses(beats: Ints, places: Ints, scores: Floats) -> Ints:
    """Add the best near miss from each interval that is long enough to have lost a beat."""
    if len(beats) < 4:
        return beats
    usual = _usual_intervals(beats)
    found = []
    for row in np.flatnonzero(np.diff(beats) > 1.5 * usual):
        margin = max(0.3 * WORK_FS_HZ, usual[row] / 2)
        first, last = np.searchsorted(places, [beats[row] + margin, beats[row + 1] - margin])
        if first < last and scores[first:last].max() > _ENOUGH_IN_A_PAUSE:
            found.append(places[first + scores[first:last].argmax()])
    return np.union1d(beats, found) if found else beats


def _main_deflections(trace: Floats, beats: Ints) -> tuple[Ints, Ints]:
    """Return the place and the sign of each beat's largest swing from its baseline."""
    wide = offsets_within(0.2, step=2)
    nearby = np.sort(around(trace, beats.clip(wide[-1], len(trace) - wide[-1]), wide))
    offsets = offsets_within(0.07)
    swings = around(trace, beats, offsets) - nearby[:, nearby.shape[1] // 2, None]
    up, down = swings.max(axis=1), -swings.min(axis=1)
    # Where R and S are about as large, hopping between them would look like an uneven rhythm.
    lean = np.sign(np.convolve(np.sign(up - down), np.ones(31))[15:-15])
    signs = np.where(up * 1.5**lean > down, 1, -1)
    return beats + offsets[(signs[:, None] * swings).argmax(axis=1)], signs


def _detect_in_block(signal: Floats, fs_hz: float) -> Ints:
    smooth = average_out_hum(bridge(signal), fs_hz)
    trace = to_work_rate(smooth, fs_hz)
    places, scores = _score_candidates(trace)
    beats = _drop_intruders(trace, places[scores > 1], scores[scores > 1])
    beats = _search_pauses(beats, places, scores)
    if len(beats) == 0:
        return beats

    peaks, signs = _main_deflections(trace, beats)
    reach = int(fs_hz / WORK_FS_HZ)
    offsets = np.arange(-reach, reach + 1)
    samples = np.rint(peaks * fs_hz / WORK_FS_HZ).astype(np.int64)
    samples += offsets[(signs[:, None] * around(smooth, samples, offsets)).argmax(axis=1)]
    return samples.clip(0, len(signal) - 1)


def detect_beats(signal: Floats, fs_hz: float) -> Ints:
    """Return the sample index of each QRS complex's main deflection, in rising order.

    The signal may be raw or cleaned, in any unit, with NaN where samples are missing. A flat or
    very short one has no beats. Noise has false ones: `find_unreadable` says where it is.
    """
    beats = [np.empty(0, np.int64)]
    for block, context in blocks(signal, fs_hz):
        if len(signal) < _REFRACTORY_S * fs_hz:
            break
        found = context.start + _detect_in_block(signal[context], fs_hz)
        # Two blocks may place a beat on their seam a sample apart: take it once, from either.
        slack = _REFRACTORY_S / 2 * fs_hz
        first = max([block.start - slack, *(beats[-1][-1:] + slack)])
        beats.append(found[(found > first) & (found < block.stop)])
    return np.concatenate(beats)
