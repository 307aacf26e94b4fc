"""Finished runs side by side: grouped by settings, pooled over folds, averaged over seeds.

Groups are ranked by macro-F1, or by macro-AUC if all are of findings. Each group's gap to the best
is computed on the same resamples.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedecg.errors import InputError
from fedecg.report import page
from fedecg.run.scores.bootstrap import draw_patients, interval
from fedecg.run.scores.metrics import main_score
from fedecg.run.scores.outcomes import Outcomes
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.resampled import Resampled
from fedecg.run.scores.types import Result
from fedecg.signal.arrays import Floats

_REPEATS = ("seed", "fold")  # settings that repeat an experiment without changing it
_CONDITIONS = ("data", "split", "leaking", "scored_on")


class _Run(NamedTuple):
    folder: Path
    result: Result
    predictions: Predictions


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, its 95% interval over patients, and the seeds' standard deviation."""

    mean: float
    interval: tuple[float, float] | None
    spread: float | None


@dataclass(frozen=True)
class Group:
    """Runs whose settings differ only in seed and fold. A score that does not exist is None."""

    label: str
    settings: dict[str, str]  # only those in which groups differ
    conditions: dict[str, object]  # data, split, leaking and scored_on
    folders: list[Path]
    seeds: list[int]
    accuracy: Estimate | None
    macro_f1: Estimate | None
    macro_auc: Estimate | None
    recall: dict[str, Estimate | None]
    auc: dict[str, Estimate | None]
    classes_scored: int
    members: dict[str, Estimate | None]  # the main score
    gap: Estimate | None  # the main score minus the best group's, if scored on the same windows
    windows: dict[str, float]  # by patient, as a mean over seeds
    errors: dict[str, float]  # likewise


@dataclass(frozen=True)
class Comparison:
    """Groups, the highest `main` score first. `cautions` and `warnings` belong in every output."""

    main: str
    groups: list[Group]
    shared_settings: dict[str, str]
    cautions: list[tuple[str, str]]
    warnings: list[str]

    @property
    def classes(self) -> list[str]:
        return list(dict.fromkeys(name for group in self.groups for name in group.recall))

    @property
    def members(self) -> list[str]:
        return list(dict.fromkeys(name for group in self.groups for name in group.members))


class _Experiment:
    """The runs of one group, with the ensemble's scores for each seed on the same resamples."""

    def __init__(self, runs: list[_Run], main: str) -> None:
        self.runs, self.main = runs, main
        self.result = runs[0].result
        self.settings = _settings(runs[0])
        self.seeds = sorted({run.result["seed"] for run in runs})
        self.pooled = [
            Predictions.concatenate([run.predictions for run in runs if run.result["seed"] == seed])
            for seed in self.seeds
        ]
        self.patients = np.unique(np.concatenate([pooled.patients for pooled in self.pooled]))
        self.draws = draw_patients(len(self.patients), np.uint8)
        self.scores = self.resample()
        self.ranked_by = np.mean([getattr(scores, main) for scores in self.scores], axis=0)
        by_patient = np.mean([scores.by_patient.pack() for scores in self.scores], axis=0)
        self.by_patient = Outcomes.unpack(by_patient, self.pooled[0].multilabel)
        # Shares, not counts: the train-alone baseline scores each window once for every client.
        self.make_up = self.by_patient.present / max(self.by_patient.present.sum(), 1)

    def resample(self, member: str | None = None) -> list[Resampled]:
        return [Resampled(pooled, self.patients, self.draws, member) for pooled in self.pooled]

    def shares_test_set(self, other: "_Experiment") -> bool:
        return (
            _conditions(self.result) == _conditions(other.result)
            and self.pooled[0].classes == other.pooled[0].classes
            and np.array_equal(self.patients, other.patients)
            and np.allclose(self.make_up, other.make_up)
        )


def compare(runs: Sequence[tuple[Path, Result, Predictions]]) -> Comparison:
    """Compare runs, each given as its folder, its result and its predictions."""
    if not runs:
        raise InputError("There are no runs to compare. Name finished runs that have a test set.")
    grouped, warnings = _group([_Run(*run) for run in runs])
    main = main_score(all(predictions.multilabel for _, _, predictions in runs))
    experiments = [_Experiment(group, main) for group in grouped]
    experiments.sort(key=lambda experiment: -np.nan_to_num(experiment.ranked_by[0]))
    best = experiments[0]
    names = dict.fromkeys(name for experiment in experiments for name in experiment.settings)
    varied = [name for name in names if len({e.settings.get(name) for e in experiments}) > 1]
    groups = [
        _summarise(experiment, label, varied, best)
        for experiment, label in zip(experiments, _labels(experiments, varied), strict=True)
    ]
    return Comparison(
        main=main,
        groups=groups,
        shared_settings={name: best.settings[name] for name in names if name not in varied},
        cautions=_cautions(groups),
        warnings=warnings + _warnings(experiments, groups),
    )


def _settings(run: _Run) -> dict[str, str]:
    flat = page.flatten(run.result["settings"])
    return {name: value for name, value in flat if name.rpartition(".")[2] not in _REPEATS}


def _conditions(result: Mapping[str, object]) -> dict[str, object]:
    return {name: result[name] for name in _CONDITIONS}


def _group(runs: list[_Run]) -> tuple[list[list[_Run]], list[str]]:
    """Return the runs by group, less any that would count a fold twice, and a warning for those."""
    groups: dict[tuple[object, ...], list[_Run]] = defaultdict(list)
    warnings = []
    for run in sorted(runs, key=lambda run: run.result["fold"] != "all"):
        conditions = _conditions(run.result).values()
        group = groups[frozenset(_settings(run).items()), run.predictions.classes, *conditions]
        twins = [
            other.folder
            for other in group
            if other.result["seed"] == run.result["seed"]
            and other.result["fold"] in ("all", run.result["fold"])
        ]
        if twins:
            warnings.append(f"{run.folder} is left out: {twins[0]} has the same seed and fold.")
        else:
            group.append(run)
    return list(groups.values()), warnings


def _labels(experiments: list[_Experiment], varied: list[str]) -> list[str]:
    if len(experiments) == 1:
        return ["all runs"]
    labels = [
        ", ".join(f"{name}={e.settings[name]}" for name in varied if name in e.settings)
        for e in experiments
    ]
    uses = Counter(labels)
    return [
        label if label and uses[label] == 1 else f"{label} ({e.runs[0].folder})".strip()
        for label, e in zip(labels, experiments, strict=True)
    ]


def _summarise(experiment: _Experiment, label: str, varied: list[str], best: _Experiment) -> Group:
    patients, pooled, scores = experiment.patients, experiment.pooled, experiment.scores
    holders = (experiment.by_patient.present > 0).sum(axis=0)
    windows = experiment.by_patient.total
    errors = windows - experiment.by_patient.right
    paired = experiment is not best and experiment.shares_test_set(best)
    return Group(
        label=label,
        settings={name: experiment.settings.get(name, "") for name in varied},
        conditions=_conditions(experiment.result),
        folders=[run.folder for run in experiment.runs],
        seeds=experiment.seeds,
        accuracy=_estimate([seed.accuracy for seed in scores], len(patients)),
        macro_f1=_estimate([seed.macro_f1 for seed in scores], len(patients)),
        macro_auc=_estimate([seed.macro_auc for seed in scores], len(patients)),
        recall={
            name: _estimate([seed.recall[:, c] for seed in scores], holders[c])
            for c, name in enumerate(pooled[0].classes)
        },
        auc={
            name: _estimate([seed.auc[:, c] for seed in scores], holders[c])
            for c, name in enumerate(pooled[0].classes)
        },
        classes_scored=int(experiment.by_patient.sum().scored.sum()),
        members={
            name: _estimate(
                [getattr(seed, experiment.main) for seed in experiment.resample(name)],
                len(patients),
            )
            for name in pooled[0].members
            if all(name in seed.members for seed in pooled)
        },
        gap=_estimate([experiment.ranked_by - best.ranked_by], len(patients)) if paired else None,
        windows=dict(zip(patients.tolist(), windows.tolist(), strict=True)),
        errors=dict(zip(patients.tolist(), errors.tolist(), strict=True)),
    )


def _estimate(by_seed: list[Floats], patients: int) -> Estimate | None:
    seeds = np.array([values for values in by_seed if np.isfinite(values[0])])
    if len(seeds) == 0:
        return None
    mean = seeds.mean(axis=0)
    spread = float(seeds[:, 0].std(ddof=1)) if len(seeds) > 1 else None
    return Estimate(float(mean[0]), interval(mean, patients=patients), spread)


def _cautions(groups: list[Group]) -> list[tuple[str, str]]:
    affected = defaultdict(list)
    for group in groups:
        for caution in page.cautions(group.conditions):
            affected[caution].append(group.label)
        if group.classes_scored < len(group.recall):
            covered = f"Macro scores cover {group.classes_scored} of {len(group.recall)} classes."
            affected["Classes left out", covered].append(group.label)
    return [
        (title, text if len(labels) == len(groups) else f"{text} Applies to: {'; '.join(labels)}.")
        for (title, text), labels in affected.items()
    ]


def _warnings(experiments: list[_Experiment], groups: list[Group]) -> list[str]:
    differences: dict[str, Sized] = {
        "data": {experiment.result["data"] for experiment in experiments},
        "classes": {experiment.pooled[0].classes for experiment in experiments},
        "splits": {tuple(_conditions(e.result).values())[1:] for e in experiments},
        "patients": {tuple(experiment.patients) for experiment in experiments},
    }
    differing = [what for what, variants in differences.items() if len(variants) > 1]
    if not differing and not all(e.shares_test_set(experiments[0]) for e in experiments):
        differing = ["windows"]
    warnings = [
        f"Groups were scored on different {what}, so their scores are not directly comparable."
        for what in differing
    ]
    return warnings + [
        f"{group.label}: its seeds were scored on different test sets. Is a fold missing?"
        for experiment, group in zip(experiments, groups, strict=True)
        if len({(frozenset(seed.patients), seed.shape) for seed in experiment.pooled}) > 1
    ]
