"""What federating gained: over the initial model, over training alone, and against pooling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fedecg.run.scores.bootstrap import bounds, number
from fedecg.run.scores.metrics import main_score, score_resampled
from fedecg.run.scores.outcomes import Flags
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.resampled import Resampled
from fedecg.run.scores.types import Baselines, Scores, SiteScores


@dataclass(frozen=True)
class Rivals:
    """What the baselines said of the same test windows. `alone` is by client."""

    pooled: Predictions
    alone: Mapping[str, Predictions]


def score_against(federated: Resampled, other: Predictions) -> Scores:
    """Return the scores of another model on the same windows, with the federated one's gain."""
    theirs, name = federated.beside(other), main_score(other.multilabel)
    gains = getattr(federated, name) - getattr(theirs, name)
    interval = bounds(gains, len(federated.patients))
    return {
        **score_resampled(theirs),
        "gain": {"score": name, "value": number(gains[0]), "interval": interval},
    }


def score_baselines(federated: Resampled, rivals: Rivals) -> Baselines:
    """Return the `baselines` block of a result."""
    return {
        "pooled": score_against(federated, rivals.pooled),
        "alone": {name: score_against(federated, own) for name, own in rivals.alone.items()},
    }


def score_sites(federated: Predictions, rivals: Rivals | None) -> dict[str, SiteScores]:
    """Return the `by_site` block. A client with no test patients of its own is not in it."""
    clients = federated.traits.get("client", np.array([], str))
    sites: dict[str, SiteScores] = {}
    for name in sorted(set(clients.tolist()) - {""}):
        rows = clients == name
        own = Resampled.of(ensemble_on(federated, rows))
        sites[name] = {**score_resampled(own), "patients": {}}
        if rivals:
            pooled = score_against(own, ensemble_on(rivals.pooled, rows))
            sites[name]["pooled"] = {**pooled, "patients": {}}
        if rivals and name in rivals.alone:
            alone = score_against(own, ensemble_on(rivals.alone[name], rows))
            sites[name]["alone"] = {**alone, "patients": {}}
    return sites


def ensemble_on(predictions: Predictions, rows: Flags) -> Predictions:
    """Return what the ensemble said of some windows, without its members."""
    return replace(predictions, members={})[rows]


def drop_counts(block: Scores) -> None:
    """Take every count of windows and patients out of a block."""
    for key in ("windows", "patients_scored", "confusion", "missed", "false"):
        block.pop(key, None)  # type: ignore[misc]
    block["patients"] = {}
    for scores in block["per_class"].values():
        del scores["windows"], scores["patients"]
    for part in block["calibration"]["bins"]:
        del part["labels"]
