"""The examples of a beat task: detected beats, labelled by the annotations that they match.

A detection takes the label of the annotation within 150 ms.
"""

import zlib
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fedecg.data.beat_views import (
    describe_anew,
    match_beats,
    of_unit_height,
    turning_lead,
    with_noise,
)
from fedecg.data.examples import NothingToTrainOn, PatientRecord, Source
from fedecg.data.tasks import BeatTask
from fedecg.data.windows import FALSE_BEAT, Dataset, Windows
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import Filters
from fedecg.signal.gaps import bridge

__all__ = ["match_beats", "no_beat_labels", "prepare_beats"]

_NO_BEATS = ("(VFL", "(VF", "(NOISE")  # rhythms in which annotators mark none


def _other_views(
    item: PatientRecord, task: BeatTask, filters: Filters, beats: Ints, labels: Ints
) -> Iterator[Floats]:
    """Yield the rows of `beats` in each of the task's views after the first."""
    record, fs_hz = item.record, item.record.recording.fs_hz
    first, *others = (
        of_unit_height(bridge(lead), fs_hz, beats)
        for lead in (record.recording.signal, item.other_lead())
        if lead is not None
    )
    rng = np.random.default_rng(zlib.crc32(item.name.encode()))
    for _ in range(task.views - 1):
        lead = with_noise(
            turning_lead(first, others[0], fs_hz, rng) if others else first, fs_hz, rng
        )
        yield describe_anew(
            task, lead, fs_hz, filters, real=record.beats, wanted=beats, is_normal=labels == 0
        )


def _is_unannotated(item: PatientRecord, found: Ints) -> NDArray[np.bool_]:
    record = item.record
    rhythms = np.append("", record.rhythms)[np.searchsorted(record.rhythm_starts, found, "right")]
    return np.isin(rhythms, _NO_BEATS)


def _examples_of(
    item: PatientRecord, task: BeatTask, filters: Filters, left_out: Counter[str]
) -> tuple[Windows, Windows]:
    """Return a record's labelled beats, and then its false and missed ones."""
    record, fs_hz = item.record, item.record.recording.fs_hz
    found = task.detect(record.recording.signal, fs_hz)
    rows = np.tile(task.rows(record.recording.signal, fs_hz, found, filters), task.views)
    numbers = {label: task.classes.index(name) for label, name in task.labels.items()}
    truth = np.array([numbers.get(label, -1) for label in task.name_beats(record)], int)
    matches = match_beats(found, record.beats, fs_hz)
    labels = np.append(truth, -1)[matches]
    false = (matches < 0) & ~_is_unannotated(item, found)
    missed = (truth >= 0) & ~np.isin(np.arange(len(truth)), matches)
    left_out["of other kinds"] += int(np.sum(truth < 0))
    left_out["missed by the detector"] += int(missed.sum())
    left_out["false detections"] += int(false.sum())

    def windows(signals: Floats, classes: Ints, samples: Ints) -> Windows:
        names = (np.full(len(classes), name) for name in (item.patient, item.name))
        return Windows(signals, classes, next(names), next(names), samples / fs_hz)

    blank = np.full((missed.sum(), rows.shape[1]), np.nan, np.float32)
    unmatched = [
        windows(rows[false], np.full(false.sum(), FALSE_BEAT), found[false]),
        windows(blank, truth[missed], record.beats[missed]),
    ]
    kept = labels >= 0
    if task.views > 1 and kept.any():
        views = _other_views(item, task, filters, found[kept], labels[kept])
        rows[kept, task.width :] = np.hstack(list(views))
    return windows(rows[kept], labels[kept], found[kept]), Windows.concatenate(unmatched)


def no_beat_labels(name: str, task: BeatTask) -> InputError:
    """Return the refusal of a source that cannot serve a beat task."""
    weak = " or of recordings with several leads that are coded for PVC and PAC," * task.weak_labels
    return InputError(
        f"{name}: has no label for each beat, which the task {task.name} needs. Give a folder of "
        f"annotated WFDB records (.hea, .dat, .atr),{weak} or choose another --task."
    )


def prepare_beats(source: Source, filters: Filters, task: BeatTask) -> Dataset:
    """Detect the beats of each record, and describe those that have one of the task's classes."""
    if source.records is None:
        raise no_beat_labels(source.name, task)
    left_out: Counter[str] = Counter()
    parts = []
    for item in source.records():
        if len(item.record.beats):
            parts.append(_examples_of(item, task, filters, left_out))
        else:
            left_out["records with no beat marks"] += 1
    if not any(len(labelled) for labelled, _ in parts):
        raise NothingToTrainOn(
            f"{source.name}: nothing to train on. Give it records whose beats are annotated as one "
            f"of {', '.join(task.classes)}."
        )
    labelled, unmatched = (Windows.concatenate(each) for each in zip(*parts, strict=True))
    return Dataset(
        source.name,
        task.classes,
        labelled,
        source.folds,
        left_out=dict(+left_out),
        unmatched=unmatched if task.counts_detection else None,
    )
