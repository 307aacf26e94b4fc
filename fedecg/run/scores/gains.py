"""What federating gained: over the initial model, over training alone, and against pooling."""

import re
from dataclasses import replace

from fedecg.run.scores.bootstrap import bounds, number
from fedecg.run.scores.metrics import main_score, score_resampled
from fedecg.run.scores.outcomes import Flags, Outcomes
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.resampled import Resampled
from fedecg.run.scores.types import Result, Scores, SiteScores

# Keys of `Predictions.others`. That of a client's own model goes on with the client's name.
INITIAL, POOLED, ALONE = "initial", "pooled", "alone/"
CLEAN, TRIGGERED = "clean", "triggered/"  # the run with no attack; a model on triggered windows


def add_gains(result: Result, federated: Resampled) -> None:
    """Give a result `initial`, `baselines`, `by_site` and an attack's damage, where it can."""
    predictions = federated.predictions
    others = {k: other for k, other in predictions.others.items() if not k.startswith(TRIGGERED)}
    blocks = {name: score_against(federated, other) for name, other in others.items()}
    if CLEAN in blocks:
        result["attack"]["clean"] = blocks.pop(CLEAN)
    if TRIGGERED in predictions.others:
        backdoor = result["attack"]["backdoor"]
        backdoor["success"] = _called(predictions.others[TRIGGERED], backdoor["target"])
        if clean := predictions.others.get(TRIGGERED + CLEAN):
            backdoor["without_attack"] = _called(clean, backdoor["target"])
    if INITIAL in blocks:
        result["initial"] = blocks.pop(INITIAL)
    if POOLED in blocks:
        alone = {name.removeprefix(ALONE): own for name, own in blocks.items() if name != POOLED}
        result["baselines"] = {"pooled": blocks[POOLED], "alone": alone}
    if "client" in predictions.traits and "tested_by" not in result and "alone" not in result:
        result["by_site"] = score_sites(predictions)
    if result.get("privacy"):
        sites = result.get("by_site", {}).values()
        rivals = [own for site in sites for own in (site.get("alone"), site.get("pooled")) if own]
        for block in (*blocks.values(), *sites, *rivals):
            drop_counts(block)


def _called(found: Predictions, target: str) -> float | None:
    """Return the share of the windows without a class that are called by its name."""
    column = found.classes.index(target)
    outcomes = Outcomes.of(found.truth, found.probabilities, found.thresholds)
    lacking = outcomes.known[:, column] > outcomes.present[:, column]
    return float(outcomes.calls[lacking, column].mean()) if lacking.any() else None


def score_against(federated: Resampled, other: Predictions) -> Scores:
    """Return the scores of another model on the same windows, with the federated one's gain."""
    theirs, name = federated.beside(other), main_score(other.multilabel)
    gains = getattr(federated, name) - getattr(theirs, name)
    interval = bounds(gains, len(federated.patients))
    return {
        **score_resampled(theirs),
        "gain": {"score": name, "value": number(gains[0]), "interval": interval},
    }


def score_sites(federated: Predictions) -> dict[str, SiteScores]:
    """Return the `by_site` block. A client with no test patients of its own is not in it."""
    clients, others = federated.traits["client"], federated.others
    sites: dict[str, SiteScores] = {}
    for name in sorted(set(clients.tolist()) - {""}, key=_naturally):
        rows = clients == name
        own = Resampled.of(ensemble_on(federated, rows))
        sites[name] = {**score_resampled(own), "patients": {}}
        if POOLED in others:
            pooled = score_against(own, ensemble_on(others[POOLED], rows))
            sites[name]["pooled"] = {**pooled, "patients": {}}
        if ALONE + name in others:
            alone = score_against(own, ensemble_on(others[ALONE + name], rows))
            sites[name]["alone"] = {**alone, "patients": {}}
    return sites


def _naturally(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def ensemble_on(predictions: Predictions, rows: Flags) -> Predictions:
    """Return what the ensemble said of some windows, without its members or other models."""
    return replace(predictions, members={}, others={})[rows]


def drop_counts(block: Scores) -> None:
    """Take every count of windows and patients out of a block."""
    for key in ("windows", "patients_scored", "confusion", "missed", "false"):
        block.pop(key, None)  # type: ignore[misc]
    block["patients"] = {}
    for scores in block["per_class"].values():
        del scores["windows"], scores["patients"]
    for part in block["calibration"]["bins"]:
        del part["labels"]
