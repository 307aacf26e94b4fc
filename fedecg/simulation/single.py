"""One federation on one split, from its plan to its finished folder."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.federation.local_grid import start_workers
from fedecg.federation.strategy import SecureAggregation
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import MODEL_FILE, save_ensemble
from fedecg.progress import Progress
from fedecg.run import clients as simulated
from fedecg.run import results
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.engine import Job
from fedecg.run.folder import RunFolder
from fedecg.run.plan import Plan, as_trained
from fedecg.run.scoring import Scorer, scoring_threads
from fedecg.signal.arrays import Floats
from fedecg.training.initial import describe_model, initial_weights
from fedecg.training.local import layout_of


def run_single(
    settings: Settings, plan: Plan, folder: RunFolder, workers: int, progress: Progress
) -> None:
    """Train from the folder's checkpoint, or from the start, and write the model and results."""
    started = time.monotonic()
    trained = as_trained(settings)
    description = describe_model(trained, plan.dataset.classes, plan.dataset.name)
    with (
        start_workers(simulated.APP_FACTORY, min(workers, len(plan.clients))) as grid,
        scoring_threads(workers) as threads,
    ):
        ensemble = Ensemble(description)
        layouts = {member: layout_of(network) for member, network in ensemble.networks.items()}
        state = starting_point(trained, ensemble, plan.fingerprint(), folder, workers, progress)
        earlier_s = sum(line["seconds"] for line in state.lines)
        test, validation = (
            Scorer(ensemble, part, threads) for part in (plan.test, plan.validation)
        )

        def evaluate(vectors: Mapping[str, Floats]) -> dict[str, Any]:
            ensemble.load(
                {member: layouts[member].unflatten(vectors[member]) for member in layouts}
            )
            scores = test.headlines()
            return scores | {"validation": validation.headlines()} if settings.patience else scores

        network = simulated.enrol(grid, plan.clients, trained, folder.clients)
        strategy = SecureAggregation(trained, description.classes, layouts, network)
        simulated.run_server(grid, Job(strategy, state, evaluate, folder.save_round, progress))
        check_something_trained(state, progress)

        weights = {m: layouts[m].unflatten((state.kept or state.weights)[m]) for m in layouts}
        ensemble.load(weights)
        predictions = test.predict()

    save_ensemble(folder.path / MODEL_FILE, description, weights)
    result = results.describe_single(settings, plan, state) | {
        "seconds": round(earlier_s + time.monotonic() - started, 1)
    }
    example = None if settings.epsilon else results.example_of(plan.dataset)
    results.write(folder, result, state.lines, predictions, example)


def starting_point(
    settings: Settings,
    ensemble: Ensemble,
    fingerprint: str,
    folder: RunFolder,
    workers: int,
    progress: Progress,
) -> Checkpoint:
    """Return the folder's checkpoint, or else the first. `fingerprint` identifies the data."""
    if not folder.checkpoint.exists():
        if settings.epsilon and folder.rounds.exists():
            raise InputError(
                f"{folder.path}: its checkpoint is gone, and with it the count of the privacy "
                "budget that was spent. Start again with another --out, which spends a new one."
            )
        on_progress = partial(show_pretraining, progress)
        initial = initial_weights(settings, ensemble.description, workers, on_progress)
        networks = ensemble.networks.items()
        return Checkpoint(fingerprint, {m: layout_of(n).flatten(initial[m]) for m, n in networks})
    state = Checkpoint.load(folder.checkpoint)
    folder.require_data(fingerprint, state.fingerprint)
    for member, network in ensemble.networks.items():
        if len(state.weights.get(member, ())) != layout_of(network).size:
            raise InputError(
                f"{folder.path}: the layers of {member} have changed since this run began. "
                "Restore them, or start again with another --out."
            )
    progress.say(f"Resuming after round {len(state.lines)}.")
    return state


def show_pretraining(progress: Progress, done: int, total: int) -> None:
    progress.warn("Pre-training on synthetic ECG. It takes a few minutes, and later runs reuse it.")
    progress.advance("Pre-training", done, total)


def check_something_trained(state: Checkpoint, progress: Progress) -> None:
    """Refuse a run in which no member moved, and warn of each one that did not."""
    if not state.lines:
        raise InputError(
            "The privacy budget was spent before any round finished, so there is no model. "
            "Start again with another --out."
        )
    untrained = [member for member in state.weights if not state.since.get(member)]
    if len(untrained) == len(state.weights):
        reason = state.lines[-1]["abandoned"][untrained[0]]
        raise InputError(
            f"Every round was abandoned, so there is no model. The last reason: {reason}. "
            "Lower --dropout or learning_rate, or use more clients, with another --out."
        )
    for member in untrained:
        progress.warn(f"Every round of {member} was abandoned, so it is as it began.")
