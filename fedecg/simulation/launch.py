"""`fedecg.simulate`: from a file and overrides to a finished run."""

import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from fedecg.config import Options, Settings, read_table
from fedecg.data.given import is_ptbxl
from fedecg.errors import InputError
from fedecg.processes import worker_count
from fedecg.progress import Progress, show_progress
from fedecg.run.defaults import resolve
from fedecg.run.folder import Run, RunFolder, claim, visible_entries
from fedecg.run.rewind import rewind_run

if TYPE_CHECKING:
    from fedecg.simulation.ranks.leader import Leader

_RUNS = Path("runs")


def simulate(
    config: Settings | str | PathLike[str] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    rewind: int | None = None,
    workers: int | None = None,
    progress: bool = False,
    **settings: Unpack[Options],
) -> Run:
    """Run a federation on this machine, and return the finished run.

    `config` is a TOML file or `Settings`, and `settings` override its keys. `out` defaults to a new
    folder under `runs/`. With `resume`, the run in `out` goes on from its last finished round,
    or with the model of round `rewind`.
    `workers`, one a core by default, does not change the model. `progress` shows on stderr.

    Raises `InputError` when a setting, a piece, the data or the folder is at fault.

    >>> simulate(clients=4, rounds=5, out="runs/first").macro_f1  # doctest: +SKIP
    """
    return launch(
        config, settings, out=out, resume=resume, rewind=rewind, workers=workers, progress=progress
    )


def launch(
    config: Settings | str | PathLike[str] | None,
    settings: Mapping[str, object],
    *,
    out: str | PathLike[str] | None,
    resume: bool,
    rewind: int | None,
    workers: int | None,
    progress: bool,
    leader: "Leader | None" = None,
) -> Run:
    """Do as `simulate`. With a `leader`, use its ranks, and go on with what its job had begun."""
    if leader and "folder" in leader.notes:
        out, resume = leader.notes["folder"], True
        rewind = None if leader.notes.get("begun") else rewind
    if rewind is not None and not resume:
        raise InputError("--rewind needs --resume, and a run to go back in.")
    path = Path(out) if out is not None else _latest_unfinished() if resume else _new_folder()
    folder = RunFolder(path)
    if leader and (resume or not folder.holds_run()):
        leader.note({"folder": str(path.absolute())})
    resuming = resume and folder.holds_run()
    table = read_table(folder.config) if resuming else {}
    if config is not None:
        table |= config.given() if isinstance(config, Settings) else read_table(Path(config))
    table |= settings
    resolved = resolve(table)
    if resuming and "imagenet_weights" not in table:  # torchvision may have fetched them since
        resolved = resolved.model_copy(update={"imagenet_weights": None})
    with show_progress(quiet=not progress) as display:
        if resume and not visible_entries(path):
            display.warn(f"{path}: holds no run to resume, so this one starts from the beginning.")
        if "data" not in settings and is_ptbxl(resolved.data):
            display.say(f"Reading {resolved.data}")
        return run_in(
            path,
            resolved,
            resume=resume,
            workers=workers,
            progress=display,
            rewind=rewind,
            leader=leader,
        )


def run_in(
    path: Path,
    settings: Settings,
    *,
    resume: bool,
    workers: int | None,
    progress: Progress,
    rewind: int | None = None,
    leader: "Leader | None" = None,
) -> Run:
    """Run, or finish, `settings` in the folder at `path`."""
    workers = worker_count(workers)
    with claim(path, settings, resume=resume, progress=progress) as folder:
        if leader:
            leader.require_shared(path, [settings])
        if rewind is not None:
            rewind_run(folder, rewind, settings.rounds)
        if leader:
            leader.note({"begun": True})
        if not folder.result.exists():
            # Imported late, so that the settings are on disk before the seconds that torch takes.
            from fedecg.simulation.nested import complete

            complete(settings, folder, workers, progress, leader)
        return Run(path, folder.read_result(), settings)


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
