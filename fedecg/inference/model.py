"""A trained model, as its users hold it."""

from collections.abc import Collection, Iterator, Sequence
from itertools import groupby, pairwise
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fedecg.data.tasks import RHYTHM, BeatTask
from fedecg.inference.beats import label_beats, sum_up_beats
from fedecg.inference.checks import check_confidence, checked
from fedecg.inference.classification import (
    NOISE,
    TOO_SHORT,
    UNCERTAIN,
    UNREADABLE,
    Beat,
    Classification,
    Pulse,
    Window,
    count_beats,
    overall_label,
)
from fedecg.inference.doubt import UNSURE, reason_to_doubt
from fedecg.inference.noise import doubt_noisy, without_signal
from fedecg.inference.signs import measure_signs
from fedecg.inference.tiling import SHORTEST_S, Tile, lay_tiles
from fedecg.models.ensemble import BATCH, Description, Ensemble
from fedecg.models.file import load_ensemble
from fedecg.models.network import view_of
from fedecg.models.views import VIEWS
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import WINDOW_S, Filters, clean_windows
from fedecg.signal.gaps import bridge
from fedecg.signal.quality import find_unreadable

_SLOWEST_FAITHFUL_HZ = 100
_BATCH_SAMPLES = 1 << 21  # keeps a batch small at 20 kHz too
_THESIS_BATCH = 4  # one full-size image takes a VGG some 50 MB of activations

Verdict = tuple[str, float, str | None]  # a window's label, confidence and reason
Labelled = tuple[tuple[Window, ...], tuple[Beat, ...]]


class Model:
    """A model that labels recordings. Get one from `load_model`."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._task = ensemble, ensemble.description.the_task

    @property
    def classes(self) -> tuple[str, ...]:
        """The labels that the model can give, besides `uncertain` and `unreadable`."""
        return self._ensemble.description.classes

    def classify(
        self, signal: ArrayLike, fs: float, *, min_confidence: float = 0.0
    ) -> Classification:
        """Label one lead of ECG, sampled `fs` times a second.

        Pass it unfiltered, in any unit and polarity, with NaN where samples are missing.
        A window or beat under `min_confidence` is `uncertain`.
        Raises `InputError` if the signal is under 10 s long.
        """
        samples, fs_hz = checked(signal, fs)
        check_confidence(min_confidence)
        label = self._label_beats if isinstance(self._task, BeatTask) else self._label_windows
        windows, beats = label(samples, fs_hz, min_confidence)
        return Classification(
            fs=fs_hz,
            seconds=windows[-1].end,
            heart_rate=Pulse(beats, windows).rate(),
            label=next(iter(count_beats(beats)), None) or overall_label(windows),
            windows=windows,
            beats=beats,
            cautions=(*model_cautions(self._ensemble.description), *_rate_cautions(fs_hz)),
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

    def onnx_inputs(self, signal: ArrayLike, fs: float) -> dict[str, Floats]:
        """Return what the exported model takes, with a row for each whole 10 s of one lead.

        For a beat model, there is a row for each of the beats that `classify` gives.
        """
        samples, fs_hz = checked(signal, fs)
        if isinstance(self._task, BeatTask):
            _, found, readable = self._find_beats(samples, fs_hz)
            filters = self._ensemble.description.filters
            return {"beat": self._task.rows(samples, fs_hz, found, filters, readable)}
        size = min(round(WINDOW_S * fs_hz), len(samples))
        count = 1 + int((len(samples) / fs_hz - SHORTEST_S) // WINDOW_S)
        starts = (min(round(row * WINDOW_S * fs_hz), len(samples) - size) for row in range(count))
        batches = self._batches(samples, fs_hz, [slice(start, start + size) for start in starts])
        windows = np.concatenate([cleaned for _, _, cleaned in batches])
        views = set(map(view_of, self._ensemble.networks.values()))
        return {"windows": windows} | {v: VIEWS[v].make(windows) for v in views if VIEWS[v].slow}

    def _batches(
        self, samples: Floats, fs_hz: float, cuts: Sequence[slice]
    ) -> Iterator[tuple[list[slice], Floats, Floats]]:
        """Yield cuts of one length, with their samples before and after cleaning."""
        description = self._ensemble.description
        most = BATCH if description.size == "compact" else _THESIS_BATCH
        for size, run in groupby(cuts, lambda cut: cut.stop - cut.start):
            alike, rows = list(run), min(most, _BATCH_SAMPLES // size)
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
    start_s, end_s = (round(edge / fs_hz, 3) for edge in (tile.start, tile.end))
    if tile.window or judged:
        return Window(start_s, end_s, *next(verdicts))
    if tile.readable:
        return Window(start_s, end_s, UNCERTAIN, reason=TOO_SHORT)
    return Window(start_s, end_s, UNREADABLE)


def model_cautions(description: Description) -> Iterator[str]:
    """Yield what a user should know about how the model was trained."""
    if description.data == "synthetic":
        yield "Synthetic model: it was trained on synthetic ECG alone, and has seen no patient."
    if description.split == "window":
        yield "Split by window: the model's test scores overstate how it does on new patients."


def _rate_cautions(fs_hz: float) -> Iterator[str]:
    if fs_hz < _SLOWEST_FAITHFUL_HZ:
        yield f"Low sampling rate: under {_SLOWEST_FAITHFUL_HZ} Hz, beats lose their shape."


def load_model(path: str | PathLike[str], *, plugins: Collection[str] = ()) -> Model:
    """Return the model in a run folder or a model file.

    A model with a member of your own imports that code, and only if `plugins` names it.

    >>> result = fedecg.load_model("runs/first").classify(signal, fs=360)
    >>> result.label, result.heart_rate
    ('NSR', 71.8)
    """
    return Model(load_ensemble(Path(path), [plugins] if isinstance(plugins, str) else plugins))
