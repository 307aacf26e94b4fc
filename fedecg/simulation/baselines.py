"""The runs that put a run in proportion: all data pooled, each client alone, and no attack."""

import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace

from fedecg.config import Settings
from fedecg.progress import Progress
from fedecg.run.folder import RunFolder, claim
from fedecg.run.plan import Plan, make_plan
from fedecg.run.scores.gains import ALONE, CLEAN, POOLED, TRIGGERED
from fedecg.run.scores.predictions import Predictions
from fedecg.simulation.damage import on_triggered

FOLDER = "baselines"


def train_baselines(
    plan: Plan,
    folder: RunFolder,
    run: Callable[[Settings, Plan, RunFolder], None],
    threads: Executor,
    progress: Progress,
) -> dict[str, Predictions]:
    """Do what is left of each baseline with `run`, and return what each said of the test set."""
    found, parts = {TRIGGERED: on_triggered(plan, folder, threads)}, list(_parts(plan))
    for number, (key, title, part) in enumerate(parts, 1):
        with claim(folder.path / FOLDER / key, part.settings, resume=True) as inner:
            if not inner.result.exists():
                progress.say(f"Baseline {number} of {len(parts)}: {title}", "bold")
                run(part.settings, part, inner)
            found[key] = Predictions.load(inner.predictions)
            if key == CLEAN:
                found[TRIGGERED + CLEAN] = on_triggered(plan, inner, threads)
    if parts and plan.settings.epsilon:  # their models and counts would escape the budget
        shutil.rmtree(folder.path / FOLDER)
    return {key: replace(own, others={}) for key, own in found.items() if own}


def _parts(plan: Plan) -> Iterator[tuple[str, str, Plan]]:
    """Yield each baseline's key, title and plan. Those that do not federate have no noise."""
    settings, quiet = plan.settings, {"compare": False, "attack": None, "attackers": None}
    if settings.attack and settings.clean_run and not settings.baseline:
        clean = settings.model_copy(update=quiet | {"callbacks": ()})
        yield CLEAN, "no attack", replace(plan, settings=clean)
    if not settings.compare:
        return
    pooled = settings.model_copy(update=quiet | {"epsilon": None, "baseline": "pooled"})
    everyone = make_plan(plan.dataset, pooled).clients
    yield POOLED, "all data pooled", replace(plan, clients=everyone, settings=pooled)
    for number, client in enumerate(plan.clients):
        alone = pooled.model_copy(update={"baseline": "alone", "only_client": number})
        part = replace(plan, clients=[client], settings=alone)
        yield ALONE + client.name, f"{client.name} alone", part
