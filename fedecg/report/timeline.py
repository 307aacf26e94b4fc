"""A whole recording at a glance: its heart rate over a lane for each label.

Places are in columns, of which a timeline has the same number however long the recording is.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedecg.inference.classification import Classification, Episode, Pulse
from fedecg.report import wording
from fedecg.signal.filters import WINDOW_S
from fedecg.signal.gaps import find_runs

COLUMNS = 860
RATE_HEIGHT = 120

_PIN_WIDTH = 19
_MOST_DOTS = 700  # up to this many, each beat is drawn by itself
_TICKS_S = (2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14_400, 43_200, 86_400, 259_200)


@dataclass(frozen=True)
class Timeline:
    """`rate_path` and the `lanes` are SVG paths. Ticks pair a place with its text.

    `pins` pair the place of each strip with that of its number.
    """

    rate_path: str
    rate_note: str
    each_beat: bool
    rate_ticks: list[tuple[float, int]]
    time_ticks: list[tuple[float, str]]
    lanes: dict[str, str]
    pins: list[tuple[float, float]]


def draw_timeline(
    result: Classification, episodes: list[Episode], labels: list[str], strips_s: list[float]
) -> Timeline:
    """Return the timeline, with lanes in the order of `labels`, and a pin where each strip is."""
    pulse, scale = Pulse(result.beats, result.windows), COLUMNS / result.seconds
    each_beat = len(pulse.intervals_s) <= _MOST_DOTS
    if each_beat:
        ranges = [
            (round(middle_s * scale), 60 / interval_s, 60 / interval_s)
            for middle_s, interval_s in zip(pulse.middles_s, pulse.intervals_s, strict=True)
        ]
    else:
        ranges = _range_by_column(pulse, result.seconds)
    top = 50 * math.ceil(max([100, *(high + 5 for _, _, high in ranges)]) / 50)

    def height(bpm: float) -> float:
        return round(RATE_HEIGHT * (1 - bpm / top), 1)

    tick_s = next((s for s in _TICKS_S if result.seconds / s <= 12.5), _TICKS_S[-1])
    return Timeline(
        rate_path="".join(f"M{x} {height(low)}V{height(high)}" for x, low, high in ranges),
        rate_note="from each beat to the next" if each_beat else f"over each {WINDOW_S:g} s",
        each_beat=each_beat,
        rate_ticks=[(height(bpm), bpm) for bpm in range(50, top + 1, 50)],
        time_ticks=[
            (round(time_s * scale, 1), wording.clock(time_s, result.seconds))
            for time_s in range(0, int(result.seconds + 0.05) + 1, tick_s)
        ],
        lanes={label: _lane(episodes, label, scale) for label in labels},
        pins=_spread([round((start_s + WINDOW_S / 2) * scale, 1) for start_s in strips_s]),
    )


def _spread(places: list[float]) -> list[tuple[float, float]]:
    """Pair each place with one near it, such that no two numbers overlap."""
    steps = _PIN_WIDTH * np.arange(len(places))
    pushed = np.maximum.accumulate(np.array(places) - steps) + steps
    return list(zip(places, np.minimum(pushed, COLUMNS - steps[::-1]).tolist(), strict=True))


def _range_by_column(pulse: Pulse, seconds: float) -> list[tuple[int, float, float]]:
    """Return the lowest and the highest rate of the windows that centre on each column."""
    rates: dict[int, list[float]] = {}
    step_s = min(WINDOW_S, seconds / COLUMNS)
    for middle_s in np.arange(step_s / 2, seconds, step_s).tolist():
        if bpm := pulse.rate(middle_s - WINDOW_S / 2, middle_s + WINDOW_S / 2):
            rates.setdefault(int(middle_s * COLUMNS / seconds), []).append(bpm)
    return [(column, min(found), max(found)) for column, found in rates.items()]


def _lane(episodes: list[Episode], label: str, scale: float) -> str:
    """Mark every column that the label touches, so that no episode is too short to show."""
    marked = np.zeros(COLUMNS, bool)
    for episode in (episode for episode in episodes if episode.label == label):
        left = min(round(episode.start * scale), COLUMNS - 1)
        marked[left : max(round(episode.end * scale), left + 1)] = True
    return "".join(f"M{left} 0H{right}" for left, right in find_runs(marked).tolist())
