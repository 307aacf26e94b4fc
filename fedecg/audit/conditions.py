"""Inference of which conditions a client's patients have.

The server trains shadow clients on patients of its own, and regresses their conditions on their
updates (Melis et al. 2019). The rule is linear, so it applies to a sum as it stands.
"""

from collections import defaultdict

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize

from fedecg.audit.estimates import mean_auc
from fedecg.audit.study import FEATURE_MEMBER, Study
from fedecg.audit.trial import MODES, SOURCES, Outset, as_clients, play, reading
from fedecg.audit.types import Cohorts, Conditions
from fedecg.config import SMALLEST_COHORT
from fedecg.data.windows import PRESENT, Windows
from fedecg.strategies.halves import ServerHalf
from fedecg.training.local import LocalTrainer, Start

_WINDOWS = 24
_MOST_CLIENTS = 36


def infer_conditions(study: Study) -> Conditions:
    """Attack clients of one patient each, in cohorts of the smallest size and of a larger one."""
    rng, windows = study.rng(), study.training
    patients = rng.permutation(np.unique(windows.patients))[:_MOST_CLIENTS]
    patients = np.resize(patients, max(len(patients), SMALLEST_COHORT))
    shares = [_some_of(windows, patient, rng) for patient in patients]
    member = FEATURE_MEMBER if study.has_features else study.settings("plain").models[0]
    rule, rows = _learn_rule(study, member, rng), list[Cohorts]()
    for size in sorted({SMALLEST_COHORT, max(SMALLEST_COHORT, len(shares) // 3)}):
        used = shares[: len(shares) // size * size]
        updates = defaultdict(list)
        for mode in MODES:
            settings = study.side(mode, models=[member], clients=size)
            model = Outset(settings)
            for first in range(0, len(used), size):
                clients = as_clients(used[first : first + size], (member,))
                view = play(settings, model, clients).views[1]
                for source, (own, summed) in SOURCES.items():
                    for client in clients if own == mode else ():
                        seen = reading(view, member, client.name, summed=summed)
                        updates[source].append(seen[: rule.n_features_in_])
        truth = np.array([_conditions(share, study) for share in used])
        each = np.arange(len(used))
        areas = {s: mean_auc(truth, _apply(rule, u), each) for s, u in updates.items()}
        rows.append({"clients": size, "auc": {s: {**a, "chance": 0.5} for s, a in areas.items()}})
    return {"member": member, "patients": len(shares), "rows": rows}


def _apply(rule: Ridge, updates: list[np.ndarray]) -> np.ndarray:
    return rule.predict(normalize(updates)).reshape(len(updates), -1)


def _some_of(windows: Windows, patient: str, rng: np.random.Generator) -> Windows:
    return windows[rng.permutation(np.flatnonzero(windows.patients == patient))[:_WINDOWS]]


def _conditions(windows: Windows, study: Study) -> np.ndarray:
    if study.task.multilabel:
        return (windows.labels == PRESENT).any(axis=0)
    return np.bincount(windows.labels, minlength=len(study.classes)) > 0


def _learn_rule(study: Study, member: str, rng: np.random.Generator) -> Ridge:
    settings, own = study.side("plain", models=[member]), study.test
    model = Outset(settings)
    shared = ServerHalf(settings, model.layouts[member]).share()
    starts = {member: Start(model.start[member], shared)}
    updates, truth = [], []
    for number, patient in enumerate(np.resize(np.unique(own.patients), study.effort.shadows)):
        share = _some_of(own, patient, rng)
        data = (share.signals[:], share.labels, len(study.classes))
        trainer = LocalTrainer(f"shadow-{number}", *data, (member,), settings.recipe())
        updates.append(trainer.changes(1, starts)[member])
        truth.append(_conditions(share, study))
    return Ridge(alpha=1.0).fit(normalize(updates), np.array(truth, float))
