"""A run's `result.json`."""

import platform
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from itertools import compress
from typing import Literal, NotRequired, TypedDict

from fedecg.config import Settings
from fedecg.data.windows import UNKNOWN, Dataset, Windows, class_counts
from fedecg.federation.simulated import Client
from fedecg.privacy.plan import account
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.run.own_metrics import OwnMetrics
from fedecg.run.plan import Plan, as_trained
from fedecg.run.scores.breakdowns import break_down
from fedecg.run.scores.gains import INITIAL, add_gains
from fedecg.run.scores.metrics import Predictions, score_resampled
from fedecg.run.scores.resampled import Resampled
from fedecg.run.scores.types import (
    Conditions,
    Damage,
    Holding,
    Part,
    Privacy,
    Result,
    RoundLine,
    Scores,
    Screening,
)
from fedecg.storage import write_atomically

_PACKAGES = ("fedecg", "flwr", "torch", "numpy", "scipy")

Page = Callable[[Result, list[RoundLine], Predictions | None], str]


class Facts(TypedDict):
    """The part of a result that depends on where the clients are."""

    data: str
    train_patients: list[str]
    test_patients: list[str]
    validation_patients: NotRequired[list[str]]
    same_person: NotRequired[dict[str, str]]
    clients: NotRequired[list[Holding]]
    attack: NotRequired[Damage]
    fold: NotRequired[None]
    initial: NotRequired[Scores | None]
    tested_by: NotRequired[Literal["coordinator", "sites"]]
    sites: NotRequired[list[str]]
    synthetic_sites: NotRequired[list[str]]


def describe_settings(settings: Settings, data: str, classes: Sequence[str]) -> Conditions:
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


def _holding(client: Client, classes: Sequence[str]) -> Holding:
    labels = client.windows.labels
    holding: Holding = {
        "name": client.name,
        "patients": _patients([client.windows]),
        "members": list(client.members),
        "windows": class_counts(client.windows, classes),
    }
    if labels.ndim == 2:
        holding["size"] = len(labels)
        holding["unknown"] = list(compress(classes, (labels == UNKNOWN).all(axis=0)))
    return holding


def facts_of(plan: Plan, settings: Settings) -> Facts:
    """Return who held what in a simulation."""
    clients = [_holding(client, plan.dataset.classes) for client in plan.clients]
    return {
        "data": plan.dataset.name,
        "train_patients": _patients(client.windows for client in plan.clients),
        "validation_patients": _patients([plan.validation]),
        "test_patients": _patients([plan.test]),
        "same_person": plan.dataset.same_person,
        "clients": [] if settings.epsilon else clients,  # exact counts would escape the budget
    }


def describe_run(settings: Settings, state: Checkpoint, facts: Facts, seconds: float) -> Result:
    """Return the result of one federation, but for its scores."""
    return {
        **describe_settings(settings, facts["data"], settings.the_task.classes),
        **facts,
        "rounds": len(state.lines),
        "kept_round": state.kept_round or len(state.lines),
        "privacy": account(settings, state.releases),
        "seconds": round(seconds, 1),
        "test": None,
    }


def write(
    folder: RunFolder,
    settings: Settings,
    result: Result,
    lines: list[RoundLine],
    predictions: Predictions | None,
    page: Page,
) -> None:
    """Score the predictions, if there are any, and write all that ends a run."""
    if predictions:
        drawn = Resampled.of(predictions)
        test = result["test"] = score_resampled(drawn)
        test.update(break_down(result, predictions))
        if metrics := OwnMetrics(settings.metrics):
            test["metrics"] = metrics.measure(predictions)
        add_gains(result, drawn)
        if metrics and (initial := result.get("initial")):
            initial["metrics"] = metrics.measure(predictions.others[INITIAL])
        predictions.save(folder.predictions)
    screening: Screening = {
        "refused": [line["round"] for line in lines if line.get("refused")],
        "left_out": [name for line in lines for name in line.get("left_out", ())],
        "rewinds": [[line["round"], line["rewound_to"]] for line in lines if "rewound_to" in line],
    }
    if any(screening.values()):
        result["screening"] = screening
    folder.write_rounds(lines)
    write_atomically(folder.report, page(result, lines, predictions))
    folder.finish(result)


def write_combined(
    folder: RunFolder, settings: Settings, dataset: Dataset, parts: Sequence[RunFolder], page: Page
) -> None:
    """Score the pooled predictions of all folds, or of all clients that trained alone."""
    results = [part.read_result() for part in parts]
    by_fold = settings.fold == "all"
    listed: list[Part] = []
    lines: list[RoundLine] = []
    for fold, (part, own) in enumerate(zip(parts, results, strict=True)):
        label: _Label = {"fold": fold} if by_fold else {"name": part.path.name}
        test = own["test"]
        listed.append(
            {
                **label,
                "accuracy": test["accuracy"] if test else None,
                "macro_f1": test["macro_f1"] if test else None,
                "macro_auc": test["mean_auc"] if test else None,
                "test_patients": own["test_patients"],
            }
        )
        lines += [{**line, **label} for line in part.read_rounds()]
    result: Result = {
        **describe_settings(settings, dataset.name, dataset.classes),
        "rounds": max(own["rounds"] for own in results),
        "seconds": round(sum(own["seconds"] for own in results), 1),
        # Across folds a patient is on both lists, though never within one fold.
        "train_patients": sorted({p for own in results for p in own["train_patients"]}),
        "test_patients": sorted({p for own in results for p in own["test_patients"]}),
        "same_person": dataset.same_person,
        "privacy": _most_spent(results),
        "test": None,
    }
    if "attack" in results[0]:
        result["attack"] = results[0]["attack"]  # its scores are made anew from all predictions
    if by_fold:
        result["folds"] = listed
    else:
        result["alone"] = listed
        result["clients"] = [client for own in results for client in own["clients"]]
    scored = [Predictions.load(part.predictions) for part in parts if settings.fold != "none"]
    write(
        folder, settings, result, lines, Predictions.concatenate(scored) if scored else None, page
    )


class _Label(TypedDict, total=False):
    fold: int
    name: str


def _most_spent(results: Sequence[Result]) -> Privacy | None:
    """Each fold's model has a budget of its own."""
    blocks = [block for own in results if (block := own.get("privacy"))]
    return max(blocks, key=lambda block: block["epsilon"], default=None)
