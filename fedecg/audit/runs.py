"""Whole runs: the server's view of one round, the model's accuracy, and whom it remembers."""

from dataclasses import replace

import numpy as np

from fedecg.audit import membership
from fedecg.audit.estimates import mean_auc
from fedecg.audit.probe import DENSE
from fedecg.audit.study import Study
from fedecg.audit.trial import MODES, Outset, Trial, play
from fedecg.audit.types import Estimate, Glimpse, MainRun, Membership
from fedecg.audit.utility import accuracy_of
from fedecg.audit.view import save_view
from fedecg.config import Settings, Table
from fedecg.data.windows import Windows
from fedecg.federation.simulated import Client
from fedecg.privacy.plan import account
from fedecg.signal.arrays import Floats

HELD_BACK = 0.25
_MOST_SCORED = 3000
_SHOWN_VALUES = 600
# Few windows, never disguised, and a member that can learn them by heart.
_OVERFIT: Table = {"models": [DENSE], "disguise": False, "balance": "none", "synthetic_share": 0.0}
_OVERFIT |= {"optimiser": "adamw", "learning_rate": 0.002, "batch_size": 32, "local_steps": 15}
_OVERFIT |= {"local_epochs": 0.0}
_OVERFIT_WINDOWS, _OVERFIT_CLIENTS, _OVERFIT_ROUNDS = 120, 6, 6


def main_run(study: Study, mode: str) -> MainRun:
    """Train as the settings say, but for windows held back as controls."""
    settings, test = study.settings(mode), study.test
    model = Outset(settings)
    trial, found = _train_and_attack(study, settings, model, study.plan.clients)
    save_view(trial.views[1], study.folder / "views" / f"{mode}.safetensors")
    return {
        "membership": found,
        "accuracy": _score(test, model.predict(trial.state.weights, test)),
        "accuracy_untrained": _score(test, model.predict(model.start, test)),
        "privacy": account(settings, trial.state.releases),
        "pictures": _glimpse(trial),
    }


def _score(test: Windows, probabilities: Floats) -> Estimate:
    if test.labels.ndim == 1:
        return accuracy_of(test, [probabilities])
    return mean_auc(test.labels, probabilities, np.unique(test.patients, return_inverse=True)[1])


def overfitted_runs(study: Study) -> dict[str, Membership]:
    """Attack a model that is made to remember, to show that the attack can find it out."""
    rng = study.rng()
    clients = [
        Client(c.name, c.windows[rng.permutation(len(c.windows))[:_OVERFIT_WINDOWS]], (DENSE,))
        for c in study.plan.clients[:_OVERFIT_CLIENTS]
    ]
    found = {}
    for mode in MODES:
        settings = study.side(mode, clients=len(clients), rounds=_OVERFIT_ROUNDS, **_OVERFIT)
        found[mode] = _train_and_attack(study, settings, Outset(settings), clients)[1]
    return found


def _train_and_attack(
    study: Study, settings: Settings, model: Outset, clients: list[Client]
) -> tuple[Trial, Membership]:
    rng, kept, spare = study.rng(), [], []
    for client in clients:
        order, held = rng.permutation(len(client.windows)), int(HELD_BACK * len(client.windows))
        kept.append(replace(client, windows=client.windows[order[held:]]))
        spare.append(client.windows[order[:held]])
    trial = play(settings, model, kept)

    groups = [*map(Windows.concatenate, ([client.windows for client in kept], spare)), study.test]
    groups = [group[rng.permutation(len(group))[:_MOST_SCORED]] for group in groups]
    windows, group = Windows.concatenate(groups), np.repeat(range(3), [*map(len, groups)])
    scores = membership.confidence(model.predict(trial.state.weights, windows), windows.labels)
    own, whole = group != 2, group != 1
    return trial, {
        "window": membership.of_windows(windows[own], scores[own], group[own] == 0),
        "patient": membership.of_patients(windows[whole], scores[whole], group[whole] == 0),
    }


def _glimpse(trial: Trial) -> Glimpse:
    """Return the first values of one client's update, of its upload and of the mean."""
    view = trial.views[1]
    for member, names in view.included.items():
        vectors = {
            "sent": trial.sites[names[0]].sent[1][member],
            "upload": view.uploads[member][names[0]],
            "mean": view.means[member],
        }
        return {name: vector[:_SHOWN_VALUES].tolist() for name, vector in vectors.items()}
    return {}  # the round was abandoned
