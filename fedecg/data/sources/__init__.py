"""Turn what the user names or gives as data into a data set.

A recording that cannot be read is named in the run's summary and left out. Only the built-in tasks
on one lead stop at one, in annotated records, Pławiak's fragments or the Challenge of 2017.

A new kind of source is a module whose `recognise(folder)` returns a `CodedSource`, or None for a
folder of another kind, and a line in `_CODED_KINDS` and `_ONE_LEAD_KINDS`. `challenge2021.py` is a
short model.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from fedecg.data import mitdb
from fedecg.data.beats import no_beat_labels
from fedecg.data.cache import prepare_once, weak_beats_once
from fedecg.data.catalogue import Say
from fedecg.data.coded import CodedSource
from fedecg.data.combining import combine
from fedecg.data.examples import NothingToTrainOn, PatientRecord, Source
from fedecg.data.given import is_sample, sources_in
from fedecg.data.labelling import label_catalogue
from fedecg.data.sources import (
    challenge2017,
    challenge2021,
    cohort,
    download,
    label_table,
    own,
    plawiak,
    ptbxl,
    records,
)
from fedecg.data.sources.own import Data, Recordings
from fedecg.data.strip_cache import prepare_strips
from fedecg.data.tasks import RHYTHM, BeatTask, Task, as_task, keeps_one_lead
from fedecg.data.vocabulary import FILE_NAME, Tables, read_vocabulary
from fedecg.data.weak_beats import FINDINGS
from fedecg.data.windows import Dataset
from fedecg.errors import InputError
from fedecg.pieces import Piece, blame
from fedecg.progress import printable
from fedecg.signal.filters import Filters

__all__ = ["Data", "Recordings", "load_dataset"]

AnySource = TypeVar("AnySource", Source, CodedSource, Source | CodedSource)

BUILT_IN = ("synthetic", *download.RELEASES)
# Each describes a folder of its kind, and returns None for any other. The first answer counts.
_CODED_KINDS: tuple[Callable[[Path], CodedSource | None], ...] = (
    ptbxl.recognise,
    challenge2017.recognise_coded,
    label_table.recognise_coded,
    challenge2021.recognise,
    plawiak.recognise_coded,
    records.recognise_coded,
)
_ONE_LEAD_KINDS: tuple[Callable[[Path], Source | CodedSource | None], ...] = (
    ptbxl.recognise,
    label_table.recognise,
    challenge2021.recognise,
    plawiak.recognise,
    records.recognise,
)


def say_aloud(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def load_dataset(
    data: Data | Sequence[Data],
    filters: Filters,
    task: Task | str = RHYTHM,
    vocabulary: str | Path | None = None,
    say: Say = say_aloud,
) -> Dataset:
    """Return the cleaned, labelled windows of `data`, or its beats if the task labels those.

    `data` is a source or a list of them. A source is `synthetic`, `synthetic:PATIENTS`, `mitdb`,
    `ptbxl`, a folder, a label table, `Recordings` or anything that `Recordings.of` takes, or one of
    these objects named as `package.module:name` or `file.py:name`. `vocabulary` is a file that
    changes what the sources' codes mean. `say` is told how a long preparation is going.
    """
    if not (sources := sources_in(data)):
        raise InputError("There is no data. Give a folder of recordings, or synthetic.")
    tables = [read_vocabulary(Path(vocabulary))] if vocabulary else []
    dataset = combine([_load(source, filters, as_task(task), tables, say) for source in sources])
    if not any(samples := list(map(is_sample, sources))):
        return dataset
    return replace(dataset, name="synthetic" if all(samples) else "partly synthetic")


def _load(data: Data, filters: Filters, task: Task, tables: list[Tables], say: Say) -> Dataset:
    if isinstance(data, str | os.PathLike) and not is_code(text := os.fspath(data)):
        with reading(text):
            source, local = find_source(text, task, bool(tables), say)
            return _prepare(source, filters, task, tables + local, say)
    piece = Piece.at(data) if isinstance(data, str) else Piece.of(data)
    describe = own.describe if keeps_one_lead(task) else own.describe_coded
    try:
        recordings = own.as_recordings(piece.target, "" if piece.given else Path(piece).name)
        return _prepare(describe(recordings, task), filters, task, tables, say)
    except InputError:
        raise
    except Exception:
        with blame("data", piece):
            raise


def _prepare(
    source: Source | CodedSource, filters: Filters, task: Task, tables: list[Tables], say: Say
) -> Dataset:
    if isinstance(source, Source):
        same_person = mitdb.SAME_PERSON if source.name == "mitdb" else {}
        return replace(prepare_once(source, filters, task), same_person=same_person)
    if not isinstance(task, BeatTask):
        return label_catalogue(source, *prepare_strips(source, filters, say), task, tables)
    if not task.weak_labels:
        raise no_beat_labels(source.name, task)
    try:
        coded = label_catalogue(source, *prepare_strips(source, filters, say), FINDINGS, tables)
    except NothingToTrainOn as error:
        raise no_beat_labels(source.name, task) from error
    return weak_beats_once(coded, filters, task, say)


def is_code(text: str) -> bool:
    """Tell `package.module:name` and `file.py:name` from a folder and from `synthetic:12`."""
    if isinstance(text, Piece):
        return True
    if text.partition(":")[0] in BUILT_IN or os.path.isdir(text):  # noqa: PTH112
        return False
    return re.fullmatch(r"(.+\.py|\w+(\.\w+)*):\w+", text) is not None


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Make a refusal of a failure to read a source."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{error.filename or source}: {error.strerror or error}. "
            "Check that it is there and that you may use it."
        ) from error


def find_source(
    source: str, task: Task, has_vocabulary: bool, say: Say
) -> tuple[Source | CodedSource, list[Tables]]:
    """Describe what `source` names for a task, and return any vocabulary that lies with it."""
    name, _, option = source.partition(":")
    if name == "synthetic" and not keeps_one_lead(task):
        return cohort.describe_coded(option), []
    if name == "synthetic":
        return _find_one_lead(cohort.fetch(option, varied=task is not RHYTHM), task), []
    place = download.fetch(name, option, say) if name in BUILT_IN else _existing(source)
    path = (place if place.is_dir() else place.parent) / FILE_NAME
    local = [read_vocabulary(path)] if path.exists() else []
    # Only codes can be given another meaning, and beats have none.
    if not keeps_one_lead(task) or ((local or has_vocabulary) and not isinstance(task, BeatTask)):
        return _recognise(place, _CODED_KINDS), local
    return _find_one_lead(place, task), local


def _existing(source: str) -> Path:
    place = Path(os.path.expanduser(source))  # noqa: PTH111 (Path raises for an unknown user)
    if not source or not place.exists():
        raise InputError(
            f"'{source}' is not an existing folder. Give --data a folder of recordings, "
            f"{', '.join(BUILT_IN)}, or module:function."
        )
    return place.resolve() if place.is_dir() else place.absolute()


def _find_one_lead(place: Path, task: Task) -> Source | CodedSource:
    kinds = _ONE_LEAD_KINDS if task is RHYTHM else (challenge2017.recognise, *_ONE_LEAD_KINDS)
    if isinstance(task, BeatTask) and any(place.glob("*.atr")):
        kinds = (records.recognise,)  # a label table beside the records has no beats
    source = _recognise(place, kinds)
    return _with_own_folds(source, task) if isinstance(source, Source) else source


def _with_own_folds(source: Source, task: Task) -> Source:
    """Divide MIT-BIH as the task's standard does, which goes by record and not by patient."""
    folds, read = task.mitdb_folds if isinstance(task, BeatTask) else None, source.records
    if not (folds and read and source.name == "mitdb"):
        return source

    def chosen() -> Iterator[PatientRecord]:
        return (r._replace(patient=r.record.name) for r in read() if r.record.name in folds)

    return replace(source, folds=dict(folds), records=chosen)


def _recognise(place: Path, kinds: Sequence[Callable[[Path], AnySource | None]]) -> AnySource:
    own_name = (place if place.is_dir() else place.parent).name
    if own_name in BUILT_IN:
        own_name += "/"  # its name alone must not pass a folder off as that data set
    for recognise in kinds:
        if source := recognise(place):
            return replace(source, name=source.name or own_name)
    raise InputError(
        f"{place}: no labelled ECG found. Give a folder of recordings and a table such as "
        "labels.csv with the columns file and label, of annotated WFDB records (.hea, .dat, .atr), "
        "or PTB-XL or a PhysioNet Challenge as downloaded."
    )
