"""A trained model, as its users hold it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from fedecg.data.recording import Leads
from fedecg.data.tasks import RHYTHM, BeatTask
from fedecg.errors import InputError, listed
from fedecg.inference.beats import label_beats, sum_up_beats
from fedecg.inference.checks import check_confidence, checked
from fedecg.inference.classification import (
    NOISE,
    UNCERTAIN,
    Beat,
    Classification,
    Pulse,
    Window,
    count_beats,
    overall_label,
)
from fedecg.inference.doubt import UNSURE, reason_to_doubt
from fedecg.inference.findings import minds_no_names, thresholds_of
from fedecg.inference.leads import UNNAMED, Signal, live_leads, name_leads, shared_leads
from fedecg.inference.noise import doubt_noisy, without_signal
from fedecg.inference.panel import Panel
from fedecg.inference.signs import measure_signs
from fedecg.inference.tiling import Tile, lay_tiles, rows_a_batch, unjudged, whole_windows
from fedecg.models.builtin import FILE, is_builtin
from fedecg.models.ensemble import Description, Ensemble
from fedecg.models.file import load_ensemble
from fedecg.models.network import view_of
from fedecg.models.views import VIEWS
from fedecg.pieces import Piece
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import Filters, clean_windows
from fedecg.signal.gaps import bridge
from fedecg.signal.quality import find_unreadable

_SLOWEST_FAITHFUL_HZ = 100

Verdict = tuple[str, float, str | None]  # a window's label, confidence and reason
Labelled = tuple[tuple[Window, ...], tuple[Beat, ...]]


class Model:
    """A model that labels recordings. Get one from `load_model`."""

    def __init__(self, ensemble: Ensemble, path: Path | None = None) -> None:
        self._ensemble, self._task, self._path = ensemble, ensemble.description.the_task, path
        self._takes_panel = bool(self._task.leads or self._task.multilabel)

    def __fspath__(self) -> str:
        """Where the model was loaded from, so that it can be a run's `init`."""
        if self._path is None:
            raise InputError("This model is in no file. Use one from fedecg.load_model.")
        return str(self._path)

    @property
    def classes(self) -> tuple[str, ...]:
        """The labels that the model can give, besides `uncertain` and `unreadable`."""
        return self._ensemble.description.classes

    @property
    def leads(self) -> tuple[str, ...]:
        """The leads that the model can take. With none, it takes any one lead."""
        return self._task.leads

    @property
    def thresholds(self) -> dict[str, float]:
        """The probability above which each finding is called. Empty if a window has one class."""
        return thresholds_of(self._ensemble.description) if self._task.multilabel else {}

    def classify(
        self,
        signal: Signal,
        fs: float,
        *,
        leads: Sequence[str] | None = None,
        min_confidence: float = 0.0,
    ) -> Classification:
        """Label ECG that is sampled `fs` times a second, unfiltered, with NaN for missing samples.

        `signal` is one lead, a dict or DataFrame of leads by name, or an array of the `leads`,
        which are the model's own by default. A model that names leads takes millivolts, and one
        lead with no name for lead II. Any other takes one lead, in any unit and polarity.
        A window or beat under `min_confidence` is `uncertain`.
        Raises `InputError` if the signal is under 10 s long.
        """
        return self._classify(self._take(signal, fs, leads), min_confidence)

    def _take(self, signal: Signal, fs: float, names: Sequence[str] | None) -> Leads:
        if (
            self.leads
            or names is not None
            or hasattr(signal, "columns")
            or isinstance(signal, Mapping)
        ):
            return self._choose(name_leads(signal, fs, names, self.leads))
        samples, fs_hz = checked(signal, fs)
        return Leads({UNNAMED: samples}, fs_hz)

    def _choose(self, leads: Leads) -> Leads:
        if self.leads and minds_no_names(self._ensemble.description):
            return live_leads(leads, len(self.leads))
        return shared_leads(leads, self.leads)

    def _classify(self, leads: Leads, min_confidence: float) -> Classification:
        """Label leads that have been checked, and that are the model's."""
        check_confidence(min_confidence)
        samples, fs_hz = next(iter(leads.signals.values())), leads.fs_hz
        cautions = (*model_cautions(self._ensemble.description), *_rate_cautions(fs_hz))
        if self._takes_panel:
            result = Panel(self._ensemble, leads).classify(min_confidence)
            return replace(result, cautions=(*cautions, *result.cautions))
        label = self._label_beats if isinstance(self._task, BeatTask) else self._label_windows
        windows, beats = label(samples, fs_hz, min_confidence)
        return Classification(
            fs=fs_hz,
            seconds=windows[-1].end,
            heart_rate=Pulse(beats, windows).rate(),
            label=next(iter(count_beats(beats)), None) or overall_label(windows),
            windows=windows,
            beats=beats,
            cautions=cautions,
        )

    def _label_windows(self, samples: Floats, fs_hz: float, least: float) -> Labelled:
        found = detect_beats(samples, fs_hz)
        unreadable = find_unreadable(samples, fs_hz, found)
        # A model that has a class for noise is shown all that is not a gap or a flat line.
        knows_noise = NOISE in self.classes
        withheld = without_signal(samples, fs_hz, unreadable) if knows_noise else unreadable
        tiles = lay_tiles(len(samples), fs_hz, withheld)
        verdicts = self._judge(samples, fs_hz, found, [t.window for t in tiles if t.window], least)
        windows = tuple(_label(tile, fs_hz, verdicts) for tile in tiles)
        if knows_noise:
            windows = doubt_noisy(windows, unreadable)
            tiles = [
                tile._replace(readable=tile.readable and window.label != NOISE)
                for tile, window in zip(tiles, windows, strict=True)
            ]
        times_s = np.round(found[_readable(found, tiles)] / fs_hz, 5)
        return windows, tuple(map(Beat, times_s.tolist()))

    def _find_beats(self, samples: Floats, fs_hz: float) -> tuple[list[Tile], Ints, Ints]:
        """Return the tiles, the beats by the task's detector, and the numbers of readable ones."""
        assert isinstance(self._task, BeatTask)
        found = self._task.detect(samples, fs_hz)
        usual = found if self._task.detect is detect_beats else None
        tiles = lay_tiles(len(samples), fs_hz, find_unreadable(samples, fs_hz, usual))
        return tiles, found, _readable(found, tiles)

    def _label_beats(self, samples: Floats, fs_hz: float, least: float) -> Labelled:
        tiles, found, readable = self._find_beats(samples, fs_hz)
        beats = label_beats(self._ensemble, samples, fs_hz, found, readable, min_confidence=least)
        ends = np.searchsorted(found[readable], [0, *(tile.end for tile in tiles)])
        verdicts = (
            sum_up_beats(beats[first:last], normal=self.classes[0])
            for tile, (first, last) in zip(tiles, pairwise(ends), strict=True)
            if tile.readable
        )
        windows = (_label(tile, fs_hz, verdicts, judged=tile.readable) for tile in tiles)
        return tuple(windows), tuple(beats)

    def onnx_inputs(
        self, signal: Signal, fs: float, *, leads: Sequence[str] | None = None
    ) -> dict[str, Floats]:
        """Return what the exported model takes, with a row for each whole 10 s.

        For a beat model, there is a row for each of the beats that `classify` gives.
        """
        taken = self._take(signal, fs, leads)
        samples, fs_hz = next(iter(taken.signals.values())), taken.fs_hz
        if isinstance(self._task, BeatTask):
            _, found, readable = self._find_beats(samples, fs_hz)
            filters = self._ensemble.description.filters
            return {"beat": self._task.rows(samples, fs_hz, found, filters, readable)}
        if self._takes_panel:
            windows = Panel(self._ensemble, taken).inputs()
        else:
            batches = self._batches(samples, fs_hz, whole_windows(len(samples), fs_hz))
            windows = np.concatenate([cleaned for _, _, cleaned in batches])
        views = set(map(view_of, self._ensemble.networks.values()))
        return {"windows": windows} | {v: VIEWS[v].make(windows) for v in views if VIEWS[v].slow}

    def _batches(
        self, samples: Floats, fs_hz: float, cuts: Sequence[slice]
    ) -> Iterator[tuple[list[slice], Floats, Floats]]:
        """Yield cuts of one length, with their samples before and after cleaning."""
        description = self._ensemble.description
        for size, run in groupby(cuts, lambda cut: cut.stop - cut.start):
            alike, rows = list(run), rows_a_batch(description.size, size)
            for batch in (alike[row : row + rows] for row in range(0, len(alike), rows)):
                raw = np.array([bridge(samples[cut]) for cut in batch])
                yield batch, raw, clean_windows(raw, fs_hz, description.filters)

    def _judge(
        self, samples: Floats, fs_hz: float, beats: Ints, cuts: Sequence[slice], least: float
    ) -> Iterator[Verdict]:
        ensemble = self._ensemble
        for batch, raw, cleaned in self._batches(samples, fs_hz, cuts):
            answers = ensemble.combine(ensemble.ask_members(ensemble.make_views(cleaned)))
            if ensemble.description.filters != Filters():
                cleaned = clean_windows(raw, fs_hz, Filters())  # other filters, other widths
            for row, (cut, answer) in enumerate(zip(batch, answers, strict=True)):
                own = beats[slice(*np.searchsorted(beats, [cut.start, cut.stop]))] - cut.start
                label, confidence = self.classes[answer.argmax()], float(answer.max())
                signs = measure_signs(raw[row], fs_hz, cleaned[row], own)
                reason = reason_to_doubt(label, confidence, signs, shapes=self._task is RHYTHM)
                reason = reason or (UNSURE if confidence < least else None)
                yield (UNCERTAIN, 0.0, reason) if reason else (label, round(confidence, 4), None)


def _readable(beats: Ints, tiles: Sequence[Tile]) -> Ints:
    """Return the numbers of the beats that lie in readable tiles."""
    readable = np.array([tile.readable for tile in tiles])
    return np.flatnonzero(readable[np.searchsorted([tile.end for tile in tiles], beats, "right")])


def _label(tile: Tile, fs_hz: float, verdicts: Iterator[Verdict], judged: bool = False) -> Window:
    window = unjudged(tile, fs_hz)
    return Window(window.start, window.end, *next(verdicts)) if tile.window or judged else window


def model_cautions(description: Description) -> Iterator[str]:
    """Yield what a user should know about how the model was trained."""
    if description.data == "synthetic":
        yield "Synthetic model: its run trained on synthetic ECG alone, so do not rely on it."
    if description.split == "window":
        yield "Split by window: the model's test scores overstate how it does on new patients."
    if description.untaught:
        yield f"Untaught: the model saw no {listed(description.untaught)}, so it never finds them."


def _rate_cautions(fs_hz: float) -> Iterator[str]:
    if fs_hz < _SLOWEST_FAITHFUL_HZ:
        yield f"Low sampling rate: under {_SLOWEST_FAITHFUL_HZ} Hz, beats lose their shape."


def load_model(path: str | PathLike[str], *, plugins: Collection[object] = ()) -> Model:
    """Return the model in a run folder or a model file, or the one called `"builtin"`.

    A model with a member of your own imports that code, and only if `plugins` names or holds
    it, or `path` is a `Run` that was given it as an object.

    >>> result = fedecg.load_model("builtin").classify(signal, fs=360)
    >>> result.label, result.heart_rate
    ('NSR', 71.8)
    """
    trusted = (
        list(plugins)
        if isinstance(plugins, Collection) and not isinstance(plugins, str)
        else [plugins]
    )
    settings = getattr(path, "settings", None)
    trusted += [name for name in settings.models if Piece.at(name).given] if settings else []
    return Model(
        load_ensemble(Path(path), trusted), FILE if is_builtin(path) else Path(path).absolute()
    )
