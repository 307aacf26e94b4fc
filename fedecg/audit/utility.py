"""The price of ε in accuracy, for cohorts of several sizes.

These runs use the real training, clipping and noise, but add the uploads up without masks. Masks
cancel exactly, and at 1,000 clients would take most of the time.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fedecg.audit.estimates import Estimate, resampled
from fedecg.audit.study import Json, Study, in_mode
from fedecg.audit.trial import Outset, as_clients
from fedecg.config import SMALLEST_COHORT, Settings
from fedecg.data.partitions import partition
from fedecg.data.synthetic import synthesize_windows
from fedecg.data.windows import RHYTHM_CLASSES, Windows
from fedecg.federation.simulated import make_sites
from fedecg.privacy.mechanism import mechanism_of
from fedecg.run.scores.bootstrap import draw_patients
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import Filters
from fedecg.strategies.fedavg import NOTHING
from fedecg.training.local import LocalTrainer, Start

MEMBER = "rhythm-net"
WINDOWS_PER_CLIENT = 4
SYNTHETIC_RECIPE: Json = {"local_steps": 3, "batch_size": 8, "learning_rate": 0.02}
SYNTHETIC_RECIPE |= {"disguise": False, "schedule": "constant"}
_MOST_PATIENTS = 48
_MOST_WINDOWS = 48  # of a patient; making features would otherwise take most of the time


def predict(model: Outset, vectors: Mapping[str, Floats], windows: Windows) -> Floats:
    """Return the ensemble's probabilities."""
    ensemble = model.ensemble.holding(vectors)
    return ensemble.combine(ensemble.answer(windows.signals))


def accuracy_of(windows: Windows, repeats: Sequence[Floats]) -> Estimate:
    """Return the mean accuracy of some runs. Each resample draws patients, and takes one run."""
    owners = np.unique(windows.patients, return_inverse=True)[1]
    hits = np.array([np.bincount(owners, own.argmax(axis=1) == windows.labels) for own in repeats])
    draws = draw_patients(hits.shape[1])
    scores = draws @ hits.T / (draws @ np.bincount(owners))[:, None]
    values = scores[np.arange(len(draws)), np.arange(len(draws)) % len(repeats)]
    return resampled(np.r_[scores[0].mean(), values[1:]], hits.shape[1])


def train_unmasked(
    settings: Settings, model: Outset, clients: Sequence[Sequence[LocalTrainer]]
) -> dict[str, Floats]:
    """Return `MEMBER` after FedAvg. A client is a trainer for each of its protected units."""
    mechanism, recipe, weights = mechanism_of(settings), settings.recipe(), model.start[MEMBER]
    for trainer in (trainer for units in clients for trainer in units):
        trainer.recipe = recipe
    for number in range(1, settings.rounds + 1):
        starts = {MEMBER: Start(weights, NOTHING, None)}
        total, count = np.zeros(len(weights)), 0.0
        for units in clients:
            changes = [trainer.changes(number, starts) for trainer in units]
            if mechanism:
                total += mechanism.release(changes)[MEMBER]
                count += settings.units_per_client
            else:
                total += changes[0][MEMBER] * np.float64(units[0].window_count)
                count += units[0].window_count
        step = mechanism.mean(total, count) if mechanism else total / count
        weights = (weights + step).astype(np.float32)
    return {MEMBER: weights}


def along_epsilon(
    table: Json, shares: Sequence[Windows], test: Windows, epsilons: Sequence[float], runs: int = 1
) -> dict[float | None, list[Floats]]:
    """Return each run's probabilities for `test`: at 0 untrained, and at None with no noise."""
    table = table | {"models": [MEMBER], "clients": len(shares), "balance": "none"}
    private = {epsilon: in_mode(table | {"epsilon": epsilon}, "dp") for epsilon in epsilons}
    plain, model = in_mode(table, "plain"), Outset(in_mode(table, "plain"))
    views = model.ensemble.make_views(test.signals[:])

    def trainers(settings: Settings) -> list[list[LocalTrainer]]:
        sites = make_sites(as_clients(shares, (MEMBER,)), settings, Path(), model.layouts)
        return [site.prepare(settings.recipe(), len(RHYTHM_CLASSES)) for site in sites]

    def answers(vectors: Mapping[str, Floats]) -> Floats:
        return model.ensemble.holding(vectors).ask_members(views)[MEMBER]

    clients = trainers(private[epsilons[0]])
    found: dict[float | None, list[Floats]] = {0: [answers(model.start)]}
    for epsilon, settings in private.items():
        found[epsilon] = [answers(train_unmasked(settings, model, clients)) for _ in range(runs)]
    clients = trainers(plain) if plain.privacy_unit == "patient" else clients
    return found | {None: [answers(train_unmasked(plain, model, clients))]}


def share_patients(windows: Windows, table: Json, unit: str, clients: int) -> tuple[Json, list]:
    """Return the settings and the shares of a cohort whose clients hold whole patients."""
    if np.unique(windows.patients, return_counts=True)[1].max() > _MOST_WINDOWS:
        order = np.random.default_rng(0).permutation(len(windows))
        own = (order[windows.patients[order] == patient] for patient in np.unique(windows.patients))
        windows = windows[np.concatenate([rows[:_MOST_WINDOWS] for rows in own])]
    rows = partition(windows, "patient", clients, table.get("seed", 0))
    each = round(len(set(windows.patients)) / clients)
    keys = {"privacy_unit": unit, "patients_per_client": each}
    return table | keys, [windows[own] for own in rows.values()]


def own_curves(study: Study) -> Json:
    """Return accuracy at each ε on the audit's data: for a few clients, and for one a patient."""
    windows, rng = study.training, study.rng()
    patients = rng.permutation(np.unique(windows.patients))[:_MOST_PATIENTS]
    windows = windows[np.isin(windows.patients, patients)]
    rounds = min(study.settings("plain").rounds, 2 * study.effort.utility_rounds)
    table = study.side_table(rounds=rounds)
    few, points = min(len(study.plan.clients), len(patients)), []
    for unit, size in dict.fromkeys([("client", few), ("client", len(patients)), ("patient", few)]):
        if size >= SMALLEST_COHORT:
            cohort = share_patients(windows, table, unit, size)
            points += _points(study, *cohort, study.plan.test, runs=1)
    return {"rounds": rounds, "patients": len(patients), "points": points}


def synthetic_curve(study: Study, size: int) -> Json:
    """Return accuracy at each ε, for `size` clients with a few synthetic windows each."""
    tests, settings = study.effort.utility_tests, study.settings("plain")
    table = SYNTHETIC_RECIPE | {"rounds": study.effort.utility_rounds, "seed": settings.seed}
    signals, labels = synthesize_windows(tests + size * WINDOWS_PER_CLIENT, Filters())
    names = np.arange(len(labels)).astype(str)
    windows = Windows(signals, labels, names, names, np.zeros(len(labels)))
    rows = tests + study.rng().permutation(size * WINDOWS_PER_CLIENT).reshape(size, -1)
    # Noise moves a small cohort's model most, and its runs are cheap.
    runs = int(np.clip(200 // size, 1, study.effort.utility_runs))
    return {"points": _points(study, table, [windows[own] for own in rows], windows[:tests], runs)}


def _points(study: Study, table: Json, shares: list, test: Windows, runs: int) -> list[Json]:
    found = along_epsilon(table, shares, test, study.effort.epsilons, runs)
    cohort = {"clients": len(shares), "unit": table.get("privacy_unit", "client")}
    return [
        cohort | {"epsilon": epsilon, "runs": len(own)} | accuracy_of(test, own)
        for epsilon, own in found.items()
    ]
