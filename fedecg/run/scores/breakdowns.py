"""Further scores of the tasks besides `rhythm`: by confidence, by recording, and without 202."""

from typing import Any

import numpy as np

from fedecg.data import mitdb
from fedecg.data.tasks import RHYTHM
from fedecg.run.scores.metrics import brief_score
from fedecg.run.scores.predictions import Predictions
from fedecg.signal.arrays import Strings

CONFIDENCES = (0.0, 0.8, 0.85, 0.9, 0.95, 0.99)  # as in Lennox and Mahmud's table

Json = dict[str, Any]


def break_down(result: Json, predictions: Predictions) -> Json:
    """Return what the result's `test` block gains under its task."""
    if result["task"] == RHYTHM.name:
        return {}
    blocks: Json = {"rejection": _by_confidence(predictions)}
    if predictions.recordings is not None:
        blocks["recordings"] = _by_recording(predictions, predictions.recordings)
    others = ~np.isin(predictions.patients, list(mitdb.SAME_PERSON))
    seen = set(mitdb.SAME_PERSON.values()) <= set(result["train_patients"])
    if result["data"] == "mitdb" and seen and others.any() and not others.all():
        blocks["without_202"] = brief_score(predictions, others)
    return blocks


def _by_confidence(predictions: Predictions) -> list[Json]:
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


def _by_recording(predictions: Predictions, recordings: Strings) -> Json:
    """Score each recording's mean output against the commonest label of its test examples."""
    names, rows = np.unique(recordings, return_inverse=True)
    labels, outputs = np.zeros((2, len(names), len(predictions.classes)))
    np.add.at(labels, (rows, predictions.truth), predictions.truth >= 0)
    np.add.at(outputs, rows, predictions.probabilities)
    whole = Predictions(predictions.classes, labels.argmax(axis=1), outputs, {}, names)
    return brief_score(whole, np.ones(len(names), bool))
