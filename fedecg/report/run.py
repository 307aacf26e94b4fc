"""The page of one run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.data.tasks import RHYTHM, TASKS
from fedecg.report import figures, page
from fedecg.report.classes import ClassView, view_classes
from fedecg.report.figures import Illustration
from fedecg.report.lanes import MOST_SITES, chart_groups, chart_sites
from fedecg.report.rounds import panels_of
from fedecg.run.scores.histograms import SummedCounts
from fedecg.run.scores.metrics import main_score
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.ranking import Ranking, rank_classes
from fedecg.run.scores.types import Result, RoundLine, Scores, without_patients

__all__ = ["Illustration", "render_run"]


@dataclass(frozen=True)
class _PatientErrors:
    name: str
    windows: int
    errors: int
    commonest: tuple[int, int, int]  # true class, predicted class, windows
    errors_by_class: list[int]


def render_run(
    result: Result,
    rounds: Sequence[RoundLine],
    predictions: Predictions | SummedCounts | None,
    example: Illustration | None,
) -> str:
    """Return a self-contained page from a run's result and its rounds.

    Without `predictions` there are no ROC curves, and without `example` no window is shown.
    """
    test, clients = result["test"], result.get("clients") or []
    names = [*(test["members"] if test else ()), *(n for line in rounds for n in line["members"])]
    members = {name: page.member_colour(i) for i, name in enumerate(dict.fromkeys(names))}
    view = view_classes(test, _rankings(predictions)) if test else ClassView([], {}, [], {})
    kept_round = result.get("kept_round")
    if result["fold"] == "all" or kept_round == result["rounds"]:
        kept_round = None
    return page.render(
        "run.html",
        result=result,
        test=test,
        classes=result["classes"],
        unit=TASKS.get(result["task"], RHYTHM).unit,
        main=main_score(bool(test and test.get("multilabel"))),
        view=view,
        held=view.with_all(len(result["classes"])),
        sites=chart_sites(result),
        most_sites=MOST_SITES,
        groups=chart_groups(test) if test else None,
        without=without_patients(test),
        cautions=page.run_cautions(result),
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
        by_round=[
            (title, figures.draw_rounds(curves, kept_round))
            for title, curves in panels_of(result, rounds, members)
        ],
        example=example,
        example_figure=figures.draw_example(example) if example else None,
    )


def _rankings(predictions: Predictions | SummedCounts | None) -> Sequence[Ranking]:
    if isinstance(predictions, Predictions):
        return rank_classes(predictions.truth, predictions.probabilities)
    return predictions.rankings if predictions else ()


def _patients_by_errors(test: Scores) -> list[_PatientErrors]:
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
