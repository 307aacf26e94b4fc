"""The stages' results, arranged as `audit.json`. docs/audit.md describes it."""

from fedecg.audit.study import Json, Study
from fedecg.audit.trial import MODES
from fedecg.run.results import describe_settings


def gather(study: Study, results: dict[str, Json]) -> Json:
    """Return all figures, and none of the traces that the page draws."""
    stage = {
        name: {k: v for k, v in own.items() if k != "pictures"} for name, own in results.items()
    }
    runs = {mode: stage[f"run-{mode}"] for mode in MODES}
    described = describe_settings(study.settings("masked"), study.plan.dataset.name, study.classes)
    headline = stage["one-step"]["attacks"]["dense"]
    sizes = sorted(study.effort.utility_cohorts)
    return {
        **{key: described[key] for key in ("data", "classes", "settings", "versions")},
        "effort": vars(study.effort),
        "privacy": runs["dp"]["privacy"],
        "reconstruction": {key: headline[key]["value"] for key in ("plain", "masked", "sum")},
        "reconstruction_cases": {"one_step": stage["one-step"], "as_trained": stage["as-trained"]},
        "conditions": stage["conditions"],
        "membership": {
            "as_trained": {mode: run["membership"] for mode, run in runs.items()},
            "overfitted": stage["overfitted"],
        },
        "sums": stage["sums"],
        "rounds": stage["rounds"],
        "canaries": stage["canaries"],
        "accuracy": {"untrained": runs["dp"]["accuracy_untrained"]}
        | {mode: run["accuracy"] for mode, run in runs.items()},
        "utility": stage["utility"],
        "utility_synthetic": {
            "rounds": study.effort.utility_rounds,
            "points": [point for size in sizes for point in stage[f"utility-{size}"]["points"]],
        },
    }
