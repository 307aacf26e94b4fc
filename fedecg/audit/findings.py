"""The stages' results, arranged as `audit.json`. `types.py` has its shape."""

from fedecg.audit.stages import Stages
from fedecg.audit.study import FORMAT, Study
from fedecg.audit.types import Case, Curves, Findings
from fedecg.run.results import describe_settings


def cases_of(stages: Stages) -> dict[str, Case]:
    """Return each case of reconstruction, with the users' attacks after the built-in ones."""
    cases = {name: stage.result() for name, stage in stages.cases.items()}
    for stage in stages.own_attacks.values():
        for name, own in stage.result().items():
            cases[name]["attacks"] |= own["attacks"]
            cases[name]["pictures"] |= own["pictures"]
    return cases


def gather(study: Study, stages: Stages) -> Findings:
    """Return all figures, and none of the traces that the page draws."""
    runs = {mode: stage.result() for mode, stage in stages.runs.items()}
    described = describe_settings(study.settings("masked"), study.plan.dataset.name, study.classes)
    cases = cases_of(stages)
    for case in cases.values():
        del case["pictures"]
    headline = cases["one_step"]["attacks"]["dense"]
    curves = [stage.result()["points"] for _, stage in sorted(stages.synthetic.items())]
    no_curves: Curves = {"points": []}
    return {
        "format": FORMAT,
        "data": described["data"],
        "classes": described["classes"],
        "settings": described["settings"],
        "versions": described["versions"],
        "changed": list(study.changed),
        "left_out": _left_out(study, stages, cases["one_step"]),
        "effort": vars(study.effort),
        "privacy": runs["dp"]["privacy"],
        "reconstruction": {key: headline[key]["value"] for key in ("plain", "masked", "sum")},
        "reconstruction_cases": cases,
        "conditions": stages.conditions.result(),
        "membership": {
            "as_trained": {mode: run["membership"] for mode, run in runs.items()},
            "overfitted": stages.overfitted.result(),
        },
        "sums": stages.sums.result(),
        "rounds": stages.rounds.result(),
        "canaries": stages.canaries.result(),
        "score": "macro_auc" if study.task.multilabel else "accuracy",
        "accuracy": {"untrained": runs["dp"]["accuracy_untrained"]}
        | {mode: run["accuracy"] for mode, run in runs.items()},
        "utility": stages.utility.result() if stages.utility else no_curves,
        "utility_synthetic": {
            "rounds": study.effort.utility_rounds,
            "points": [point for points in curves for point in points],
        },
    }


def _left_out(study: Study, stages: Stages, case: Case) -> dict[str, str]:
    reasons = {
        "features": (
            study.has_features,
            "The attack on rhythm features needs windows of one lead.",
        ),
        "matching": (case["member"], "Gradient matching searches only for windows of one lead."),
        "utility": (
            stages.utility,
            "The curves of accuracy against ε are for windows of one lead and one class.",
        ),
        "utility_synthetic": (stages.synthetic, "The synthetic cohorts are for the task rhythm."),
    }
    return {part: reason for part, (done, reason) in reasons.items() if not done}
