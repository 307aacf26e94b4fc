"""The baselines of `--compare`: all data pooled, and each client alone. Each is an inner run."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace

from fedecg.config import Settings
from fedecg.progress import Progress
from fedecg.run.folder import RunFolder, claim
from fedecg.run.plan import Plan, make_plan
from fedecg.run.scores.gains import ALONE, POOLED
from fedecg.run.scores.predictions import Predictions

FOLDER = "baselines"


def train_baselines(
    plan: Plan,
    folder: RunFolder,
    run: Callable[[Settings, Plan, RunFolder], None],
    progress: Progress,
) -> dict[str, Predictions]:
    """Do what is left of each baseline with `run`, and return what each said of the test set."""
    found = {}
    parts = list(_parts(plan)) if plan.settings.compare else []
    for number, (key, title, part) in enumerate(parts, 1):
        with claim(folder.path / FOLDER / key, part.settings, resume=True) as inner:
            if not inner.result.exists():
                progress.say(f"Baseline {number} of {len(parts)}: {title}", "bold")
                run(part.settings, part, inner)
            found[key] = Predictions.load(inner.predictions)
    if found and plan.settings.epsilon:  # their models and counts would escape the budget
        shutil.rmtree(folder.path / FOLDER)
    return {key: replace(own, others={}) for key, own in found.items()}


def _parts(plan: Plan) -> Iterator[tuple[str, str, Plan]]:
    """Yield each baseline's key, title and plan. The recipe is the run's, less noise and attack."""
    plain = {"compare": False, "epsilon": None, "attack": None, "attackers": None}
    pooled = plan.settings.model_copy(update=plain | {"baseline": "pooled"})
    everyone = make_plan(plan.dataset, pooled).clients
    yield POOLED, "all data pooled", replace(plan, clients=everyone, settings=pooled)
    for number, client in enumerate(plan.clients):
        alone = pooled.model_copy(update={"baseline": "alone", "only_client": number})
        part = replace(plan, clients=[client], settings=alone)
        yield ALONE + client.name, f"{client.name} alone", part
