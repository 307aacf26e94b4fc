"""Asking a model about one beat of a stream, whether it labels beats or windows."""

from functools import partial

import numpy as np

from fedecg.data.tasks import BeatTask
from fedecg.inference.beats import label_beats
from fedecg.inference.checks import check_confidence
from fedecg.inference.classification import TOO_SHORT, UNCERTAIN, UNREADABLE
from fedecg.inference.doubt import NOISY, UNSURE
from fedecg.inference.model import Model
from fedecg.models.ensemble import Ensemble
from fedecg.monitor.events import Verdict
from fedecg.monitor.stream import Labeller, Recent
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S


def labels_beats(ensemble: Ensemble) -> bool:
    return isinstance(ensemble.description.the_task, BeatTask)


def make_labeller(ensemble: Ensemble, min_confidence: float = 0.0) -> Labeller:
    """Return a labeller for one stream."""
    check_confidence(min_confidence)
    if labels_beats(ensemble):
        return partial(_label_beat, ensemble, min_confidence)
    return _ByWindow(Model(ensemble), min_confidence)


def _label_beat(ensemble: Ensemble, least: float, recent: Recent, beat: int) -> Verdict:
    only = np.flatnonzero(recent.beats == beat)
    (answer,) = label_beats(
        ensemble, recent.signal, recent.fs_hz, recent.beats, only, min_confidence=least
    )
    if answer.label in (None, UNCERTAIN):
        return Verdict(UNCERTAIN, reason=UNSURE)
    return Verdict(str(answer.label), answer.confidence or 0.0)


class _ByWindow:
    """Gives a beat the latest whole window's label. Windows start where readable signal does."""

    def __init__(self, model: Model, least: float) -> None:
        self._model, self._least = model, least
        self._end = 0
        self._verdict = Verdict(UNCERTAIN)

    def __call__(self, recent: Recent, beat: int) -> Verdict:
        size = round(WINDOW_S * recent.fs_hz)
        whole = (len(recent.signal) - recent.readable_from) // size
        if whole == 0:
            return Verdict(UNCERTAIN, reason=TOO_SHORT)
        end = recent.readable_from + whole * size
        if recent.start + end != self._end:
            self._end = recent.start + end
            self._verdict = self._judge(recent.signal[end - size : end], recent.fs_hz)
        return self._verdict

    def _judge(self, samples: Floats, fs_hz: float) -> Verdict:
        first, *others = self._model.classify(samples, fs_hz, min_confidence=self._least).windows
        end_s = round(self._end / fs_hz, 5)
        if others or first.label == UNREADABLE:  # seen alone, some of it is unreadable after all
            return Verdict(UNCERTAIN, reason=NOISY, window_end=end_s)
        return Verdict(first.label, first.confidence, first.reason, end_s)
