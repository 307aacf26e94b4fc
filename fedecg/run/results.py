"""A run's `result.json` and report."""

import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from fedecg.config import Settings
from fedecg.data.windows import Dataset, Windows
from fedecg.models.views import wavelet_bank
from fedecg.privacy.plan import account
from fedecg.report.run import Example, render_run
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.run.plan import Plan, as_trained
from fedecg.run.scores.breakdowns import break_down
from fedecg.run.scores.metrics import Predictions, score
from fedecg.signal import pursuit
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.signal.scalogram import scalogram
from fedecg.storage import write_atomically

Json = dict[str, Any]
_PACKAGES = ("fedecg", "flwr", "torch", "numpy", "scipy")


def describe_settings(settings: Settings, data: str, classes: Sequence[str]) -> Json:
    """Return the part of a result that is known before training."""
    return {
        "data": data,
        "task": settings.task,
        "aggregation": "secure" if settings.masked else "plain",
        "strategy": as_trained(settings).strategy,
        "split": settings.split,
        "leaking": settings.copy_before_split,
        "scored_on": "test" if settings.validation_fold is None else "validation",
        "fold": settings.fold,
        "baseline": settings.baseline,
        "seed": settings.seed,
        "classes": list(classes),
        "settings": settings.as_table(),
        "versions": {"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
    }


def _patients(parts: Iterable[Windows]) -> list[str]:
    return sorted({patient for windows in parts for patient in windows.patients.tolist()})


def describe_single(settings: Settings, plan: Plan, state: Checkpoint) -> Json:
    """Return the result of one federation, but for its scores."""
    classes = plan.dataset.classes
    clients = [
        {
            "name": client.name,
            "patients": _patients([client.windows]),
            "members": list(client.members),
            "windows": {c: int(np.sum(client.windows.labels == i)) for i, c in enumerate(classes)},
        }
        for client in plan.clients
    ]
    return describe_settings(settings, plan.dataset.name, classes) | {
        "rounds": len(state.lines),
        "kept_round": state.kept_round or len(state.lines),
        "train_patients": _patients(client.windows for client in plan.clients),
        "validation_patients": _patients([plan.validation]),
        "test_patients": _patients([plan.test]),
        "clients": [] if settings.epsilon else clients,  # exact counts would escape the budget
        "privacy": account(settings, state.releases),
    }


def write(
    folder: RunFolder,
    result: Json,
    lines: list[Json],
    predictions: Predictions | None,
    example: Example | None,
) -> None:
    """Score the predictions, unless the result has its `test`, and write all that ends a run."""
    result = result | {"test": score(predictions) if predictions else result.get("test")}
    if predictions:
        result["test"] |= break_down(result, predictions)  # type: ignore[arg-type]
        predictions.save(folder.predictions)
    folder.write_rounds(lines)
    write_atomically(folder.report, render_run(result, lines, predictions, example))
    folder.finish(result)


def write_combined(
    folder: RunFolder, settings: Settings, dataset: Dataset, parts: Sequence[RunFolder]
) -> None:
    """Score the pooled predictions of all folds, or of all clients that trained alone."""
    results = [part.read_result() for part in parts]
    by_fold = settings.fold == "all"
    listed, lines = [], []
    for part, own in zip(parts, results, strict=True):
        label = {"fold": own["fold"]} if by_fold else {"name": part.path.name}
        scores = {key: own["test"] and own["test"][key] for key in ("accuracy", "macro_f1")}
        listed.append(label | scores | {"test_patients": own["test_patients"]})
        lines += [line | label for line in part.read_rounds()]
    result = describe_settings(settings, dataset.name, dataset.classes) | {
        "rounds": max(own["rounds"] for own in results),
        "seconds": round(sum(own["seconds"] for own in results), 1),
        # Across folds a patient is on both lists, though never within one fold.
        "train_patients": sorted({p for own in results for p in own["train_patients"]}),
        "test_patients": sorted({p for own in results for p in own["test_patients"]}),
        "folds" if by_fold else "alone": listed,
        "privacy": _most_spent(results),
    }
    if not by_fold:
        result["clients"] = [client for own in results for client in own["clients"]]
    scored = [Predictions.load(part.predictions) for part in parts if settings.fold != "none"]
    predictions = Predictions.concatenate(scored) if scored else None
    write(folder, result, lines, predictions, None if settings.epsilon else example_of(dataset))


def _most_spent(results: Sequence[Json]) -> Json | None:
    """Each fold's model has a budget of its own."""
    blocks = [own["privacy"] for own in results if own.get("privacy")]
    return max(blocks, key=lambda block: block["epsilon"], default=None)


def example_of(dataset: Dataset) -> Example | None:
    """Return one window at each stage; a PVC shows best that a copy keeps its label."""
    by_label = {dataset.classes[dataset.windows.labels[row]]: row for row in dataset.raw_examples}
    if not by_label:
        return None
    label = "PVC" if "PVC" in by_label else next(iter(by_label))
    row, bank = by_label[label], wavelet_bank(48, 2)
    window = dataset.windows.signals[row : row + 1]
    copy = pursuit.perturb(pursuit.decompose(window, MODEL_FS_HZ), np.random.default_rng(0))
    image = scalogram(window, bank)[0, 0]
    return Example(label, dataset.raw_examples[row], window[0], copy[0], image, bank.frequencies_hz)
