"""Asking a model about one beat of a stream, whether it labels beats or windows."""

from functools import partial

import numpy as np

from fedecg.data.readers.leads import STANDARD_LEADS, standard_lead
from fedecg.data.tasks import BeatTask
from fedecg.errors import InputError, listed
from fedecg.inference.beats import label_beats
from fedecg.inference.checks import check_confidence
from fedecg.inference.classification import TOO_SHORT, UNCERTAIN, UNREADABLE
from fedecg.inference.doubt import NOISY, UNSURE
from fedecg.inference.findings import ANY_LEADS
from fedecg.inference.model import Model
from fedecg.models.ensemble import Ensemble
from fedecg.monitor.events import Verdict
from fedecg.monitor.stream import Labeller, Recent
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S


def labels_beats(ensemble: Ensemble) -> bool:
    return isinstance(ensemble.description.the_task, BeatTask)


def make_labeller(
    ensemble: Ensemble, min_confidence: float = 0.0, lead: str | None = None
) -> Labeller:
    """Return a labeller for one stream, or refuse a model that cannot work on its one `lead`."""
    check_confidence(min_confidence)
    if labels_beats(ensemble):
        return partial(_label_beat, ensemble, min_confidence)
    return _ByWindow(Model(ensemble), min_confidence, _lead_for(ensemble, lead))


def _lead_for(ensemble: Ensemble, name: str | None) -> list[str] | None:
    """Return the model's name for the stream's lead. One with no standard name counts as II."""
    task = ensemble.description.the_task
    if not task.leads:
        return None
    if task.leads[1:] and task.name != ANY_LEADS:
        raise InputError(
            f"monitor follows one lead, and this model of the task {task.name} takes "
            f"{len(task.leads)}. Use fedecg classify, or a model of the task {ANY_LEADS}."
        )
    lead = standard_lead(name or "") or (task.leads[0] if len(task.leads) == 1 else "II")
    if lead not in STANDARD_LEADS and lead not in task.leads:  # such as CM5
        lead = "II"
    if lead not in task.leads:
        raise InputError(
            f"monitor would follow lead {lead}, and the model takes {listed(task.leads, 12)}. "
            "Name one of those with --lead."
        )
    return [lead]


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

    def __init__(self, model: Model, least: float, leads: list[str] | None) -> None:
        self._classify = partial(model.classify, leads=leads, min_confidence=least)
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
        first, *others = self._classify(samples, fs_hz).windows
        end_s = round(self._end / fs_hz, 5)
        if others or first.label == UNREADABLE:  # seen alone, some of it is unreadable after all
            return Verdict(UNCERTAIN, reason=NOISY, window_end=end_s)
        return Verdict(first.label, first.confidence, first.reason, end_s)
