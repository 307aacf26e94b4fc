"""The signals and labels of a user's own data, in the many forms that they come in."""

import functools
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from fedecg.data.coded import WORDS
from fedecg.data.labels import ABSENT_MARK, match_label
from fedecg.data.readers.leads import STANDARD_LEADS, standard_lead
from fedecg.data.readers.limits import MAX_FS_HZ, MIN_FS_HZ
from fedecg.data.recording import Leads
from fedecg.data.tasks import Task, keeps_one_lead
from fedecg.data.tasks.kinds import MOST_LEADS
from fedecg.data.vocabulary import Translator, is_known_code, split_findings
from fedecg.errors import InputError, suggest
from fedecg.signal.arrays import Floats


def as_leads(signal: Any, rate: Any, names: Sequence[str] | None, task: Task) -> Leads:
    """Return a recording given as one lead, a lead a row or column, or a dict of leads."""
    if isinstance(signal, Mapping):
        names, signal = [str(name) for name in signal], list(signal.values())
    try:
        fs_hz = float(rate)
        signals = np.asarray(signal.detach().cpu() if hasattr(signal, "detach") else signal, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{error}. Give the rate as a number, and the signal as leads of one length."
        ) from error
    if not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise InputError(f"the rate is {fs_hz:g} Hz. Give {MIN_FS_HZ} to {MAX_FS_HZ:,} Hz.")
    rows = _lead_rows(signals)
    names = _usual_names(len(rows), task) if names is None else names
    leads = {standard_lead(name) or name: row for name, row in zip(names, rows, strict=False)}
    if not len(leads) == len(names) == len(rows):
        raise InputError(
            f"the signal has shape {signals.shape}, and its leads are called {', '.join(names)}. "
            "Give each lead one name of its own."
        )
    return Leads(leads, fs_hz)


def _lead_rows(signals: Floats) -> Floats:
    if signals.ndim == 1:
        return signals[None]
    if signals.ndim == 2 and 0 < min(signals.shape) <= MOST_LEADS < max(signals.shape):
        return signals if len(signals) <= MOST_LEADS else signals.T
    raise InputError(f"the signal has shape {signals.shape}. Give (samples,) or (leads, samples).")


def _usual_names(count: int, task: Task) -> Sequence[str]:
    for names in (task.leads, STANDARD_LEADS, ("ECG",)):
        if len(names) == count:
            return names
    raise InputError(
        f"the signal has {count} leads, and nothing says which. Name them, as in "
        "Recordings(..., leads=['I', 'II']) or Recordings.of(dataset, leads=['I', 'II'])."
    )


def as_codes(label: Any, task: Task) -> tuple[str, ...]:
    """Return the names of the classes that a label gives, marked where it says more of them."""
    label = label.tolist() if hasattr(label, "tolist") else label
    if isinstance(label, str):
        is_whole = not task.multilabel or label in task.classes
        label = [label] if is_whole else split_findings(label)
    values = list(label) if isinstance(label, list | tuple | Set) else [label]
    is_row = isinstance(label, list | tuple) and not any(isinstance(v, str) for v in values)
    if is_row and len(values) == len(task.classes):
        return _row_as_codes(values, task)
    if is_row and len(values) > len(set(values)):
        raise InputError(
            f"the label has {len(values)} values, and the task {len(task.classes)} classes. Give a "
            f"value for each, in this order: {', '.join(task.classes)}."
        )
    if not task.multilabel and len(values) != 1:
        raise InputError(
            f"the label names {len(values)} classes, and the task {task.name} takes exactly one. "
            "Give one, or make the task with multilabel=True."
        )
    return tuple(_code(value, task) for value in values)


def _row_as_codes(row: list[Any], task: Task) -> tuple[str, ...]:
    states = [-1 if value is None or value != value else value for value in row]
    if any(state not in (1, 0, -1) for state in states):
        raise InputError(f"the label is {row}. Write 1 for present, 0 for absent, -1 for unknown.")
    if task.multilabel:
        marks = {1: "", 0: ABSENT_MARK, -1: "?"}
        return tuple(name + marks[state] for name, state in zip(task.classes, states, strict=True))
    if states.count(1) != 1:
        raise InputError(
            f"the label is {row}, and the task {task.name} takes exactly one class. Mark one, or "
            "make the task with multilabel=True."
        )
    return (task.classes[states.index(1)],)


def _code(value: object, task: Task) -> str:
    if isinstance(value, str):
        return _known_name(value, task)
    if isinstance(value, int | float) and value in range(len(task.classes)):
        return task.classes[int(value)]
    raise InputError(
        f"the label is {value!r}. Give the name of a class, or its number from 0 to "
        f"{len(task.classes) - 1}: {', '.join(task.classes)}."
    )


@functools.lru_cache(maxsize=4096)
def _known_name(name: str, task: Task) -> str:
    """Return `name` if it means a class, or something that is known to be no class of the task."""
    if keeps_one_lead(task):
        return match_label(name)
    if Translator(task.classes, WORDS, (), (), ()).understands(name) or is_known_code(name):
        return name
    raise InputError(
        f"unknown label {name!r}. {suggest(name, task.classes)} Add it to the task's classes, or "
        "write 'other' to leave the recording out."
    )
