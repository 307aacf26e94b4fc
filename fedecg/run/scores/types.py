"""The shapes of `result.json` and of a line of `rounds.jsonl`. Both are plain dicts of strict JSON.

A score that does not exist is None. A key that only some runs or releases write is `NotRequired`.
"""

from typing import Literal, NotRequired, TypedDict

Interval = list[float] | None  # the low and high ends of a 95% interval over patients


class Overall(TypedDict):
    """One model's scores over all classes."""

    accuracy: float | None
    macro_f1: float | None
    macro_auc: NotRequired[float | None]


class Headline(Overall):
    """The ensemble's scores, each member's, and the values of the user's own `metrics`."""

    members: dict[str, Overall]
    metrics: NotRequired[dict[str, float]]


class RoundScores(Headline, total=False):
    """What scoring adds to a round's line. All but `validation` come from real sites."""

    validation: Headline
    sites: list[str]
    synthetic_sites: list[str]
    scored_by: list[str]
    confusions: list[list[list[int]]]  # the ensemble's, then each member's


class RoundLine(RoundScores):
    """A line of `rounds.jsonl`. `fold` or `name` says which inner run it came from."""

    round: int
    clients: int
    cohorts: dict[str, int]  # by member
    loss: float | None
    abandoned: dict[str, str]  # the reason, by member
    bytes: int
    bytes_up: int
    epsilon: NotRequired[float]
    training_seconds: float
    seconds: float
    fold: NotRequired[int]
    name: NotRequired[str]


class ClassScores(TypedDict):
    """One class against the rest. `windows` and `patients` count those that have the class."""

    sensitivity: float | None
    specificity: float | None
    precision: float | None
    f1: float | None
    auc: float | None
    windows: int
    patients: int | None


class Confusion(TypedDict):
    """True classes as rows. `missed` and `false` count beats by class, if there are any."""

    confusion: list[list[int]]
    missed: NotRequired[list[int]]
    false: NotRequired[list[int]]


class PatientScores(Confusion):
    windows: int
    accuracy: float


class BriefScores(Overall, Confusion):
    """The scores of part of a test set, with no AUC, patients or intervals."""

    per_class: dict[str, ClassScores]


class MemberScores(Overall):
    mean_auc: float | None
    sensitivity: dict[str, float | None]


class Intervals(TypedDict):
    accuracy: Interval
    macro_f1: Interval
    mean_auc: Interval
    sensitivity: dict[str, Interval]


class Rejection(TypedDict):
    """The share of answers that reach a confidence, and the accuracy of those."""

    confidence: float
    accepted: float
    accuracy: float | None


class Breakdowns(TypedDict, total=False):
    rejection: list[Rejection]
    recordings: BriefScores
    without_202: BriefScores


class Scores(MemberScores, Confusion, Breakdowns):
    """The `test` block of a result."""

    classes: list[str]
    per_class: dict[str, ClassScores]
    members: dict[str, MemberScores]
    patients: dict[str, PatientScores]
    intervals: Intervals
    metrics: NotRequired[dict[str, float]]


class Privacy(TypedDict):
    """The budget that was spent, and the mechanism that spent it."""

    unit: str
    epsilon: float
    delta: float
    budget: float | None
    releases: int
    noise_multiplier: float
    clip: float
    honest_clients: int


class Holding(TypedDict):
    """What a simulated client trained on."""

    name: str
    patients: list[str]
    members: list[str]
    windows: dict[str, int]  # by class


class Part(Overall):
    """An inner run: a `fold`, or the `name` of a client that trained alone."""

    fold: NotRequired[int]
    name: NotRequired[str]
    test_patients: list[str]


class Conditions(TypedDict):
    """The part of a result that is known before training."""

    data: str
    task: str
    aggregation: Literal["secure", "plain"]
    strategy: str
    split: str
    leaking: bool
    scored_on: Literal["test", "validation"]
    fold: int | Literal["all", "none"] | None
    baseline: str | None
    seed: int
    classes: list[str]
    settings: dict[str, object]
    versions: dict[str, str]


class Result(Conditions):
    """All of `result.json`. `test` is None where nothing was held out."""

    format: NotRequired[int]  # added as the file is written
    rounds: int
    kept_round: NotRequired[int]
    seconds: float
    train_patients: list[str]
    validation_patients: NotRequired[list[str]]
    test_patients: list[str]
    clients: NotRequired[list[Holding]]
    privacy: Privacy | None
    test: Scores | None
    folds: NotRequired[list[Part]]
    alone: NotRequired[list[Part]]
    tested_by: NotRequired[Literal["coordinator", "sites"]]
    sites: NotRequired[list[str]]
    synthetic_sites: NotRequired[list[str]]
