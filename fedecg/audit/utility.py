"""The price of ε in accuracy, for cohorts of several sizes.

`rhythm-net` trains alone, with the real clipping and noise. Each client masks with only a few
others, which is faster and gives the same sums. The synthetic cohorts start from nothing, and take
five rounds on four windows a client.
"""

from collections.abc import Sequence

import numpy as np

from fedecg.audit.estimates import resampled
from fedecg.audit.study import FEATURE_MEMBER, Study, in_mode
from fedecg.audit.trial import Outset, as_clients, play
from fedecg.audit.types import Curves, Estimate, Point
from fedecg.config import SMALLEST_COHORT, Settings, Table
from fedecg.data.partitions import partition
from fedecg.data.synthetic import synthesize_windows
from fedecg.data.windows import Windows
from fedecg.run.scores.bootstrap import draw_patients
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import Filters

WINDOWS_PER_CLIENT = 4
SYNTHETIC_RECIPE: Table = {"local_steps": 3, "batch_size": 8, "learning_rate": 0.02}
SYNTHETIC_RECIPE |= {"disguise": False, "schedule": "constant"}
_MOST_PATIENTS = 48
_MOST_WINDOWS = 48  # of a patient; making features would otherwise take most of the time


def accuracy_of(windows: Windows, repeats: Sequence[Floats]) -> Estimate:
    """Return the mean accuracy of some runs. Each resample draws patients, and takes one run."""
    owners = np.unique(windows.patients, return_inverse=True)[1]
    hits = np.array([np.bincount(owners, own.argmax(axis=1) == windows.labels) for own in repeats])
    draws = draw_patients(hits.shape[1])
    scores = draws @ hits.T / (draws @ np.bincount(owners))[:, None]
    values = scores[np.arange(len(draws)), np.arange(len(draws)) % len(repeats)]
    return resampled(np.r_[scores[0].mean(), values[1:]], hits.shape[1])


def along_epsilon(
    table: Table, shares: Sequence[Windows], test: Windows, epsilons: Sequence[float], runs: int = 1
) -> dict[float | None, list[Floats]]:
    """Return each run's probabilities for `test`: at 0 untrained, and at None with no noise."""
    table = table | {"models": [FEATURE_MEMBER], "clients": len(shares), "balance": "none"}
    plain, clients = in_mode(table, "plain"), as_clients(shares, (FEATURE_MEMBER,))
    model = Outset(plain)
    views = model.ensemble.make_views(test.signals[:])

    def answers(settings: Settings | None) -> Floats:
        trial = settings and play(settings, model, clients, rounds=(), trusting=True)
        ensemble = model.ensemble.holding(trial.state.weights if trial else model.start)
        return ensemble.ask_members(views)[FEATURE_MEMBER]

    found: dict[float | None, list[Floats]] = {0: [answers(None)]}
    for epsilon in epsilons:
        found[epsilon] = [answers(in_mode(table | {"epsilon": epsilon}, "dp")) for _ in range(runs)]
    return found | {None: [answers(plain)]}


def share_patients(
    windows: Windows, table: Table, unit: str, clients: int
) -> tuple[Table, list[Windows]]:
    """Return the settings and the shares of a cohort whose clients hold whole patients."""
    if np.unique(windows.patients, return_counts=True)[1].max() > _MOST_WINDOWS:
        order = np.random.default_rng(0).permutation(len(windows))
        own = (order[windows.patients[order] == patient] for patient in np.unique(windows.patients))
        windows = windows[np.concatenate([rows[:_MOST_WINDOWS] for rows in own])]
    rows = partition(windows, "patient", clients, table.get("seed", 0))
    each = round(len(set(windows.patients)) / clients)
    keys = {"privacy_unit": unit, "patients_per_client": each, "patient_update": "training"}
    return table | keys, [windows[own] for own in rows.values()]


def own_curves(study: Study) -> Curves:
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
            points += _points(study, *cohort, study.test, runs=1)
    return {"rounds": rounds, "patients": len(patients), "points": points}


def synthetic_curve(study: Study, size: int) -> Curves:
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


def _points(
    study: Study, table: Table, shares: Sequence[Windows], test: Windows, runs: int
) -> list[Point]:
    found = along_epsilon(table, shares, test, study.effort.epsilons, runs)
    clients, unit = len(shares), table.get("privacy_unit", "client")
    return [
        {"clients": clients, "unit": unit, "epsilon": e, "runs": len(own), **accuracy_of(test, own)}
        for e, own in found.items()
    ]
