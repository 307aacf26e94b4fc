"""The page of one run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from fedecg.data.tasks import RHYTHM, TASKS
from fedecg.report import figures, page
from fedecg.report.figures import Curve, Example
from fedecg.run.scores.predictions import Predictions

__all__ = ["Example", "render_run"]

Json = dict[str, Any]
_MANY_CLASSES = 6


@dataclass(frozen=True)
class _PatientErrors:
    name: str
    windows: int
    errors: int
    commonest: tuple[int, int, int]  # true class, predicted class, windows
    errors_by_class: list[int]


def render_run(
    result: Json, rounds: list[Json], predictions: Predictions | None, example: Example | None
) -> str:
    """Return a self-contained page from a run's result and its rounds.

    Without `predictions` there are no ROC curves, and without `example` no window is shown.
    """
    test, clients = result["test"], result.get("clients") or []
    names = [name for scores in [test or {}, *rounds] for name in scores.get("members") or {}]
    members = {name: page.member_colour(i) for i, name in enumerate(dict.fromkeys(names))}
    panels = _panels(rounds, members)
    kept_round = result.get("kept_round")
    if result["fold"] == "all" or kept_round == result["rounds"]:
        kept_round = None
    return page.render(
        "run.html",
        result=result,
        test=test,
        classes=result["classes"],
        unit=TASKS.get(result["task"], RHYTHM).unit,
        listed=_listed_classes(test) if test else [],
        cautions=page.cautions(result),
        most_rows=page.MOST_ROWS,
        members=members,
        kept_round=kept_round,
        validated=any(line.get("validation") for line in rounds),
        traffic_bytes=sum(line.get("bytes") or 0 for line in rounds),
        abandoned=[
            (line, member, reason)
            for line in rounds
            for member, reason in (line.get("abandoned") or {}).items()
        ],
        patients=_patients_by_errors(test) if test else [],
        clients=clients,
        holdings=np.array(
            [[client["windows"].get(name, 0) for name in result["classes"]] for client in clients]
        ),
        settings=list(page.flatten(result["settings"])),
        versions=list(page.flatten(result["versions"])),
        rounds_figure=figures.draw_rounds(panels, kept_round) if panels else None,
        roc_figure=figures.draw_roc(predictions) if predictions else None,
        example=example,
        example_figure=figures.draw_example(example) if example else None,
    )


def _listed_classes(test: Json) -> list[int]:
    """Return the classes to show. Of many, those that are never true or named are left out."""
    confusion = np.array(test["confusion"])
    used = confusion.any(axis=0) | confusion.any(axis=1) | (len(confusion) <= _MANY_CLASSES)
    return np.flatnonzero(used).tolist()


def _panels(rounds: list[Json], members: dict[str, str]) -> dict[str, Sequence[Curve]]:
    folds = defaultdict(list)
    for line in rounds:
        folds[line.get("fold")].append(line)
    # A mean over folds would jump where one of them stopped early, so it ends there.
    last = min((max(line["round"] for line in fold) for fold in folds.values()), default=0)
    shared = [line for line in rounds if line["round"] <= last]
    singly = list(folds.values()) if len(folds) > 1 else []

    def curves(score: str) -> list[Curve]:
        return [
            *(Curve(_by_round(fold, score), "#c3cad3", width=0.8) for fold in singly),
            *(Curve(_by_round(shared, "members", name, score), members[name]) for name in members),
            Curve(_by_round(shared, "validation", score), figures.INK, dashed=True),
            Curve(_by_round(shared, score), figures.INK, width=2.2),
        ]

    panels = {
        "Accuracy": curves("accuracy"),
        "Macro-F1": curves("macro_f1"),
        "Training loss": curves("loss"),
    }
    return {title: drawn for title, drawn in panels.items() if any(c.values for c in drawn)}


def _by_round(lines: list[Json], *keys: str) -> dict[int, float]:
    """Return the mean, in each round, of the number that `keys` lead to in lines that have it."""
    found = defaultdict(list)
    for line in lines:
        value: Any = line
        for key in keys:
            value = (value or {}).get(key)
        if value is not None:
            found[line["round"]].append(value)
    return {number: fmean(found[number]) for number in sorted(found)}


def _patients_by_errors(test: Json) -> list[_PatientErrors]:
    patients = []
    for name, scores in test["patients"].items():
        wrong = np.array(scores["confusion"])
        np.fill_diagonal(wrong, 0)
        truth, predicted = divmod(int(wrong.argmax()), len(wrong))
        commonest = truth, predicted, int(wrong.max())
        by_class = (wrong.sum(axis=1) + scores.get("missed", 0)).tolist()
        errors = sum(by_class) + sum(scores.get("false", ()))
        patients.append(_PatientErrors(name, scores["windows"], errors, commonest, by_class))
    return sorted(patients, key=lambda patient: -patient.errors)
