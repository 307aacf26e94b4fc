"""The defaults that depend on other settings, or on files."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from fedecg.config import Settings, Table, parse_settings
from fedecg.errors import InputError
from fedecg.models.builtin import is_builtin
from fedecg.pieces import is_own

_ANY_COHORT = 100
_FINE_TUNING_RATE = 0.002  # the task's own, which is for a start from nothing, would undo it


def resolve(table: Mapping[str, object]) -> Settings:
    """Return checked settings, with the defaults that depend on others filled in."""
    settings = parse_settings(_like_init(table))
    # Synthetic help would tell nothing on the synthetic cohort, and takes hours at full size.
    real = any(source.partition(":")[0] != "synthetic" for source in settings.sources)
    task = settings.the_task
    from_builtin = settings.init and is_builtin(settings.init) and task.name == "findings"
    rate = "server_learning_rate" if settings.sends_gradients else "learning_rate"
    if from_builtin and rate not in table:
        settings = settings.model_copy(update={rate: _FINE_TUNING_RATE})
    defaults: Table = {
        "pretrain_steps": task.pretrain_steps if real and settings.size == "compact" else 0,
        "synthetic_share": task.synthetic_share if real else 0.0,
    }
    if (settings.size, settings.norm) == ("thesis", "batch") and any(
        member.startswith("mobilenetv2") for member in settings.models
    ):
        from fedecg.models.imagenet import cached_weights

        defaults["imagenet_weights"] = cached_weights()
    settings = settings.model_copy(
        update={k: v for k, v in defaults.items() if getattr(settings, k) is None}
    )
    if settings.epsilon and settings.data_decides_clients:
        # The other defaults of a private run wait for `with_clients`.
        any_cohort = settings.model_copy(update={"honest_clients": None, "clients": _ANY_COHORT})
        return settings.model_copy(update={"norm": _with_privacy_defaults(any_cohort).norm})
    return _with_privacy_defaults(settings)


def with_clients(settings: Settings, clients: int) -> Settings:
    """Return resolved settings for this many clients, with the defaults that depend on that."""
    return _with_privacy_defaults(settings.with_clients(clients))


def _with_privacy_defaults(settings: Settings) -> Settings:
    if not settings.epsilon:
        return settings
    from fedecg.privacy.plan import with_privacy_defaults

    return with_privacy_defaults(settings)


def _like_init(table: Mapping[str, object]) -> Mapping[str, object]:
    """A warm start takes after its model, in whatever the user leaves open."""
    init = table.get("init")
    if (
        not isinstance(init, str | PathLike)
        or {"models", "size", "norm", "filters"} <= table.keys()
    ):
        return table
    from fedecg.models.file import read_model  # it loads torch

    earlier, _ = read_model(Path(init))
    if "models" not in table and (own := [name for name in earlier.votes if is_own(name)]):
        raise InputError(
            f"{Path(init)}: has the member {own[0]}, whose code runs only if you name it. "
            f"If you trust it, pass --models {','.join(earlier.votes)}."
        )
    keys = {"size", "norm", "filters"}
    if "task" not in table:
        keys |= (
            {"task", "classes", "leads", "multilabel"}
            if earlier.multilabel is not None
            else {"task"}
        )
    usual = earlier.model_dump(mode="json", include=keys, exclude_none=True)
    return {"models": list(earlier.votes), **usual, **table}
