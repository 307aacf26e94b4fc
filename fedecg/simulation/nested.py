"""A run and the runs inside it: one a fold, or one a client that trains alone."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from fedecg.config import Settings
from fedecg.data.windows import Dataset, fingerprint_of
from fedecg.progress import Progress
from fedecg.report.example import page_of
from fedecg.run.folder import RunFolder, claim
from fedecg.run.plan import Plan, dataset_of, make_plan
from fedecg.run.results import write_combined
from fedecg.simulation.single import run_single
from fedecg.simulation.summary import summary_rows, unused_settings
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.simulation.ranks.leader import Leader


def complete(
    settings: Settings,
    folder: RunFolder,
    workers: int,
    progress: Progress,
    leader: "Leader | None" = None,
) -> None:
    """Do whatever is left of the run in a claimed folder."""
    progress.advance("Reading data", 0, 1)
    dataset = dataset_of(settings, progress.say)
    progress.advance("Reading data", 1, 1)
    # A fault in any fold should show before the first one trains.
    folds = _parts(settings, dataset).values() if settings.fold == "all" else [settings]
    notes: dict[str, None] = {}
    for part in reversed([*folds]):
        plan = make_plan(dataset, part)
        notes |= dict.fromkeys(plan.notes)
    progress.summarise(summary_rows(settings, plan, folder.path))
    for note in notes:
        progress.warn(note)
    del plan  # which holds a copy of any signals that are in memory
    if unused := unused_settings(settings):
        progress.warn(f"These settings have no effect on this run: {', '.join(unused)}.")

    def train(plan: Plan, inner: RunFolder) -> None:
        run_single(plan.settings, plan, inner, workers, progress, leader)

    _complete(settings, dataset, folder, train, progress)


def _parts(settings: Settings, dataset: Dataset) -> dict[Path, Settings]:
    if settings.fold == "all":
        changes = {f"fold-{fold}": {"fold": fold} for fold in range(settings.folds)}
    elif settings.baseline == "alone" and settings.only_client is None:
        clients = make_plan(dataset, settings).clients
        changes = {client.name: {"only_client": n} for n, client in enumerate(clients)}
    else:
        changes = {}
    return {Path(name): settings.model_copy(update=change) for name, change in changes.items()}


def _complete(
    settings: Settings,
    dataset: Dataset,
    folder: RunFolder,
    train: Callable[[Plan, RunFolder], None],
    progress: Progress,
) -> None:
    parts = _parts(settings, dataset)
    if not parts:
        train(make_plan(dataset, settings), folder)
        return
    # Finished parts keep no checkpoint, and would be pooled with parts trained on other data.
    fingerprint = fingerprint_of(settings.the_task, dataset.windows)
    if not (folder.fingerprint.exists() and any((folder.path / name).exists() for name in parts)):
        write_atomically(folder.fingerprint, fingerprint)
    folder.require_data(fingerprint, folder.fingerprint.read_text("ascii", "replace"))
    for name, part in parts.items():
        with claim(folder.path / name, part, resume=True) as inner:
            if not inner.result.exists():
                progress.say(str(name), "bold")
                _complete(part, dataset, inner, train, progress)
    inner_runs = [RunFolder(folder.path / name) for name in parts]
    write_combined(folder, settings, dataset, inner_runs, page_of(settings, dataset))
