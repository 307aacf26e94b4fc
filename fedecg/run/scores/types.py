"""The shapes of `result.json` and of a line of `rounds.jsonl`. Both are plain dicts of strict JSON.

A score that does not exist is None. A key that only some runs or releases write is `NotRequired`.

Among findings, `accuracy` is the share of windows with every known label right, and each member is
called at the ensemble's thresholds. A macro score leaves out a class that no test window has, and a
finding that none is known to lack. In a beat task, `windows` counts beats. A round's line scores a
fixed sample, of 320 windows with leads or 3,000 beats, and the result scores all.

With `fold = "all"`, the lists of patients are unions over the folds. For real sites,
`train_patients` is empty, and `data` is `sites`, `partly synthetic` or `synthetic`.
"""

from typing import Literal, NotRequired, TypedDict, cast

SCORE_NAMES = {"accuracy": "Accuracy", "macro_f1": "Macro-F1", "macro_auc": "Macro-AUC"}
WITHOUT = "without_"
Interval = list[float] | None  # the low and high ends of a 95% interval over patients


class Overall(TypedDict):
    """One model's scores. The macro ones are means over `classes_scored` classes."""

    accuracy: float | None
    macro_f1: float | None
    macro_auc: NotRequired[float | None]
    classes_scored: NotRequired[int]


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
    stopped: NotRequired[bool]  # by a callback
    refused: NotRequired[bool]  # by the server, as absurd
    left_out: NotRequired[list[str]]  # a group at fault, from this round on
    rewound_to: NotRequired[int]  # the round whose model the next one started from
    fold: NotRequired[int]
    name: NotRequired[str]


class ClassScores(TypedDict):
    """One class against the rest. `windows` and `patients` count those that have the class."""

    sensitivity: float | None
    specificity: float | None
    precision: float | None
    f1: float | None
    auc: float | None
    average_precision: NotRequired[float | None]
    threshold: NotRequired[float]
    windows: NotRequired[int]
    patients: NotRequired[int | None]


class Confusion(TypedDict, total=False):
    """Where a window has one class. `missed` and `false` count beats, if there are any."""

    confusion: list[list[int]]  # true classes as rows
    missed: list[int]
    false: list[int]


class PatientScores(Confusion):
    windows: int
    accuracy: float


class BriefScores(Overall, Confusion):
    """The scores of part of a test set, with no AUC, patients or intervals."""

    per_class: dict[str, ClassScores]


class MemberScores(Overall):
    mean_auc: float | None  # the same as `macro_auc`
    macro_average_precision: NotRequired[float | None]
    sensitivity: dict[str, float | None]


class Intervals(TypedDict):
    accuracy: Interval
    macro_f1: Interval
    mean_auc: Interval
    macro_auc: NotRequired[Interval]
    sensitivity: dict[str, Interval]
    auc: NotRequired[dict[str, Interval]]


class CalibrationBin(TypedDict):
    predicted: float
    observed: float
    labels: NotRequired[int]


class Calibration(TypedDict):
    """`error` is the mean distance of the bins from the diagonal, weighted by their labels."""

    error: float | None
    brier: float | None
    bins: list[CalibrationBin]


class Gain(TypedDict):
    """The federated model's score minus another's, on the same resamples of the same patients."""

    score: Literal["macro_auc", "macro_f1"]
    value: float | None
    interval: Interval


class Rejection(TypedDict):
    """The share of answers that reach a confidence, and the accuracy of those."""

    confidence: float
    accepted: float
    accuracy: float | None


class Breakdowns(TypedDict, total=False):
    """Further blocks of `test`. `without_patients` gives those whose keys depend on the data."""

    groups: dict[str, dict[str, "Scores"]]  # by "sex" or "age", then by its value
    rejection: list[Rejection]
    recordings: BriefScores


class Scores(MemberScores, Confusion, Breakdowns):
    """The `test` block of a result, and every block like it.

    Where a privacy budget was spent, those of sites and baselines hold no counts. Only a model
    that the federated one is set against has `gain`.
    """

    classes: list[str]
    multilabel: NotRequired[bool]
    windows: NotRequired[int]
    patients_scored: NotRequired[int]
    per_class: dict[str, ClassScores]
    members: dict[str, MemberScores]
    patients: dict[str, PatientScores]
    intervals: Intervals
    calibration: NotRequired[Calibration]
    metrics: NotRequired[dict[str, float]]
    gain: NotRequired[Gain]


class SiteScores(Scores, total=False):
    """The federated model on one client's own test patients, and its baselines on the same."""

    alone: Scores
    pooled: Scores


class Baselines(TypedDict):
    """Models of the same recipe on the whole test set."""

    pooled: Scores
    alone: dict[str, Scores]  # by client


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
    windows: dict[str, int]  # those with each class
    size: NotRequired[int]  # all its windows
    unknown: NotRequired[list[str]]  # the classes that it has no label for


class Part(Overall):
    """An inner run: a `fold`, or the `name` of a client that trained alone."""

    fold: NotRequired[int]
    name: NotRequired[str]
    test_patients: list[str]


class Backdoor(TypedDict):
    """The share of other classes' windows that are called `target` once they have the trigger."""

    target: str
    success: NotRequired[float | None]
    without_attack: NotRequired[float | None]


class Damage(TypedDict):
    """A simulated attack. `clean` scores the same run without it, and has the difference."""

    name: str
    attackers: list[str]
    clean: NotRequired[Scores]
    backdoor: NotRequired[Backdoor]


class Screening(TypedDict):
    """The rounds that were refused, the clients left out, and each rewind's from and to."""

    refused: list[int]
    left_out: list[str]
    rewinds: list[list[int]]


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
    same_person: NotRequired[dict[str, str]]  # patients whom the data set knows by two names
    clients: NotRequired[list[Holding]]
    privacy: Privacy | None
    attack: NotRequired[Damage]
    screening: NotRequired[Screening]
    test: Scores | None
    initial: NotRequired[Scores | None]  # the model before round 1
    by_site: NotRequired[dict[str, SiteScores]]
    baselines: NotRequired[Baselines]
    folds: NotRequired[list[Part]]
    alone: NotRequired[list[Part]]
    tested_by: NotRequired[Literal["coordinator", "sites"]]
    sites: NotRequired[list[str]]
    synthetic_sites: NotRequired[list[str]]


def without_patients(test: Scores | None) -> dict[str, BriefScores]:
    """Return the scores without each test patient who trained under another name."""
    return {
        key.removeprefix(WITHOUT): cast(BriefScores, block)
        for key, block in (test or {}).items()
        if key.startswith(WITHOUT)
    }
