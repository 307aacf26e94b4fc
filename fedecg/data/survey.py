"""What a source holds, whatever the task: for `fedecg inspect`, and a site before it enrols."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from fedecg.data.catalogue import Catalogue, Say
from fedecg.data.coded import CodedSource
from fedecg.data.examples import NothingToTrainOn
from fedecg.data.labelling import label_catalogue
from fedecg.data.labels import ABSENT_MARK
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.sources import find_source, reading
from fedecg.data.strip_cache import prepare_strips
from fedecg.data.tasks import TASKS, BeatTask, Task
from fedecg.data.vocabulary import BUILT_IN, read_vocabulary
from fedecg.data.windows import UNKNOWN, Dataset, class_counts
from fedecg.errors import InputError
from fedecg.signal.filters import Filters

FORMAT = 1

Counts = dict[str, int]


@dataclass(frozen=True)
class ClassCount:
    present: int
    absent: int
    unknown: int


@dataclass(frozen=True)
class TaskSurvey:
    """The windows that a task can use, and for each class what their labels say."""

    windows: int
    classes: dict[str, ClassCount]
    left_out: Counts


@dataclass(frozen=True)
class Survey:
    """`sites`, `devices`, `sex` and `rates` count recordings; `leads` and `codes` count windows.

    `ages` are the lowest, the median and the highest. `vocabulary` names the tables of
    `vocabulary_file` that translate the `codes`, unless the user's own entries replace them.
    """

    source: str
    kind: str
    recordings: int
    patients: int
    windows: int
    sites: Counts
    devices: Counts
    sex: Counts
    ages: list[float]
    leads: Counts
    rates: Counts
    codes: Counts
    vocabulary: list[str]
    vocabulary_file: str
    tasks: dict[str, TaskSurvey]
    left_out: Counts
    unreadable: dict[str, str]
    notes: list[str]

    def to_dict(self) -> dict[str, object]:
        """Return the object that `fedecg inspect --json` prints."""
        return {"format": FORMAT, **asdict(self)}


def survey(data: str, say: Say, task: Task | None = None, vocabulary: Path | None = None) -> Survey:
    """Read a folder or a named source into the cache, as training would, and count what is there.

    Without a `task`, classes are counted for `findings`, and for the other multilabel tasks of
    which the source codes most classes.
    """
    if isinstance(task, BeatTask):
        raise InputError(f"The task {task.name} labels beats. Choose one on windows, or none.")
    with reading(data):
        source, own = find_source(data, TASKS["findings"], True, say)
        assert isinstance(source, CodedSource)
        own = [read_vocabulary(vocabulary), *own] if vocabulary else own
        catalogue, file = prepare_strips(source, Filters(), say)
    datasets: dict[str, Dataset] = {}
    for each in [task] if task else [TASKS[n] for n in ("findings", "diagnosis", "statements")]:
        with suppress(NothingToTrainOn):
            dataset = label_catalogue(source, catalogue, file, each, own)
            if task or not datasets or (dataset.windows.labels != UNKNOWN).any(axis=0).mean() > 0.5:
                datasets[each.name] = dataset
    summary, ages = catalogue.summary, catalogue.traits.get("age", np.zeros(0))
    ages = ages[np.isfinite(ages)]
    codes: Counter[str] = Counter()
    for number, count in _tally(catalogue.code_set.tolist()).items():
        codes.update(dict.fromkeys(summary.code_sets[int(number)], count))
    return Survey(
        data,
        source.kind,
        len(catalogue.names),
        len(np.unique(catalogue.patients)),
        len(catalogue.recording),
        sites=_trait(catalogue, "site"),
        devices=_trait(catalogue, "device"),
        sex=_trait(catalogue, "sex"),
        ages=np.percentile(ages, [0, 50, 100]).tolist() if len(ages) else [],
        leads=_tally(np.array(list(map(_lead_set, summary.lead_sets)))[catalogue.lead_set]),
        rates=dict(summary.rates),
        codes={code: n for code, n in codes.most_common() if not code.endswith(ABSENT_MARK)},
        vocabulary=list(source.vocabularies),
        vocabulary_file=str(BUILT_IN),
        tasks={name: _for_task(dataset) for name, dataset in datasets.items()},
        left_out=dict(summary.left_out),
        unreadable=summary.unreadable,
        notes=list(next(iter(datasets.values())).notes) if datasets else [],
    )


def _tally(values: Iterable[object]) -> Counts:
    return dict(Counter(map(str, values)).most_common())


def _trait(catalogue: Catalogue, name: str) -> Counts:
    return _tally(value or "unknown" for value in catalogue.traits.get(name, ()))


def _lead_set(names: list[str]) -> str:
    lacking = [name for name in STANDARD_LEADS if name not in names]
    if len(lacking) > 3 or len(names) + len(lacking) > len(STANDARD_LEADS):
        return " ".join(names)
    return f"twelve leads but {' '.join(lacking)}" if lacking else "twelve leads"


def _for_task(dataset: Dataset) -> TaskSurvey:
    labels, count = dataset.windows.labels, len(dataset.windows)
    present = class_counts(dataset.windows, dataset.classes)
    unknown = (labels == UNKNOWN).sum(axis=0) if labels.ndim == 2 else np.zeros(len(present), int)
    classes = {
        name: ClassCount(have, count - have - int(lack), int(lack))
        for (name, have), lack in zip(present.items(), unknown, strict=True)
    }
    return TaskSurvey(count, classes, dataset.left_out)
