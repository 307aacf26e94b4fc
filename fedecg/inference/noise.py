"""Unreadable spans, for a model that has a class for noise and so may judge them itself.

Only gaps and flat lines are then unreadable, and beats in NOISE windows are left out. A rhythm is
still withheld for its rate, a long pause or low confidence, or where most of its window fails the
quality check.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fedecg.inference.classification import NOISE, UNCERTAIN, UNREADABLE, Window
from fedecg.inference.doubt import NOISY
from fedecg.signal.arrays import Floats
from fedecg.signal.gaps import find_runs
from fedecg.signal.quality import Span


def without_signal(samples: Floats, fs_hz: float, spans: Sequence[Span]) -> list[Span]:
    """Return the seconds of the spans in which most samples are missing or do not change."""

    def is_dead(start_s: float, end_s: float) -> bool:
        steps = np.abs(np.diff(samples[round(start_s * fs_hz) : round(end_s * fs_hz)]))
        return bool(np.count_nonzero(steps > 0) <= len(steps) / 2)

    found = []
    for start_s, end_s in spans:  # one span may join noise to a gap
        edges_s = np.linspace(start_s, end_s, max(round(end_s - start_s), 1) + 1).tolist()
        dead = np.array([is_dead(*second) for second in pairwise(edges_s)])
        found += [(edges_s[first], edges_s[last]) for first, last in find_runs(dead)]
    return found


def doubt_noisy(windows: Sequence[Window], spans: Sequence[Span]) -> tuple[Window, ...]:
    """Withhold the rhythm of each window that lies mostly in the spans."""
    starts_s, ends_s = np.reshape(spans, (-1, 2)).T

    def checked(window: Window) -> Window:
        overlaps_s = np.minimum(ends_s, window.end) - np.maximum(starts_s, window.start)
        noisy = overlaps_s.clip(min=0).sum() > (window.end - window.start) / 2
        if noisy and window.label not in (NOISE, UNCERTAIN, UNREADABLE):
            return Window(window.start, window.end, UNCERTAIN, reason=NOISY)
        return window

    return tuple(map(checked, windows))
