"""The settings of a run, in words."""

from pathlib import Path

from fedecg.config import Settings
from fedecg.data.partitions import BY_TRAIT
from fedecg.errors import listed
from fedecg.models.members import MEMBERS
from fedecg.pieces import is_own
from fedecg.privacy.plan import describe_budget
from fedecg.report.data_text import by_class, cautions
from fedecg.report.page import counted
from fedecg.run.plan import Plan


def _scoring(settings: Settings) -> str:
    if settings.fold == "none":
        return "none: every patient trains"
    folds = f"all {settings.folds} folds" if settings.fold == "all" else f"fold {settings.fold}"
    if settings.validation_fold is not None:
        folds = f"validation fold {settings.validation_fold}, with test {folds} left out"
    if settings.split == "patient":
        return f"{folds}; patients unseen in training"
    leak = ", and copies of test windows train" if settings.copy_before_split else ""
    return f"{folds}; window split, so test patients also train{leak}"


def _federation(settings: Settings) -> str:
    if settings.baseline:
        return {"pooled": "none: all data pooled", "alone": "none: each trains alone"}[
            settings.baseline
        ]
    parts = [settings.strategy, settings.uploads]
    if settings.clients_per_round:
        parts.append(f"{settings.clients_per_round} clients a round")
    if settings.group_size > 1:
        parts.append(f"in fixed groups of {settings.group_size}")
    if settings.defence:
        parts.append(f"defence {settings.defence}")
    if settings.dropout:
        parts.append(f"{settings.dropout:.0%} dropout")
    return ", ".join(parts)


def unused_settings(settings: Settings) -> list[str]:
    """Return the keys that the user changed, and that other settings make idle."""
    federated, strategy = settings.baseline is None, settings.strategy
    in_use = {
        "strategy": federated,
        "dropout": federated,
        "clients_per_round": settings.baseline != "alone",
        "partition": settings.baseline != "pooled",
        "client_models": settings.baseline != "pooled",
        "proximal_mu": federated and (strategy == "fedprox" or is_own(strategy)),
        "server_learning_rate": federated,
        "server_momentum": federated
        and (strategy in ("fedavgm", "fedadam", "fedyogi") or is_own(strategy)),
        "validation_share": settings.patience > 0
        or settings.validation
        or settings.the_task.multilabel,
        "clients": settings.partition not in BY_TRAIT,
        "attack": federated,
        "class_size": settings.balance != "none",
        **dict.fromkeys(
            ("delta", "privacy_unit", "clip", "honest_clients"), bool(settings.epsilon)
        ),
        **dict.fromkeys(
            ("patients_per_client", "patient_update"),
            bool(settings.epsilon) and settings.privacy_unit == "patient",
        ),
        **dict.fromkeys(
            ("local_steps", "local_epochs", "batch_size", "optimiser", "learning_rate", "disguise"),
            not settings.sends_gradients,
        ),
    }
    usual = Settings(task=settings.the_task)
    if federated:  # a task's server settings go with its own strategy
        usual = Settings(task=settings.the_task, strategy=strategy)
    return [
        key
        for key, used in in_use.items()
        if not used and getattr(settings, key) != getattr(usual, key)
    ]


def _clients(plan: Plan) -> str:
    settings = plan.settings
    text = f"{settings.clients:,}, {settings.partition} partition"
    if not settings.data_decides_clients or settings.baseline == "pooled":
        return text
    return f"{text}: {listed([f'{each.name} ({len(each.windows):,})' for each in plan.clients])}"


def summary_rows(settings: Settings, plan: Plan, out: Path) -> dict[str, str]:
    """Return what a person should know before the run starts. `plan` is that of its first fold."""
    dataset, task, validation = plan.dataset, settings.the_task, plan.validation
    counts = [by_class(dataset)]
    if settings.class_limit:
        counts.append(f"with {settings.class_limit:,} a class at most")
    is_standard = dataset.validation_fold is not None and settings.split == "patient"
    held = {dataset.folds.get(patient) for patient in validation.patients} if is_standard else ()
    fold = f"fold {next(iter(held))}, " if len(held) == 1 else ""
    batches = " to ".join(map(str, sorted({settings.batch_size, settings.largest_batch})))
    work = f"{settings.local_steps} steps of {batches} {task.unit}s"
    work = "every patient's gradient" if settings.sends_gradients else work
    pretrained = settings.pretrain_steps and any(name in MEMBERS for name in settings.models)
    start = "pre-trained on synthetic ECG" if pretrained else "not pre-trained"
    start = f"starting from {settings.init}" if settings.init else start
    rows = {
        "Data": f"{dataset.name}, {len(set(dataset.windows.patients)):,} patients: "
        f"{', '.join(counts)}",
        "Leads": " ".join(task.leads),
        **cautions(dataset),
        "Test set": _scoring(settings),
        "Validation": f"{fold}{len(set(validation.patients)):,} patients" * bool(len(validation)),
        "Clients": _clients(plan),
        "Federation": _federation(settings),
        "Attack": f"{settings.attack}, by {settings.attackers or 1} of the clients"
        if settings.attack
        else "",
        "Privacy": describe_budget(plan.settings),
        "Members": f"{', '.join(settings.models)} ({settings.size}, {start})",
        "Training": f"{counted(settings.rounds, 'round')} of {work}, seed {settings.seed}",
        "Folder": str(out),
    }
    return {label: text for label, text in rows.items() if text}
