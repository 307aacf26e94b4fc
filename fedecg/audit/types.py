"""The shapes of `audit.json` and of the stages' files.

An estimate has a `value`, a 95% `interval` (null with too few targets), `n` and, for attacks,
`chance`. A source is `plain`, `masked` or `dp` for one client's upload, and `sum` or `dp_sum` for
the unmasked sum. In format 1:

- `reconstruction` is the mean correlation for the dense probe and one step, by source.
- `reconstruction_cases` goes by `one_step` or `as_trained`, `attacks`, the attack's name and
  source.
- `conditions` has `rows`, one a cohort size, with `auc` by source.
- `membership` goes by `as_trained` or `overfitted`, mode, and `window` or `patient`.
- `sums` and `rounds` have rows by mode and by cohort size, honest clients or group size.
- `canaries` has `rows` of claimed `epsilon`, `lower_bound`, `if_gaussian` and `ceiling`.
- `accuracy` and `privacy` are of the main runs. `score` says where macro-AUC stands for accuracy.
- `utility` and `utility_synthetic` have `points` by `clients`, `unit` and `epsilon`, which is 0
  before training and null with no noise.
"""

from typing import NotRequired, TypedDict

from fedecg.run.scores.types import Privacy


class Estimate(TypedDict):
    """A figure with its 95% interval over `n` targets and, for an attack, what luck would score."""

    value: float | None
    interval: tuple[float, float] | None
    n: int
    chance: NotRequired[float]


BySource = dict[str, Estimate]


class Picture(TypedDict):
    """An input, the best guess at it, and their correlation."""

    true: list[float]
    found: list[float]
    r: float


class Case(TypedDict):
    """Reconstruction from one kind of training. `member` is the target of gradient matching."""

    clients: int
    member: str | None
    attacks: dict[str, BySource]
    pictures: NotRequired[dict[str, dict[str, Picture]]]  # by attack, then by source


class Cohorts(TypedDict):
    clients: int
    auc: BySource


class Conditions(TypedDict):
    member: str
    patients: int
    rows: list[Cohorts]


class Separation(TypedDict):
    """How well those that were trained on can be told from controls."""

    members: int
    controls: int
    auc: Estimate
    tpr_at_1pct: Estimate
    roc: dict[str, list[float]]


Membership = dict[str, Separation | None]  # of a "window" and of a "patient"
Glimpse = dict[str, list[float]]


class MainRun(TypedDict):
    membership: Membership
    accuracy: Estimate
    accuracy_untrained: Estimate
    privacy: Privacy | None
    pictures: Glimpse


class Sum(Estimate):
    mode: str
    clients: int
    honest: NotRequired[int]


class Sums(TypedDict):
    cohorts: list[Sum]
    collusion: list[Sum]


class Solved(TypedDict):
    isolated: int
    update: Estimate
    trace: Estimate


class Sampled(Solved):
    mode: str
    group_size: int


class Comparison(TypedDict):
    clients: int
    per_round: int
    rounds: int
    rows: list[Sampled]


class Bounds(TypedDict):
    lower_bound: float
    if_gaussian: float | None
    ceiling: float


class Claim(Bounds):
    mode: str
    epsilon: float | None


class Canaries(TypedDict):
    canaries: int
    rounds: int
    rows: list[Claim]


class Point(Estimate):
    """Accuracy at an ε, which is 0 before training and None with no noise."""

    clients: int
    unit: str
    epsilon: float | None
    runs: int


class Curves(TypedDict):
    rounds: NotRequired[int]
    patients: NotRequired[int]
    points: list[Point]


class Findings(TypedDict):
    """All of `audit.json`. `left_out` gives the reason for each part that does not fit the task."""

    format: int
    data: str
    classes: list[str]
    settings: dict[str, object]
    versions: dict[str, str]
    changed: list[str]
    left_out: dict[str, str]
    effort: dict[str, object]
    privacy: Privacy | None
    reconstruction: dict[str, float | None]
    reconstruction_cases: dict[str, Case]
    conditions: Conditions
    membership: dict[str, dict[str, Membership]]  # by case, then by mode
    sums: Sums
    rounds: Comparison
    canaries: Canaries
    score: str  # what `accuracy` holds: "accuracy", or "macro_auc" for several findings a window
    accuracy: dict[str, Estimate]
    utility: Curves
    utility_synthetic: Curves
