"""A run's scores by round, as curves. Round 0 is the model before any training."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean

from fedecg.report import page
from fedecg.report.figures import FAINT, INK, Curve
from fedecg.run.scores.types import Result, RoundLine

Line = Mapping[str, object]


def panels_of(
    result: Result, rounds: Sequence[RoundLine], members: Mapping[str, str]
) -> list[tuple[str, list[Curve]]]:
    """Return a title and curves for each score that has any. `members` gives their colours."""
    folds = defaultdict(list)
    for line in rounds:
        folds[line.get("fold")].append(line)
    # A mean over folds would jump where one of them stopped early, so it ends there.
    last = min((max(line["round"] for line in fold) for fold in folds.values()), default=0)
    shared: list[Line] = [line for line in rounds if line["round"] <= last]
    if rounds and (initial := result.get("initial")):
        shared.append({**initial, "round": 0})
    singly = list(folds.values()) if len(folds) > 1 else []

    def curves(*score: str) -> list[Curve]:
        return [
            *(Curve(_by_round(fold, *score), FAINT, width=0.8) for fold in singly),
            *(Curve(_by_round(shared, "members", name, *score), members[name]) for name in members),
            Curve(_by_round(shared, "validation", *score), INK, dashed=True),
            Curve(_by_round(shared, *score), INK, width=2.2),
        ]

    # A finding's threshold is chosen last, so until then only AUC tells anything.
    multilabel = (test := result["test"]) and test.get("multilabel")
    scores = ["macro_auc"] if multilabel else ["accuracy", "macro_f1"]
    metrics = dict.fromkeys(name for line in rounds for name in line.get("metrics", {}))
    panels = [
        *((page.SCORE_NAMES[score], curves(score)) for score in scores),
        ("Training loss", curves("loss")),
        *((name, curves("metrics", name)) for name in metrics),
    ]
    return [(title, drawn) for title, drawn in panels if any(curve.values for curve in drawn)]


def _by_round(lines: Sequence[Line], *keys: str) -> dict[int, float]:
    """Return the mean, in each round, of the number that `keys` lead to in lines that have it."""
    found = defaultdict(list)
    for line in lines:
        value: object = line
        for key in keys:
            value = value.get(key) if isinstance(value, Mapping) else None
        if isinstance(value, int | float) and isinstance(number := line["round"], int):
            found[number].append(value)
    return {number: fmean(found[number]) for number in sorted(found)}
