"""Runs of windows that share a label or a finding, and the strips that show them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from fedecg.inference.classification import UNCERTAIN, UNREADABLE, Classification, Episode, Window
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S
from fedecg.signal.gaps import find_runs

_LEAD_IN_S = 4  # a long unreadable span is shown from where the signal was lost


def strip_start(window: Window, total_s: float) -> float:
    """Return the start of the 10 s around a window of a recording that is `total_s` long."""
    spare_s = max(WINDOW_S - (window.end - window.start), _LEAD_IN_S * (window.label == UNREADABLE))
    return round(max(min(window.start - spare_s / 2, total_s - WINDOW_S), 0.0), 3)


def _episode(
    label: str, run: Sequence[Window], sureness: Sequence[float], total_s: float
) -> Episode:
    best = max(range(len(run)), key=lambda i: (round(run[i].end - run[i].start), sureness[i]))
    reasons = [window.reason for window in run]
    reason = max(dict.fromkeys(reasons), key=reasons.count)
    strip_s = strip_start(run[best], total_s)
    return Episode(label, run[0].start, run[-1].end, strip_s, round(sureness[best], 4), reason)


def label_episodes(windows: Sequence[Window]) -> list[Episode]:
    """Return the runs of windows that share a label."""
    runs = [(label, list(run)) for label, run in groupby(windows, lambda window: window.label)]
    return [_episode(c, run, [w.confidence for w in run], windows[-1].end) for c, run in runs]


def finding_episodes(
    windows: Sequence[Window], probabilities: Mapping[str, Floats]
) -> tuple[Episode, ...]:
    """Return the runs of each finding in order of time, given its probability in each window."""
    episodes = [
        _episode(name, windows[first:last], own[first:last].tolist(), windows[-1].end)
        for name, own in probabilities.items()
        for first, last in find_runs(np.array([name in (w.found or ()) for w in windows]))
    ]
    return tuple(sorted(episodes, key=lambda episode: episode.start))


def every_episode(result: Classification) -> list[Episode]:
    """Return the episodes of each label, or of each finding and of what was withheld."""
    by_label = label_episodes(result.windows)
    if result.episodes is None:
        return by_label
    withheld = [episode for episode in by_label if episode.label in (UNCERTAIN, UNREADABLE)]
    return sorted([*result.episodes, *withheld], key=lambda episode: episode.start)


def notable_episodes(episodes: Sequence[Episode], most: int) -> list[Episode]:
    """Return up to `most` episodes in order of time, taking the longest of each label in turn."""
    by_label = defaultdict(list)
    for episode in sorted(episodes, key=lambda e: (-round(e.seconds), -e.confidence)):
        by_label[episode.label].append(episode)
    ranked = [(rank, e) for own in by_label.values() for rank, e in enumerate(own)]
    chosen = [episode for _, episode in sorted(ranked, key=lambda pair: pair[0])[:most]]
    return sorted(chosen, key=lambda episode: episode.start)
