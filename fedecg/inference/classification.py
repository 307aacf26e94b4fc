"""What a model made of a recording, and the summaries that every output draws from it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedecg.inference.display import as_html
from fedecg.signal.arrays import Floats

FORMAT = 1
NORMAL, UNCERTAIN, UNREADABLE = "NSR", "uncertain", "unreadable"
NOISE = "NOISE"
TOO_SHORT = "under 10 s of readable signal"

_FEWEST_SECONDS_FOR_A_RATE = 4


@dataclass(frozen=True, slots=True)
class Window:
    """A part of a recording, in seconds from its start.

    `confidence` is the model's probability for `label`, and 0 where no class is given.
    `reason` says why a window is uncertain. A model of findings gives all that it `found`.
    """

    start: float
    end: float
    label: str
    confidence: float = 0.0
    reason: str | None = None
    found: tuple[str, ...] | None = None


@dataclass(frozen=True, slots=True)
class Beat:
    """A QRS complex, in seconds from the recording's start. Only a beat model labels it."""

    time: float
    label: str | None = None
    confidence: float | None = None


@dataclass(frozen=True, slots=True)
class Episode:
    """Consecutive windows with one label or finding, in seconds from the recording's start.

    `strip` is the start of the 10 s that show it best, and `confidence` the probability there.
    """

    label: str
    start: float
    end: float
    strip: float
    confidence: float
    reason: str | None = None

    @property
    def seconds(self) -> float:
        return self.end - self.start


@dataclass(frozen=True, kw_only=True)
class Classification:
    """A recording's rhythm. `windows` cover it from end to end, without overlap.

    `file`, `fs` and `seconds` say what was read. Nothing else of a file's header is kept.
    `recording` counts from 1 in a file that holds several. `heart_rate`, in beats a minute, and
    `beats` leave out unreadable signal. `cautions` are reasons not to take labels at face value.

    A model of several leads says which `leads` it saw, and `lead` is the clearest of them. A model
    of findings gives each one's probability in `findings`, unless all is unreadable, and those
    above their thresholds in `found`. It also gives each finding's `episodes`, and its `burden`:
    the share of the judged time that they fill.

    A `label` is one of the model's classes, `uncertain` or `unreadable`. Among findings it is the
    first of `found`, or `uncertain` if there is none. The task `findings` orders them AFIB, AFLT,
    PACED, LBBB, RBBB, PVC, 1AVB, PAC, STACH, SBRAD, NSR; others put the likeliest first and NORM
    last. Otherwise it is the label of most of the time, though NSR needs over half. With a beat
    model, a window goes by its commonest abnormal beat, and a recording by its commonest beat.

    Each window has a `start` and `end` in seconds, a `label`, a `confidence` and, if uncertain, a
    `reason`. Confidence is calibrated only in a model of findings that had validation data or a
    calibrated start. Each beat has a `time`, to which a beat model adds `label` and `confidence`.
    In a notebook, a classification displays itself as a table.
    """

    file: str | None = None
    recording: int | None = None
    fs: float
    lead: str | None = None
    seconds: float
    heart_rate: float | None
    label: str
    windows: tuple[Window, ...] = field(repr=False)
    beats: tuple[Beat, ...] = field(repr=False)
    cautions: tuple[str, ...] = ()
    leads: tuple[str, ...] | None = None
    findings: dict[str, float] | None = field(default=None, repr=False, hash=False)
    found: tuple[str, ...] | None = None
    burden: dict[str, float] | None = field(default=None, repr=False, hash=False)
    episodes: tuple[Episode, ...] | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return as_html(self, seconds_by_label(self.windows))

    def to_dict(self) -> dict[str, object]:
        """Return the object that `fedecg classify --json` prints."""
        fields = _plain({"format": FORMAT, **vars(self)})
        if self.found is None:
            del fields["findings"]
        if self.episodes is not None:
            fields["episodes"] = [_as_dict(episode) for episode in self.episodes]
        return fields | {
            "windows": [_as_dict(window) for window in self.windows],
            "beats": [_as_dict(b) if b.label else {"time": b.time} for b in self.beats],
        }


def _as_dict(part: Window | Beat | Episode) -> dict[str, object]:
    return _plain({name: getattr(part, name) for name in part.__slots__})


def _plain(fields: Mapping[str, object]) -> dict[str, object]:
    """Return fields as JSON has them, without those that this kind of model does not give."""
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in fields.items()
        if value is not None or name not in ("leads", "found", "burden", "episodes")
    }


class Pulse:
    """The intervals between beats, without those that span unreadable signal."""

    def __init__(self, beats: Sequence[Beat], windows: Sequence[Window]) -> None:
        times_s = np.array([beat.time for beat in beats])
        breaks_s = [(w.start + w.end) / 2 for w in windows if w.label in (UNREADABLE, NOISE)]
        unbroken = np.diff(np.searchsorted(breaks_s, times_s)) == 0
        self.intervals_s: Floats = np.diff(times_s)[unbroken]
        self.middles_s: Floats = times_s[1:][unbroken] - self.intervals_s / 2

    def rate(self, start_s: float = 0, end_s: float = np.inf) -> float | None:
        """Return the mean beats a minute in a span, or None where it holds too few."""
        intervals_s = self.intervals_s[slice(*np.searchsorted(self.middles_s, [start_s, end_s]))]
        if intervals_s.sum() < _FEWEST_SECONDS_FOR_A_RATE:
            return None
        return round(60 / float(intervals_s.mean()), 1)


def seconds_by_label(windows: Iterable[Window | Episode]) -> dict[str, float]:
    """Return the time under each label, the longest first."""
    totals: dict[str, float] = defaultdict(float)
    for window in windows:
        totals[window.label] += window.end - window.start
    return dict(sorted(totals.items(), key=lambda total: -total[1]))


def count_beats(beats: Iterable[Beat]) -> dict[str, int]:
    """Return the number of beats under each label, the commonest first."""
    return dict(Counter(beat.label for beat in beats if beat.label).most_common())


def overall_label(windows: Sequence[Window]) -> str:
    """Return the label of most of the time that the model saw, or else of most of the time.

    A normal rhythm is the one answer that reassures, so it must hold for more than half.
    """
    seen = [w for w in windows if w.label != UNREADABLE and w.reason != TOO_SHORT]
    totals = seconds_by_label(seen or windows)
    if totals.get(NORMAL, 0) <= sum(totals.values()) / 2:
        totals.pop(NORMAL, None)
    return next(iter(totals))
