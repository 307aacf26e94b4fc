"""Trying a user's pieces on noise, so that a fault shows before a long run starts."""

import numpy as np

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.federation.simulated import fresh_attack
from fedecg.models.ensemble import Ensemble
from fedecg.pieces import Piece, is_own
from fedecg.pieces.digest import digest
from fedecg.pieces.handover import pack
from fedecg.progress import Progress
from fedecg.run.own_metrics import OwnMetrics
from fedecg.strategies.fedavg import ServerRound, overrides
from fedecg.strategies.halves import ServerHalf, fresh_strategy
from fedecg.training.rehearsal import rehearse

_MOST_CLIENTS = 32


def check_pieces(settings: Settings, ensemble: Ensemble, progress: Progress) -> None:
    """Raise `PieceError` for a piece that fails, or that would train wrongly."""
    recipe = settings.recipe()
    for name in (*settings.models, *recipe.own_pieces().values(), settings.attack):
        if isinstance(name, Piece):
            pack(name, name)
    if recipe.sends_gradients and is_own(recipe.strategy):
        _require_no_client_half(recipe.strategy)
    for member in settings.models:
        if is_own(member) or recipe.own_pieces():
            _try_round(member, settings, ensemble, progress)
    if settings.attack:
        fresh_attack(settings.attack)
    OwnMetrics(settings.metrics)


def _require_no_client_half(name: str) -> None:
    if any(overrides(fresh_strategy(name), method) for method in ("start", "correct", "finish")):
        raise InputError(
            f"The strategy {name} changes local training, and a round of patients' gradients has "
            "none. Set patient_update = 'training', or choose another strategy."
        )


def _try_round(member: str, settings: Settings, ensemble: Ensemble, progress: Progress) -> None:
    layout = ensemble.layouts[member]
    server = ServerHalf(settings, layout)
    before = digest(server.unsaved())
    shared = server.share()
    start, outcome = rehearse(member, ensemble.description.blueprint, settings.recipe(), shared)
    mean, clients = outcome.update.astype(float), min(settings.cohort_size(member), _MOST_CLIENTS)
    with np.errstate(all="ignore"):
        if server.needs_updates:
            updates = mean * np.random.default_rng(0).normal(1, 0.01, (clients, len(mean)))
            mean = server.aggregate(updates, np.ones(clients))
        change, extra, _, _ = layout.unpack_mean(mean, start)
        server.step(ServerRound(1, member, settings, layout, start, change, extra, 1.0))
    if digest(server.unsaved()) != before:
        progress.warn(
            f"The strategy {settings.strategy} changes something on itself that is neither a NumPy "
            "array nor a number. No checkpoint holds that, so a resumed run would lose it."
        )
