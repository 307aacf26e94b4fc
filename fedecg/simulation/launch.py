"""`fedecg.simulate`: from a file and overrides to a finished run."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from fedecg.config import Settings, parse_settings, read_table
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.processes import usable_cores
from fedecg.progress import Progress, show_progress
from fedecg.run.folder import RunFolder, claim, visible_entries

_RUNS = Path("runs")


@dataclass(frozen=True)
class Run:
    """A finished run: its folder, and the content of its `result.json`."""

    folder: Path
    result: dict[str, Any] = field(repr=False)

    @property
    def accuracy(self) -> float | None:
        """Accuracy on the test set, or None if there was none."""
        return self.result["test"] and self.result["test"]["accuracy"]

    @property
    def macro_f1(self) -> float | None:
        """Macro-F1 on the test set, or None if there was none."""
        return self.result["test"] and self.result["test"]["macro_f1"]

    def __fspath__(self) -> str:
        return str(self.folder)


def simulate(
    config: str | PathLike[str] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    workers: int | None = None,
    progress: bool = False,
    **settings: Any,
) -> Run:
    """Run a federation on this machine, and return the finished run.

    `config` is a TOML file, and `settings` override its keys. `out` defaults to a new folder under
    `runs/`. With `resume`, the run in `out` goes on from its last finished round. `workers`
    defaults to the number of cores, and does not change the model. `progress` shows on stderr.

    Raises `InputError` when a setting, the data or the folder is at fault.

    >>> simulate(clients=4, rounds=5, out="runs/first").macro_f1  # doctest: +SKIP
    """
    path = Path(out) if out is not None else _latest_unfinished() if resume else _new_folder()
    folder = RunFolder(path)
    resuming = resume and folder.holds_run()
    table = read_table(folder.config) if resuming else {}
    table |= read_table(Path(config)) if config is not None else {}
    table |= {k: str(v) if isinstance(v, PathLike) else v for k, v in settings.items()}
    resolved = resolve(table)
    if resuming and "imagenet_weights" not in table:  # torchvision may have fetched them since
        resolved = resolved.model_copy(update={"imagenet_weights": None})
    with show_progress(quiet=not progress) as display:
        if resume and not visible_entries(path):
            display.warn(f"{path}: holds no run to resume, so this one starts from the beginning.")
        return run_in(path, resolved, resume=resume, workers=workers, progress=display)


def resolve(table: Mapping[str, Any]) -> Settings:
    """Return checked settings, with the defaults that depend on others filled in."""
    settings = parse_settings(table)
    # Synthetic help would tell nothing on the synthetic cohort, and takes hours at full size.
    real, task = settings.data.partition(":")[0] != "synthetic", TASKS[settings.task]
    defaults: dict[str, Any] = {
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
    if settings.epsilon:
        from fedecg.privacy.plan import with_privacy_defaults

        return with_privacy_defaults(settings)
    return settings


def run_in(
    path: Path, settings: Settings, *, resume: bool, workers: int | None, progress: Progress
) -> Run:
    """Run, or finish, `settings` in the folder at `path`."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    with claim(path, settings, resume=resume) as folder:
        if not folder.result.exists():
            # Imported late, so that the settings are on disk before the seconds that torch takes.
            from fedecg.simulation.nested import complete

            complete(settings, folder, workers or usable_cores(), progress)
        return Run(path, folder.read_result())


def _new_folder() -> Path:
    stem = time.strftime("%Y%m%d-%H%M%S")
    taken = len(list(_RUNS.glob(f"{stem}*")))
    return _RUNS / (f"{stem}-{taken + 1}" if taken else stem)


def _latest_unfinished() -> Path:
    folders = [RunFolder(config.parent) for config in _RUNS.glob("*/config.toml")]
    unfinished = [folder for folder in folders if not folder.result.exists()]
    if not unfinished:
        raise InputError(f"There is no unfinished run in {_RUNS}/. Name its folder with --out.")
    return max(unfinished, key=lambda folder: folder.config.stat().st_mtime).path
