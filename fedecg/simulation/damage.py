"""What a simulated attack did: who made it, and what models say of windows with its trigger."""

from concurrent.futures import Executor
from dataclasses import replace

from fedecg.federation.simulated import attackers_among, fresh_attack
from fedecg.models.file import load_ensemble
from fedecg.run.folder import RunFolder
from fedecg.run.plan import Plan
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.types import Damage
from fedecg.run.scoring import Scorer
from fedecg.training.attacks import Backdoor


def describe_attack(plan: Plan, name: str) -> Damage:
    """Return the `attack` block of a result, but for its scores."""
    damage: Damage = {"name": str(name), "attackers": attackers_among(plan.clients, plan.settings)}
    if isinstance(attack := fresh_attack(name), Backdoor):
        classes = plan.dataset.classes
        damage["backdoor"] = {"target": classes[attack.target(classes)]}
    return damage


def on_triggered(plan: Plan, folder: RunFolder, threads: Executor) -> Predictions | None:
    """Return what a folder's model says of the test set with the attack's trigger, if any."""
    settings = plan.settings
    if not (settings.attack and isinstance(attack := fresh_attack(settings.attack), Backdoor)):
        return None
    windows = replace(plan.test, signals=attack.trigger(plan.test.signals[:]))
    return Scorer(load_ensemble(folder.path, settings.models), windows, threads).predict()
