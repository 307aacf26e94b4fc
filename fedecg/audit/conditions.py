"""Inference of which conditions a client's patients have.

The server trains shadow clients on patients of its own, and regresses their conditions on their
updates (Melis et al. 2019). The rule is linear, so it applies to a sum as it stands.
"""

from collections import defaultdict

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize

from fedecg.audit.estimates import Estimate, resampled
from fedecg.audit.study import Json, Study
from fedecg.audit.trial import MODES, SOURCES, Outset, as_clients, play, reading
from fedecg.config import SMALLEST_COHORT
from fedecg.data.windows import Windows
from fedecg.run.scores.bootstrap import draw_patients, ratio, weighted_auc
from fedecg.strategies.fedavg import NOTHING
from fedecg.training.local import LocalTrainer, Start

_MEMBER = "rhythm-net"
_WINDOWS = 24
_MOST_CLIENTS = 36


def infer_conditions(study: Study) -> Json:
    """Attack clients of one patient each, in cohorts of the smallest size and of a larger one."""
    rng, windows = study.rng(), study.training
    patients = rng.permutation(np.unique(windows.patients))[:_MOST_CLIENTS]
    patients = np.resize(patients, max(len(patients), SMALLEST_COHORT))
    shares = [_some_of(windows, patient, rng) for patient in patients]
    rule, rows = _learn_rule(study, rng), []
    for size in sorted({SMALLEST_COHORT, max(SMALLEST_COHORT, len(shares) // 3)}):
        used = shares[: len(shares) // size * size]
        updates = defaultdict(list)
        for mode in MODES:
            settings = study.side(mode, models=[_MEMBER], clients=size)
            model = Outset(settings)
            for first in range(0, len(used), size):
                clients = as_clients(used[first : first + size], (_MEMBER,))
                view = play(settings, model, clients).views[1]
                for source, (own, summed) in SOURCES.items():
                    for client in clients if own == mode else ():
                        seen = reading(view, _MEMBER, client.name, summed=summed)
                        updates[source].append(seen[: rule.n_features_in_])
        truth = np.array([_conditions(share, study) for share in used])
        scores = {s: _mean_auc(truth, rule.predict(normalize(u))) for s, u in updates.items()}
        rows.append({"clients": size, "auc": scores})
    return {"member": _MEMBER, "patients": len(shares), "rows": rows}


def _some_of(windows: Windows, patient: str, rng: np.random.Generator) -> Windows:
    return windows[rng.permutation(np.flatnonzero(windows.patients == patient))[:_WINDOWS]]


def _conditions(windows: Windows, study: Study) -> np.ndarray:
    return np.bincount(windows.labels, minlength=len(study.classes)) > 0


def _learn_rule(study: Study, rng: np.random.Generator) -> Ridge:
    settings, own = study.side("plain", models=[_MEMBER]), study.plan.test
    starts = {_MEMBER: Start(Outset(settings).start[_MEMBER], NOTHING, None)}
    updates, truth = [], []
    for number, patient in enumerate(np.resize(np.unique(own.patients), study.effort.shadows)):
        share = _some_of(own, patient, rng)
        data = (share.signals[:], share.labels, len(study.classes))
        trainer = LocalTrainer(f"shadow-{number}", *data, (_MEMBER,), settings.recipe())
        updates.append(trainer.changes(1, starts)[_MEMBER])
        truth.append(_conditions(share, study))
    return Ridge(alpha=1.0).fit(normalize(updates), np.array(truth, float))


def _mean_auc(truth: np.ndarray, scores: np.ndarray) -> Estimate:
    """Return the mean AUC of the conditions that some clients have and others lack."""
    clients, draws = np.arange(len(truth)), draw_patients(len(truth))
    areas = np.array(
        [weighted_auc(has, own, clients, draws) for has, own in zip(truth.T, scores.T, strict=True)]
    )
    mean = ratio(np.nansum(areas, axis=0), np.isfinite(areas).sum(axis=0))
    return resampled(mean, len(truth)) | {"chance": 0.5}
