"""What a task says: its classes, what a model sees of an example, and how to train on it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from fedecg.data.readers.leads import standard_lead
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.augment import disguise
from fedecg.signal.beats import detect_beats
from fedecg.signal.cuts import Stretch, describe_beats
from fedecg.signal.filters import WINDOW_SAMPLES, Filters
from fedecg.signal.lead_augment import vary_leads

if TYPE_CHECKING:
    from fedecg.data.annotated import AnnotatedRecord

# Networks that start from nothing need far more steps under plain averaging.
WITH_MOMENTUM = {
    "strategy": "fedavgm",
    "server_learning_rate": 1.0,
    "server_momentum": 0.8,
    "rounds": 50,
}
LEAD_MEMBERS = ("resnet", "mobilenetv2-bilstm", "ann-v1", "ann-v2")
# What replaces the defaults of a run in any task that names its leads.
WITH_LEADS: dict[str, object] = {
    "models": LEAD_MEMBERS,
    "strategy": "fedavgm",
    "server_learning_rate": 1.0,
    "server_momentum": 0.5,
    "rounds": 24,
    "local_steps": 20,
    "local_epochs": 0.5,
    "batch_size": 16,
    "optimiser": "muon",
    "learning_rate": 0.01,
    "schedule": "linear",
    "frozen_share": 0.25,
    "weight_decay": 0.05,
    "validation_share": 0.1,
}

MOST_CLASSES = 1000
MOST_LEADS = 64


def split_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names of a list, or of a text that has commas between them."""
    if isinstance(names, str):
        names = names.split(",") if names else ()
    return tuple(str(name).strip() for name in names)


def _check_names(task: str, kind: str, names: Sequence[str], most: int) -> None:
    if len(names) > most:
        raise InputError(f"The task {task} has {len(names):,} {kind}, over the limit of {most:,}.")
    for name, count in Counter(names).items():
        if not name or not name.isprintable():
            raise InputError(f"One of the {kind} of the task {task} has no printable name.")
        if count > 1:
            raise InputError(f"The {kind} of the task {task} name '{name}' twice. Keep one.")


@dataclass(frozen=True, eq=False, init=False)
class Task:
    """What a model is to tell from 10 s of ECG, and which leads it may look at.

    >>> Task("ward", classes=["sinus", "AF", "paced"], leads=["I", "II", "V1"]).leads
    ('I', 'II', 'V1')

    Args:
        name: What results and model files call the task.
        classes: The names that the data's labels use, in the order of the model's outputs.
        leads: The leads that the model sees, such as `I`, `aVF` or `V1`. A recording may lack
            some. With none, the model sees one lead of each recording: the nearest to II.
        multilabel: Whether a window may have any number of the classes, each of them present,
            absent or unknown. Otherwise it has exactly one.

    A task is only these four values, so a model file carries it without any code.
    """

    name: str
    classes: tuple[str, ...] = ()
    leads: tuple[str, ...] = ()
    multilabel: bool = False

    # The rest is internal, and described under `TunedTask`.
    labels: Mapping[str, str] = field(default_factory=dict, repr=False)
    settings: Mapping[str, object] = field(default_factory=dict, repr=False)
    pretrain_steps: int = field(default=0, repr=False)
    synthetic_share: float = field(default=0.0, repr=False)
    augment: Callable[[Floats, Generator], Floats] = field(default=disguise, repr=False)
    plant: Callable[[Floats, Ints, Sequence[str], Generator], None] | None = field(
        default=None, repr=False
    )
    prior: tuple[float, ...] | None = field(default=None, repr=False)
    label_smoothing: float = field(default=0.03, repr=False)
    by_recording: bool = field(default=False, repr=False)
    needs_a_class: bool = field(default=False, repr=False)
    unit: str = field(default="window", repr=False)
    width: int = field(default=WINDOW_SAMPLES, repr=False)
    version: int = field(default=1, repr=False)

    def __init__(
        self, name: str, classes: Sequence[str], leads: Sequence[str] = (), multilabel: bool = False
    ) -> None:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"A task's name must be a word or two, not {name!r}.")
        classes = split_names(classes)
        leads = tuple(standard_lead(lead) or lead for lead in split_names(leads))
        _check_names(name, "classes", classes, MOST_CLASSES)
        _check_names(name, "leads", leads, MOST_LEADS)
        if len(classes) < (1 if multilabel else 2):
            raise InputError(
                f"The task {name} needs two classes or more, or one with multilabel=True."
            )
        vars(self).update(name=name, classes=classes, leads=leads, multilabel=bool(multilabel))
        vars(self).update(labels={}, settings=WITH_LEADS if leads else {})
        vars(self).update(augment=vary_leads if leads else disguise)
        self.__post_init__()

    def __post_init__(self) -> None:
        labels = self.labels or {name: name for name in self.classes}
        vars(self).update(labels=labels, classes=tuple(dict.fromkeys(labels.values())))


@dataclass(frozen=True, eq=False)
class TunedTask(Task):
    """A built-in task, which also says how to train on it.

    `labels` maps a source's labels to classes; examples with others are left out, as are those
    with no class at all under `needs_a_class`. `settings` replace the defaults of a run, as do
    `pretrain_steps` and `synthetic_share` on real data. `augment` serves the setting `disguise`,
    as does `plant`, which overwrites some windows of a batch and their labels with made ones.
    `prior` is how common a model is to take each class to be; without one, all are alike. With
    `by_recording`, whole recordings are scored too. `version` is part of cache keys: raise it when
    the same files come to give other rows.
    """


def add_noise(rows: Floats, rng: Generator) -> Floats:
    """Return rows of about unit height with a little noise, more in some than in others."""
    levels = rng.exponential(0.01, (len(rows), 1)).astype(np.float32)
    return rows + levels * rng.standard_normal(rows.shape, np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class BeatTask(TunedTask):
    """A class for each beat that `detect` finds.

    `describe` gives `width` values for each beat, and `inputs` says in a sentence what they are.
    `name_beats` gives the label of each annotated beat. With `counts_detection`, missed and false
    beats are scored as errors. A row of a data set holds `views` of one beat, for `augment` to
    choose from: its own, and then as other leads and noise might show it. With `weak_labels`, the
    classes include N, S and V, and a source that has only findings can train them. `mitdb_folds`
    maps the records of MIT-BIH that the task uses to its own folds.
    """

    describe: Callable[[Stretch, Ints], Floats]
    inputs: str
    detect: Callable[[Floats, float], Ints] = detect_beats
    name_beats: Callable[["AnnotatedRecord"], Strings] = attrgetter("symbols")
    counts_detection: bool = False
    views: int = 1
    weak_labels: bool = False
    mitdb_folds: Mapping[str, int] | None = None
    augment: Callable[[Floats, Generator], Floats] = add_noise
    unit: str = "beat"

    def rows(
        self, signal: Floats, fs_hz: float, beats: Ints, filters: Filters, only: Ints | None = None
    ) -> Floats:
        """Return a model's input for each beat of a raw signal, or for those numbered `only`."""
        wanted = np.arange(len(beats)) if only is None else only
        if len(wanted) == 0:
            return np.empty((0, self.width), np.float32)
        return describe_beats(self.describe, signal, fs_hz, beats, wanted, filters)
