"""Labelling beats with a model of a beat task: the one path of `classify` and `monitor`.

No rule of `doubt.py` applies, so a beat of a kind that the model lacks gets the nearest class.
"""

from collections.abc import Sequence

import numpy as np

from fedecg.data.tasks import TASKS, BeatTask
from fedecg.errors import InputError
from fedecg.inference.classification import UNCERTAIN, Beat, count_beats
from fedecg.inference.doubt import FEW_BEATS, UNSURE
from fedecg.models.ensemble import Ensemble
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.cuts import FUTURE_S, PAST_S

__all__ = ["FUTURE_S", "PAST_S", "beat_task", "label_beats", "sum_up_beats"]

_BATCH = 2048
_WITHHELD = (UNCERTAIN, 0.0)


def beat_task(ensemble: Ensemble) -> BeatTask:
    """Return the model's task, or raise `InputError` if it labels windows."""
    task = ensemble.description.the_task
    if not isinstance(task, BeatTask):
        others = ", ".join(name for name, other in TASKS.items() if isinstance(other, BeatTask))
        raise InputError(
            f"The model's task, {task.name}, labels 10 s windows and not beats. "
            f"Train one with --task set to one of {others}."
        )
    return task


def label_beats(
    ensemble: Ensemble,
    signal: Floats,
    fs_hz: float,
    beats: Ints,
    only: Ints | None = None,
    *,
    min_confidence: float = 0.0,
) -> list[Beat]:
    """Return each beat with its `time` in seconds from the start of `signal`, and its label.

    `signal` is one raw lead in any unit and polarity, with NaN for missing samples. `beats` are
    the rising sample indices of all its beats, from any detector. `only` holds the rising numbers
    of those to label, e.g. `[len(beats) - 1]`; the others are their context. A beat under
    `min_confidence` is `uncertain`.

    A label depends on the signal and the beats from `PAST_S` before its beat to `FUTURE_S` after.
    Any stretch that covers that much gives the same input, but for rounding.
    """
    task, description = beat_task(ensemble), ensemble.description
    beats = np.asarray(beats, np.int64)
    wanted = np.arange(len(beats)) if only is None else np.asarray(only, np.int64)
    labelled = []
    for start in range(0, len(wanted), _BATCH):
        own = wanted[start : start + _BATCH]
        rows = task.rows(signal, fs_hz, beats, description.filters, own)
        answers = ensemble.combine(ensemble.ask_members(ensemble.make_views(rows)))
        for time_s, answer in zip(np.round(beats[own] / fs_hz, 5).tolist(), answers, strict=True):
            label, confidence = description.classes[answer.argmax()], float(answer.max())
            sure = confidence >= min_confidence
            labelled.append(Beat(time_s, *((label, round(confidence, 4)) if sure else _WITHHELD)))
    return labelled


def sum_up_beats(beats: Sequence[Beat], *, normal: str) -> tuple[str, float, str | None]:
    """Return a window's label, confidence and reason: by its commonest abnormal beat, if any."""
    labels = sorted(count_beats(beats), key=lambda label: (label == normal, label == UNCERTAIN))
    if not labels or labels[0] == UNCERTAIN:
        return UNCERTAIN, 0.0, UNSURE if labels else FEW_BEATS
    return labels[0], max(b.confidence or 0 for b in beats if b.label == labels[0]), None
