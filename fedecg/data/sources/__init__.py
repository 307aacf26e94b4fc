"""Turn the name of a source into a data set."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from fedecg.data import mitdb
from fedecg.data.cache import prepare_once
from fedecg.data.examples import PatientRecord, Source
from fedecg.data.sources import challenge, cohort, download, label_table, plawiak, plugin, records
from fedecg.data.tasks import RHYTHM, BeatTask, Task, as_task
from fedecg.data.windows import Dataset
from fedecg.errors import InputError
from fedecg.signal.filters import Filters

__all__ = ["load_dataset"]

# Each puts its files in the cache, given what follows a colon in its name, and returns the folder.
_BUILT_IN: dict[str, Callable[[str], Path]] = {
    "synthetic": cohort.fetch,
    "mitdb": download.fetch,
}
# Each describes a folder of its kind, and returns None for any other. The first answer counts.
_FOLDER_KINDS: tuple[Callable[[Path], Source | None], ...] = (
    label_table.recognise,
    plawiak.recognise,
    records.recognise,
)


def load_dataset(source: str, filters: Filters, task: Task | str = RHYTHM.name) -> Dataset:
    """Return the cleaned, labelled windows of `source`, or its beats if the task labels those.

    `source` is `synthetic`, `synthetic:PATIENTS`, `mitdb`, a folder, a label table, or a function
    of the user's as `package.module:function` or `file.py:function`.
    """
    name, _, option = source.partition(":")
    kind = as_task(task)
    folder = Path(os.path.expanduser(source))  # noqa: PTH111 (Path raises for an unknown user)
    if plugin.is_import_path(source) and name not in _BUILT_IN and not folder.is_dir():
        return prepare_once(plugin.describe(source), filters, kind)
    try:
        if name == "synthetic" and kind is not RHYTHM:
            folder = cohort.fetch(option, varied=True)
        elif name in _BUILT_IN:
            folder = _BUILT_IN[name](option)
        elif not source or not folder.exists():
            raise InputError(
                f"'{source}' is not an existing folder. Give --data a folder of recordings, "
                f"{', '.join(_BUILT_IN)}, or module:function."
            )
        found = _recognise(folder.resolve() if folder.is_dir() else folder.absolute(), kind)
        dataset = prepare_once(_with_own_folds(found, kind), filters, kind)
        same_person = mitdb.SAME_PERSON if found.name == "mitdb" else {}
        return dataclasses.replace(dataset, same_person=same_person)
    except OSError as error:
        raise InputError(
            f"{error.filename or source}: {error.strerror or error}. "
            "Check that it is there and that you may use it."
        ) from error


def _with_own_folds(source: Source, task: Task) -> Source:
    """Divide MIT-BIH as the task's standard does, which goes by record and not by patient."""
    folds, read = task.mitdb_folds if isinstance(task, BeatTask) else None, source.records
    if not (folds and read and source.name == "mitdb"):
        return source

    def chosen() -> Iterator[PatientRecord]:
        return (r._replace(patient=r.record.name) for r in read() if r.record.name in folds)

    return dataclasses.replace(source, folds=dict(folds), records=chosen)


def _recognise(folder: Path, task: Task) -> Source:
    own_name = (folder if folder.is_dir() else folder.parent).name
    if own_name in _BUILT_IN:
        own_name += "/"  # its name alone must not pass a folder off as that data set
    kinds = _FOLDER_KINDS if task is RHYTHM else (challenge.recognise, *_FOLDER_KINDS)
    if isinstance(task, BeatTask) and any(folder.glob("*.atr")):
        kinds = (records.recognise,)  # a label table beside the records has no beats
    for recognise in kinds:
        if source := recognise(folder):
            return dataclasses.replace(source, name=source.name or own_name)
    raise InputError(
        f"{folder}: no labelled ECG found. Give a folder of annotated WFDB records (.hea, .dat, "
        ".atr), or of recordings and a table such as labels.csv with the columns file and label."
    )
