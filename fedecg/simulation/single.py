"""One federation on one split: the engine, with simulated clients in worker processes."""

from functools import partial
from typing import TYPE_CHECKING

from fedecg.config import Settings
from fedecg.federation.simulated import enrol, make_sites
from fedecg.federation.workers import start_workers
from fedecg.progress import Progress
from fedecg.report.example import page_of
from fedecg.run.engine import Engine
from fedecg.run.folder import RunFolder
from fedecg.run.plan import Plan
from fedecg.run.results import facts_of
from fedecg.run.scoring import OwnTest, scoring_threads
from fedecg.run.tuning import tune
from fedecg.simulation.baselines import train_baselines
from fedecg.simulation.damage import describe_attack

if TYPE_CHECKING:
    from fedecg.simulation.ranks.leader import Leader

_TRAINING = "fedecg.training.local"  # workers load torch while the server prepares the model


def run_single(
    settings: Settings,
    plan: Plan,
    folder: RunFolder,
    workers: int,
    progress: Progress,
    leader: "Leader | None" = None,
) -> None:
    """Train from the folder's checkpoint, or from the start, and write the model and results."""
    clients = len(plan.clients)
    start = (
        partial(leader.start_workers, clients)
        if leader
        else partial(start_workers, min(workers, clients))
    )
    with scoring_threads(workers) as threads:
        with start(_TRAINING) as grid:
            engine = Engine(
                settings, plan.dataset.name, plan.fingerprint(), folder, workers, progress
            )
            trained, ensemble = engine.settings, engine.ensemble
            watched = plan.validation if settings.patience or settings.validation else None
            tuned = partial(tune, settings, plan, threads)
            test = OwnTest(ensemble, settings.metrics, threads, plan.test, watched, tuned)
            sites = make_sites(plan.clients, trained, folder.clients, ensemble.layouts)
            engine.train(enrol(grid, sites, trained), test)
        run = partial(run_single, workers=workers, progress=progress, leader=leader)
        baselines = partial(train_baselines, plan, folder, run, threads, progress)
        facts = facts_of(plan, settings)
        if trained.attack:
            facts["attack"] = describe_attack(plan, trained.attack)
        engine.finish(test, facts, page_of(settings, plan.dataset), baselines)
