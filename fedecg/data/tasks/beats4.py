"""Normal, bundle branch block and premature ventricular beats (Pomprapa et al.).

The paper adds the places of the waves to the samples, and its parameter count leaves room for one
row of 300 values. How they share that row is our choice. The filters pass nothing that needs
360 Hz, so half the rate leaves room for how the beat differs from the patient's usual one.

With the beat alone, sensitivity on validation data stays under 99%.
"""

import numpy as np

from fedecg.data.tasks.kinds import WITH_MOMENTUM, BeatTask
from fedecg.signal import spline
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.cuts import FUTURE_S, Stretch

_TIMES_S = np.arange(-60, 78) / 180
_USUAL_BEATS = 25
_REPEATS = 4  # each measure fills one cell of the network's two poolings


def _describe(stretch: Stretch, rows: Ints) -> Floats:
    every = stretch.cut(slice(None), _TIMES_S)
    past, recent = stretch.history(rows, _USUAL_BEATS)
    usual = np.median(every[np.where(recent, past, rows[:, None])], axis=1)
    samples = np.hstack([every[rows], every[rows] - usual]) / stretch.usual_height(rows)[:, None]
    near = slice(max(rows[0] - 1, 0), rows[-1] + 2)
    waves = spline.locate_waves(stretch.signal, stretch.fs_hz, stretch.beats[near])
    waves = waves[rows - near.start][:, [0, 1, 3, 4]]
    lags_s = (waves - stretch.beats[rows, None]) / stretch.fs_hz * (waves != spline.ABSENT)
    mean_s = stretch.mean_interval_s(rows)
    before = np.log(stretch.interval_s(rows) / mean_s)
    after = np.log(stretch.after_s[rows] / np.minimum(mean_s, FUTURE_S))
    measures = np.column_stack([lags_s * [1, 4, 4, 1], 2 * before, 2 * after])
    return np.hstack([samples, measures.repeat(_REPEATS, axis=1)]).clip(-4, 4)


TASK = BeatTask(
    name="beats4",
    labels={"N": "N", "L": "LBBB", "R": "RBBB", "V": "PVC"},
    detect=spline.detect_beats,
    describe=_describe,
    width=300,
    inputs="138 samples of a beat at 180 Hz, and their differences from the usual beat; then the "
    "places of its P, Q, S and T waves and the intervals before and after it, four times each.",
    label_smoothing=0.0,
    settings={**WITH_MOMENTUM, "models": ("beat-cnn",), "balance": "duplicate", "local_steps": 20},
)
