"""Prepared windows, kept in the user's cache under a digest of all that they depend on.

That is the files' content, the task, the filters and fedecg's version. The 20 entries used last are
kept. They hold ECG and patient ids, so only their owner can read them.
"""

import contextlib
import hashlib
import io
import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fedecg.data.beats import prepare_beats
from fedecg.data.catalogue import Say
from fedecg.data.examples import Source, prepare
from fedecg.data.readers.limits import summarising
from fedecg.data.tasks import RHYTHM, BeatTask, Task
from fedecg.data.weak_beats import prepare_weak_beats
from fedecg.data.windows import Dataset, Windows, hash_windows
from fedecg.signal.filters import Filters
from fedecg.storage import cache_folder, write_atomically

FORMAT = 3  # raise it when the same files and settings come to give other windows
ENTRIES_KEPT = 20

_COLUMNS = ("signals", "labels", "patients", "recordings", "starts_s")
DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


def prepare_examples(source: Source, filters: Filters, task: Task) -> Dataset:
    """Return the source's windows or beats, whichever the task labels."""
    with summarising():
        if isinstance(task, BeatTask):
            return prepare_beats(source, filters, task)
        return prepare(source, filters, task)


def prepare_once(source: Source, filters: Filters, task: Task = RHYTHM) -> Dataset:
    """Return what `prepare_examples` would, from the cache if it holds a sound copy."""
    if not source.files:
        return prepare_examples(source, filters, task)
    key = _key(source, filters, task)
    return _once(key, source, task, lambda: prepare_examples(source, filters, task))


def weak_beats_once(coded: Dataset, filters: Filters, task: BeatTask, say: Say) -> Dataset:
    """Return what `prepare_weak_beats` would, from the cache if it can, and marked as weak."""
    windows = coded.windows
    columns = (windows.patients, windows.recordings, *windows.traits.values())
    described = [FORMAT, version("fedecg"), filters.model_dump(), task.name, task.version]
    described += [hash_windows(windows), coded.folds, coded.unreadable]
    key = hashlib.sha256(json.dumps(described).encode() + b"".join(c.tobytes() for c in columns))
    source = Source(coded.name, tuple)
    beats = _once(
        key.hexdigest(), source, task, lambda: prepare_weak_beats(coded, filters, task, say)
    )
    note = f"{coded.name} gives weak labels, made by rule from its findings. They only train."
    return replace(beats, weak=True, notes=(note,))


def _once(key: str, source: Source, task: Task, make: Callable[[], Dataset]) -> Dataset:
    with contextlib.suppress(*DAMAGE):
        return _load(cache_folder("windows") / f"{key}.npz", source, task)
    dataset = make()
    with contextlib.suppress(OSError):  # a full or read-only cache only costs time
        _store(cache_folder("windows") / f"{key}.npz", dataset)
    return dataset


def _key(source: Source, filters: Filters, task: Task) -> str:
    root = os.path.commonpath([path.parent for path in source.files])
    contents = {}
    for path in source.files:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        contents[path.relative_to(root).as_posix()] = digest
    described = [FORMAT, version("fedecg"), filters.model_dump(), contents]
    described += [] if task is RHYTHM else [task.name, task.version]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def _load(entry: Path, source: Source, task: Task) -> Dataset:
    # The archive's own checksums reveal damage as each array is read.
    with entry.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        traits = {key.removeprefix("trait_"): arrays[key] for key in arrays if "trait_" in key}
        windows = replace(Windows(*(arrays[column] for column in _COLUMNS)), traits=traits)
        raw_examples = {row: arrays[f"raw_{row}"] for row in arrays["raw_rows"].tolist()}
        left_out, unreadable = json.loads(arrays["left_out"].item())
        unmatched = None
        if isinstance(task, BeatTask) and task.counts_detection:
            unmatched = Windows(*(arrays[f"unmatched_{column}"] for column in _COLUMNS))
    with contextlib.suppress(OSError):
        entry.touch()
    return Dataset(
        source.name,
        task.classes,
        windows,
        source.folds,
        raw_examples,
        left_out,
        unmatched,
        unreadable=unreadable,
    )


def _store(entry: Path, dataset: Dataset) -> None:
    arrays = {column: getattr(dataset.windows, column) for column in _COLUMNS}
    arrays |= {f"trait_{name}": values for name, values in dataset.windows.traits.items()}
    arrays |= {f"raw_{row}": signal for row, signal in dataset.raw_examples.items()}
    left_out = json.dumps([dataset.left_out, dataset.unreadable])
    arrays |= {"raw_rows": list(dataset.raw_examples), "left_out": left_out}
    if dataset.unmatched is not None:
        arrays |= {f"unmatched_{column}": getattr(dataset.unmatched, column) for column in _COLUMNS}
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    write_atomically(entry, archive.getvalue(), mode=0o600)  # these are patients' signals
    newest_first = sorted(entry.parent.iterdir(), key=os.path.getmtime, reverse=True)
    for stale in newest_first[ENTRIES_KEPT:]:
        stale.unlink()
