"""The page of `fedecg classify --html`. Its size does not grow with a recording's length."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedecg.data.recording import Leads, Recording
from fedecg.inference.classification import (
    UNCERTAIN,
    UNREADABLE,
    Classification,
    Episode,
    Pulse,
    Window,
    count_beats,
    seconds_by_label,
)
from fedecg.inference.episodes import every_episode, notable_episodes, strip_start
from fedecg.inference.model import Model
from fedecg.report import page, strips, timeline, wording
from fedecg.report.strips import LeadSheet
from fedecg.signal.filters import WINDOW_S

_MOST_STRIPS = 8  # of a recording, besides those of its slowest and fastest rate
_MOST_DRAWN = 50  # recordings; later ones get a row in the table only
_WITHHELD_COLOURS = {UNCERTAIN: "#8a7a55", UNREADABLE: "#4a525e"}


@dataclass(frozen=True)
class _Details:
    episodes: list[tuple[Episode, float | None]]
    totals: dict[str, float]
    supports: dict[str, int]  # the number of the strip that best shows each label
    episode_counts: dict[str, int]
    extremes: tuple[float, float] | None
    timeline: timeline.Timeline
    strips: list[strips.Strip]
    whole: bool
    leads: LeadSheet | None


@dataclass(frozen=True)
class _Sheet:
    """What the page shows of one recording. `result` is without its windows and beats."""

    result: Classification
    beats: int
    totals: dict[str, float]
    details: _Details | None
    beat_counts: dict[str, int]
    found_s: dict[str, float]


class ClassificationPage:
    """Gathers recordings, and the messages of those that failed, into one page."""

    def __init__(self) -> None:
        self.failures: list[str] = []
        self._sheets: list[_Sheet] = []
        self._colours: dict[str, str] = {}
        self._thresholds: dict[str, float] = {}

    def add(self, result: Classification, leads: Leads, model: Model) -> None:
        """Draw a recording that the model has labelled."""
        classes, self._thresholds = model.classes, model.thresholds
        self._colours = {c: page.class_colour(i) for i, c in enumerate(classes)} | _WITHHELD_COLOURS
        totals = seconds_by_label(result.windows)
        drawn = len(self._sheets) < _MOST_DRAWN
        details = _details(result, leads, list(self._colours)) if drawn else None
        bare = replace(result, windows=(), beats=(), episodes=None)
        counts, found_s = count_beats(result.beats), seconds_by_label(result.episodes or ())
        self._sheets.append(_Sheet(bare, len(result.beats), totals, details, counts, found_s))

    def render(self) -> str:
        cautions = dict.fromkeys(c for sheet in self._sheets for c in sheet.result.cautions)
        parts = (caution.split(": ", 1) for caution in cautions)
        return page.render(
            "classification.html",
            sheets=self._sheets,
            failures=self.failures,
            cautions=[(title, text[0].upper() + text[1:]) for title, text in parts],
            withheld=any(sheet.totals.keys() & _WITHHELD_COLOURS for sheet in self._sheets),
            by_beat=any(sheet.beat_counts for sheet in self._sheets),
            colours=self._colours,
            used={label for sheet in self._sheets for label in (*sheet.totals, sheet.result.label)},
            thresholds=self._thresholds,
            words=wording,
            paper=strips,
            chart=timeline,
        )


def _details(result: Classification, leads: Leads, classes: list[str]) -> _Details:
    signal = leads.signals.get(result.lead or "", next(iter(leads.signals.values())))
    recording = Recording(signal, leads.fs_hz, calibrated=leads.calibrated)
    episodes, pulse = every_episode(result), Pulse(result.beats, result.windows)
    totals = seconds_by_label(episodes)
    labels = [label for label in classes if label in totals]
    rates = [(bpm, w) for w in result.windows if (bpm := pulse.rate(w.start, w.end))]
    rates.sort(key=lambda pair: pair[0])
    whole = result.seconds <= _MOST_STRIPS * WINDOW_S + 0.5
    if whole:
        titles = {row * WINDOW_S: "" for row in range(math.ceil((result.seconds - 0.5) / WINDOW_S))}
    else:
        titles = _examples(result, episodes, [window for _, window in rates])
    shown = episodes if whole else [episode for episode in episodes if episode.strip in titles]
    starts_s = np.array(sorted(titles))
    return _Details(
        episodes=[
            (episode, pulse.rate(episode.start, episode.end))
            for episode in notable_episodes(episodes, page.MOST_ROWS)
        ],
        totals=totals,
        supports={
            episode.label: int(np.abs(starts_s - episode.strip).argmin()) + 1
            for episode in sorted(shown, key=lambda episode: episode.confidence)
        },
        episode_counts={label: sum(e.label == label for e in episodes) for label in labels},
        extremes=(rates[0][0], rates[-1][0]) if rates and not whole else None,
        timeline=timeline.draw_timeline(result, episodes, labels, [] if whole else sorted(titles)),
        strips=[strips.draw_strip(result, recording, *item) for item in sorted(titles.items())],
        whole=whole,
        leads=strips.draw_leads(leads, _typical_start(result)) if len(leads.signals) > 1 else None,
    )


def _typical_start(result: Classification) -> float:
    """Return the start of the 10 s that best show the recording's label."""
    best = max(
        result.windows,
        key=lambda w: (w.label == result.label, round(w.end - w.start), w.confidence),
    )
    return max(min(best.start, result.seconds - WINDOW_S), 0)


def _examples(
    result: Classification, episodes: list[Episode], by_rate: list[Window]
) -> dict[float, str]:
    """Return the start and title of a strip from each notable episode, and at the extreme rates."""
    titles: dict[float, str] = {}
    most = min(max(_MOST_STRIPS, 2 * len(result.burden or ())), 2 * _MOST_STRIPS)
    for episode in notable_episodes(episodes, most):
        label, length = episode.label, wording.length(episode.seconds)
        # "V episode" would read as ventricular tachycardia.
        by_beat = result.beats and result.beats[0].label and label not in _WITHHELD_COLOURS
        title = f"{length} with {label} beats" if by_beat else f"{label} episode of {length}"
        title = f"{length} with {label}s" if label in wording.ECTOPIC else title
        titles[episode.strip] = ", ".join(filter(None, [titles.get(episode.strip), title]))
    for title, windows in (("Slowest rate", by_rate[:1]), ("Fastest rate", by_rate[-1:])):
        for start_s in (strip_start(window, result.seconds) for window in windows):
            titles[start_s] = f"{title}, {titles[start_s]}" if start_s in titles else title
    return titles
