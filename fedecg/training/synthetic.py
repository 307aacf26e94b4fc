"""Synthetic examples, made once and kept in the user's cache."""

import json
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fedecg.data import synthetic
from fedecg.data.synthetic import varied
from fedecg.data.tasks import RHYTHM, BeatTask, Task
from fedecg.data.windows import Windows
from fedecg.models.views import VIEWS
from fedecg.signal.filters import Filters
from fedecg.storage import cache_root
from fedecg.training.entries import Arrays, EntryRows, make_once, store_once
from fedecg.training.examples import Examples, make_examples

PATIENTS = 8000
_UNSEEN_PATIENTS = 256
_WINDOWS_A_RECORD = 20  # a patient's beats cost about as much to make as this many windows
_VERSION = 1  # raise it when views or pre-training change

_Bank = Mapping[str, np.ndarray | EntryRows]


def cache_entry(*key: object) -> Path:
    """Return the file for what was made from synthetic ECG with the settings in `key`."""
    described = json.dumps([_VERSION, synthetic.VERSION, version("fedecg"), *key], default=repr)
    return cache_root() / "pretraining" / f"{sha256(described.encode()).hexdigest()[:32]}.bin"


def task_key(task: Task) -> tuple[object, ...]:
    """Return what sets a task's entries apart. Those of `rhythm` go without."""
    return () if task is RHYTHM else (task.name, task.version, varied.VERSION)


@lru_cache(maxsize=1)
def _windows(filters: Filters, patients: int, task: Task) -> _Bank:
    def make() -> Arrays:
        from fedecg.data.synthetic.examples import synthesize_examples  # slow to import

        count = -(-patients // _WINDOWS_A_RECORD) if isinstance(task, BeatTask) else patients
        signals, labels = synthesize_examples(task, count, filters)
        return {"signals": signals, "labels": labels}

    return store_once(cache_entry("windows", filters, patients, *task_key(task)), make)


def unseen_windows(filters: Filters, task: Task) -> Windows:
    """Return a window from each of some synthetic patients that nothing trains or tests on."""

    def make() -> Arrays:
        from fedecg.data.synthetic.examples import synthesize_examples  # slow to import

        signals, labels = synthesize_examples(task, _UNSEEN_PATIENTS, filters, first=PATIENTS)
        return {"signals": signals, "labels": labels}

    made = make_once(cache_entry("unseen", filters, _UNSEEN_PATIENTS, *task_key(task)), make)
    names = np.arange(len(made["labels"])).astype(str)
    return Windows(made["signals"], made["labels"], names, names, np.zeros(len(names)))


@lru_cache(maxsize=4)
def _slow_view(view: str, filters: Filters, patients: int, task: Task) -> _Bank:
    def make() -> Arrays:
        windows, rng = _windows(filters, patients, task), np.random.default_rng(0)
        made = make_examples(windows["signals"], windows["labels"][:], [view], rng, augment=True)
        return {view: made.slow_views[view][:]}

    return store_once(cache_entry(view, filters, patients, *task_key(task)), make)


def synthetic_examples(
    filters: Filters, views: set[str], patients: int = PATIENTS, task: Task = RHYTHM
) -> Examples:
    """Return one window from each of many synthetic patients, or the beats of fewer.

    They stay on disk, as they would take 55 MB in every process that trains.
    """
    windows = _windows(filters, patients, task)
    slow = {v: _slow_view(v, filters, patients, task)[v] for v in views if VIEWS[v].slow}
    return Examples(windows["signals"], windows["labels"][:], slow)
