"""Further scores of a test set: by sex and age, by confidence, by recording, and when unseen."""

import numpy as np

from fedecg.data.tasks import RHYTHM
from fedecg.run.scores.gains import ensemble_on
from fedecg.run.scores.metrics import brief_score, score
from fedecg.run.scores.outcomes import Flags
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.types import WITHOUT, Breakdowns, BriefScores, Rejection, Result, Scores
from fedecg.signal.arrays import Strings

CONFIDENCES = (0.0, 0.8, 0.85, 0.9, 0.95, 0.99)  # as in Lennox and Mahmud's table
_AGES = {
    "under 40": (0, 40),
    "40 to 59": (40, 60),
    "60 to 74": (60, 75),
    "75 and over": (75, np.inf),
}


def break_down(result: Result, predictions: Predictions) -> Breakdowns:
    """Return what the result's `test` block gains from its task and its data."""
    blocks: Breakdowns = {}
    if groups := by_group(predictions):
        blocks["groups"] = groups
    if predictions.multilabel:
        return blocks
    if result["task"] != RHYTHM.name:
        blocks["rejection"] = _by_confidence(predictions)
    if predictions.recordings is not None:
        blocks["recordings"] = _by_recording(predictions, predictions.recordings)
    for patient, same in result.get("same_person", {}).items():
        others = predictions.patients != patient
        if same in result["train_patients"] and others.any() and not others.all():
            brief = brief_score(predictions, others)
            blocks[WITHOUT + patient] = brief  # type: ignore[literal-required]
    return blocks


def by_group(predictions: Predictions) -> dict[str, dict[str, Scores]]:
    """Score each sex and each band of age. A window of unknown sex or age is in none."""
    traits, groups = predictions.traits, dict[str, dict[str, Flags]]()
    if "sex" in traits:
        groups["sex"] = {sex: traits["sex"] == sex for sex in ("female", "male")}
    if "age" in traits and (age := traits["age"]).dtype.kind in "iuf":
        groups["age"] = {name: (low <= age) & (age < high) for name, (low, high) in _AGES.items()}
    return {
        trait: {
            name: {**score(ensemble_on(predictions, rows)), "patients": {}}
            for name, rows in parts.items()
            if rows.any()
        }
        for trait, parts in groups.items()
        if any(rows.any() for rows in parts.values())
    }


def _by_confidence(predictions: Predictions) -> list[Rejection]:
    """Return the share of answers that reach each confidence, and the accuracy of those."""
    confidence = predictions.probabilities.max(axis=1)
    right = (predictions.probabilities.argmax(axis=1) == predictions.truth) & (confidence > 0)
    return [
        {
            "confidence": least,
            "accepted": float(accepted.mean()),
            "accuracy": float(right[accepted].mean()) if accepted.any() else None,
        }
        for least in CONFIDENCES
        for accepted in [confidence >= least]
    ]


def _by_recording(predictions: Predictions, recordings: Strings) -> BriefScores:
    """Score each recording's mean output against the commonest label of its test examples."""
    names, rows = np.unique(recordings, return_inverse=True)
    labels, outputs = np.zeros((2, len(names), len(predictions.classes)))
    np.add.at(labels, (rows, predictions.truth), predictions.truth >= 0)
    np.add.at(outputs, rows, predictions.probabilities)
    whole = Predictions(predictions.classes, labels.argmax(axis=1), outputs, {}, names)
    return brief_score(whole, np.ones(len(names), bool))
