"""Synthetic examples of any task, made in memory, each from a new patient."""

import itertools
from collections.abc import Iterator

import numpy as np

from fedecg.data.annotated import AnnotatedRecord
from fedecg.data.cache import prepare_examples
from fedecg.data.examples import Excerpt, PatientRecord, Source
from fedecg.data.recording import Recording
from fedecg.data.synthetic import hospitals
from fedecg.data.synthetic.cohort import synthesize_windows
from fedecg.data.synthetic.dipole import FS_HZ
from fedecg.data.synthetic.varied import HISTORIES, NOTES, draw_episode, draw_varied_patient
from fedecg.data.tasks import RHYTHM, Task, keeps_one_lead
from fedecg.data.vocabulary import Translator
from fedecg.data.windows import PRESENT
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import WINDOW_S, Filters, clean_windows

_STREAM = 1004
_FS_HZ = 200
_BEATS_S = 50  # enough for a beat to have a history
_BEAT_EPISODES = ("atrial", "ventricular", "fibrillation", "atrial", "sinus", "ventricular")
_WINDOW_EPISODES = {"NSR": "sinus", "AFIB": "fibrillation", "PVC": "ventricular", "noise": "noise"}


def _records(patients: int) -> Iterator[PatientRecord]:
    for number in range(patients):
        rng = np.random.default_rng([_STREAM, number])
        patient = draw_varied_patient(rng, HISTORIES[number % len(HISTORIES)][0])
        episode = _BEAT_EPISODES[number % len(_BEAT_EPISODES)]
        trace = draw_episode(rng, patient, episode, _BEATS_S, _FS_HZ)
        notes = np.zeros(1, int), np.array([NOTES.get(episode, "(N")])
        recording, name = Recording(trace.signal_mv, _FS_HZ), str(number)
        record = AnnotatedRecord(name, recording, trace.beats, np.array(trace.symbols), *notes)
        yield PatientRecord(record, name, name)


def _windows(task: Task, patients: int, first: int) -> Iterator[Excerpt]:
    labels = [label for label in task.labels if label in _WINDOW_EPISODES]
    for number in range(first, first + patients):
        rng, label = np.random.default_rng([_STREAM, number]), labels[number % len(labels)]
        patient = draw_varied_patient(rng, "N")
        trace = draw_episode(rng, patient, _WINDOW_EPISODES[label], WINDOW_S, _FS_HZ)
        yield Excerpt(trace.signal_mv, _FS_HZ, label, str(number), str(number))


def _hospital_windows(task: Task, count: int, filters: Filters) -> tuple[Floats, Ints]:
    """Serve any task. A lead that the cohort lacks is II, and a window of no class the first."""
    source = hospitals.describe(count)
    translator = Translator(task.classes, source.vocabularies, (), (), source.codes or ())
    excerpts = [e for r in itertools.islice(source.recordings(), count) for e in r.read()]
    leads = [excerpt.leads.signals for excerpt in excerpts]
    raw = np.array([[own.get(name, own["II"]) for name in task.leads or ["II"]] for own in leads])
    signals = clean_windows(raw, FS_HZ, filters)
    states = np.array([translator.states(excerpt.codes) for excerpt in excerpts], np.int8)
    labels = states if task.multilabel else (states == PRESENT).argmax(axis=1)
    return signals if task.leads else signals[:, 0], labels


def synthesize_examples(
    task: Task, patients: int, filters: Filters, first: int = 0
) -> tuple[Floats, Ints]:
    """Return rows and their labels: a window from each patient, or all of their beats.

    In the tasks on windows of one lead, the patients are numbered from `first`.
    """
    if task is RHYTHM:
        return synthesize_windows(patients, filters, first)
    if not keeps_one_lead(task):
        return _hospital_windows(task, patients, filters)
    source = Source(
        "synthetic", lambda: _windows(task, patients, first), records=lambda: _records(patients)
    )
    windows = prepare_examples(source, filters, task).windows
    return windows.signals[:], windows.labels
