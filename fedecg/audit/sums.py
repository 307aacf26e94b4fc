"""What sums give away: of small cohorts, to colluders, and when rounds are compared.

Division is applied to sums of 3 to 48 clients, and to what is left once colluders' updates and
noise are subtracted. Then 6 of 12 clients take part in each of 20 rounds, and least squares solves
the sums for each client, with and without fixed groups.
"""

import numpy as np

from fedecg.audit.estimates import beside_chance, correlations
from fedecg.audit.judge import Judge, judge_sum, single_windows
from fedecg.audit.probe import DENSE
from fedecg.audit.study import ONE_STEP, Study
from fedecg.audit.trial import MODES, Outset, Trial, as_clients, play
from fedecg.audit.types import Comparison, Estimate, Sampled, Solved, Sums
from fedecg.federation.simulated import Client

_ROSTER, _PER_ROUND, _ROUNDS, _GROUP = 12, 6, 20, 3


def small_cohorts(study: Study) -> Sums:
    """Reconstruct one window a client from sums of several sizes, and from what colluders leave."""
    judge, sizes = Judge(study), study.effort.cohorts
    found: Sums = {"cohorts": [], "collusion": []}
    for mode in MODES:
        for size in sizes:
            settings = study.side(mode, models=[DENSE], clients=size, **ONE_STEP)
            model, pairs = Outset(settings), []
            shares = single_windows(study, -(-study.effort.targets // size) * size)
            for first in range(0, len(shares), size):
                clients = as_clients(shares[first : first + size], (DENSE,))
                trial = play(settings, model, clients)
                view = trial.views[1]
                pairs += [judge_sum(judge, view, view.means[DENSE], c.windows) for c in clients]
            found["cohorts"].append({"mode": mode, "clients": size, **beside_chance(pairs)})
        for honest in (1, 2, *sizes):
            left = _collude(judge, trial, clients, honest)
            found["collusion"].append({"mode": mode, "clients": size, "honest": honest, **left})
    return found


def _collude(judge: Judge, trial: Trial, clients: list[Client], honest: int) -> Estimate:
    """All but `honest` clients hand the server what they sent, with their noise, to subtract."""
    view, pairs = trial.views[1], []
    sent = np.array([trial.sites[client.name].sent[1][DENSE] for client in clients], float)
    for first in range(0, len(clients) - honest + 1, honest):
        victims = slice(first, first + honest)
        rest = view.means[DENSE] * len(clients) - np.delete(sent, victims, axis=0).sum(axis=0)
        pairs += [judge_sum(judge, view, rest, client.windows) for client in clients[victims]]
    return beside_chance(pairs)


def compare_rounds(study: Study) -> Comparison:
    """Solve the sums of many rounds for each client's update (So et al., arXiv 2106.03328).

    The attack takes an update to be the same in every round, so the learning rate is low.
    """
    judge, rows = Judge(study), list[Sampled]()
    clients = as_clients(single_windows(study, _ROSTER), (DENSE,))
    changes = ONE_STEP | {"learning_rate": 0.002, "schedule": "constant", "rounds": _ROUNDS}
    changes |= {"models": [DENSE], "clients": _ROSTER, "clients_per_round": _PER_ROUND}
    for group_size in (1, _GROUP):
        for mode in MODES:
            settings = study.side(mode, group_size=group_size, **changes)
            model = Outset(settings)
            trial = play(settings, model, clients, rounds=range(1, _ROUNDS + 1))
            if mode == "plain":  # a private client's own vectors are mostly its noise
                length = model.layouts[DENSE].parameters
                truth = {
                    name: np.mean([each[DENSE][:length] for each in site.sent.values()], axis=0)
                    for name, site in trial.sites.items()
                    if site.sent
                }
            asked = [client for client in clients if client.name in truth]
            solved = _solve(judge, trial, asked, np.array(list(truth.values())))
            rows.append({"mode": mode, "group_size": group_size, **solved})
    return {"clients": _ROSTER, "per_round": _PER_ROUND, "rounds": _ROUNDS, "rows": rows}


def _solve(judge: Judge, trial: Trial, clients: list[Client], truth: np.ndarray) -> Solved:
    views = list(trial.views.values())
    took_part = np.array([[c.name in v.included[DENSE] for c in clients] for v in views], float)
    inverse = np.linalg.pinv(took_part, rcond=1e-9)
    solved = inverse @ np.array([view.means[DENSE][: truth.shape[1]] for view in views])
    resolution = inverse @ took_part  # 1 on the diagonal where the sums determine a client
    fits = correlations(solved, truth)
    apart = (took_part[:, :, None] != took_part[:, None, :]).any(axis=0)
    return {
        "isolated": int(np.isclose(resolution.diagonal(), 1).sum()),
        "update": beside_chance([(fits[i, i], fits[i, apart[i]].mean()) for i in range(len(fits))]),
        "trace": beside_chance(
            [judge_sum(judge, views[0], u, c.windows) for u, c in zip(solved, clients, strict=True)]
        ),
    }
