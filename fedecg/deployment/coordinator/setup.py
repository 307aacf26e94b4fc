"""A coordinator's settings: a simulation's, less those that only sites can decide.

`data`, `fold`, `partition`, `dropout` and `client_models` are not used. `baseline`, `patience`,
`class_limit` and `copy_before_split` are refused. Only `clients` may change on resuming.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fedecg.config import SMALLEST_COHORT, Settings, read_table
from fedecg.data.combining import scorable_rows
from fedecg.data.sources import load_dataset
from fedecg.data.windows import Dataset, fingerprint_of
from fedecg.deployment.terms import Terms
from fedecg.errors import InputError
from fedecg.models.builtin import overlap_note
from fedecg.privacy.plan import describe_budget
from fedecg.progress import Progress
from fedecg.report.page import counted
from fedecg.run.defaults import resolve, with_clients
from fedecg.run.folder import RunFolder, locked
from fedecg.storage import write_atomically

SITES = "sites"
HELD_OUT = 0.2
_IGNORED = ("fold", "folds", "validation_fold", "partition", "dropout", "client_models")
_REFUSED = (
    "baseline",
    "compare",
    "patience",
    "copy_before_split",
    "class_limit",
    "validation",
    "attack",
)


@dataclass(frozen=True)
class Setup:
    """With a `test` set of the coordinator's own, sites hold nothing out."""

    settings: Settings
    test: Dataset | None
    held_out: float
    deadline_s: float
    linger_s: float
    poll_s: float = 0.1

    def terms(self, run: str) -> Terms:
        """Return what sites are asked to accept."""
        return Terms(
            run=run,
            recipe=self.settings.recipe(),
            models=self.settings.models,
            classes=self.settings.the_task.classes,
            masked=self.settings.masked,
            held_out=self.held_out,
            split=self.settings.split,
            group_size=self.settings.group_size,
        )

    def fingerprint(self) -> str:
        """Return a hash by which a resumed run knows that it is scored as it was."""
        if self.test is None:
            return str(self.held_out)
        return fingerprint_of(self.settings.the_task, self.test.windows)

    def summary(self) -> dict[str, str]:
        """Return what a person should know before the run starts."""
        settings, unit = self.settings, self.settings.the_task.unit
        test = (
            f"{self.held_out:.0%} of each site's data, which stays there"
            if self.held_out
            else "none"
        )
        if self.test:
            test = f"{self.test.name}, {counted(len(self.test.windows), unit)}, held here"
        sites = counted(settings.clients, "site")
        start = "pre-trained on synthetic ECG" if settings.pretrain_steps else "not pre-trained"
        start = f"starting from {settings.init}" if settings.init else start
        return {
            "Federation": f"{settings.strategy}, {settings.uploads}; starts with {sites}",
            **({"Privacy": describe_budget(settings)} if settings.epsilon else {}),
            "Members": f"{', '.join(settings.models)} ({settings.size}, {start})",
            "Training": f"{counted(settings.rounds, 'round')} of "
            f"{counted(settings.local_steps, 'step')} of {settings.batch_size} {unit}s",
            "Test set": test,
        }


def read_setup(
    out: Path,
    config: Path | None,
    flags: Mapping[str, object],
    progress: Progress,
    *,
    test_data: str | None = None,
    held_out: float | None = None,
    deadline: float = 300.0,
    linger: float = 30.0,
) -> Setup:
    """Return the checked settings of the run in `out`, under those of `config` and `flags`."""
    if not (0 < deadline <= 36_000 and linger >= 0):
        raise InputError("--deadline must be above 0 and at most 36000, and --linger 0 or more.")
    if held_out is not None and (test_data or not 0 <= held_out <= 0.5):
        raise InputError("--held-out must be from 0 to 0.5, and cannot go with --test-data.")
    settings = _read_settings(RunFolder(out), config, flags, progress)
    if settings.epsilon and held_out:
        raise InputError("Scores from sites would escape epsilon. Use --test-data, not --held-out.")
    if settings.metrics and not test_data:
        raise InputError("metrics need the predictions, which sites keep. Pass --test-data.")
    test = (
        load_dataset(test_data, settings.filters, settings.the_task, settings.vocabulary)
        if test_data
        else None
    )
    if test and (note := overlap_note(settings.init, test, test.windows)):
        progress.warn(note)
    if test and len(scorable_rows(test)) < len(test.windows):
        raise InputError("--test-data has weak labels, which cannot test. Give annotated records.")
    share = 0.0 if test or settings.epsilon else HELD_OUT if held_out is None else held_out
    return Setup(settings, test, share, deadline, linger)


def _read_settings(
    folder: RunFolder, config: Path | None, flags: Mapping[str, object], progress: Progress
) -> Settings:
    saved = read_table(folder.config) if folder.config.is_file() else {}
    if saved and saved.get("data") != SITES:
        raise InputError(f"{folder.path}: holds a simulation. Choose another --out.")
    given = (read_table(config) if config else {}) | dict(flags)
    table = {"data": SITES, "clients": SMALLEST_COHORT} | saved | given
    # `data` still decides the defaults, so that a simulation's file trains as it did there.
    settings, plain = resolve(table), Settings()
    for key in _REFUSED:
        if getattr(settings, key):
            raise InputError(f"{key} works only in a simulation. Take it out of the settings.")
    unused = {k: getattr(plain, k) for k in _IGNORED if getattr(settings, k) != getattr(plain, k)}
    unused |= {"data": SITES} if settings.data != SITES else {}
    if unused:
        progress.warn(f"Sites bring their own data, so these are not used: {', '.join(unused)}.")
    settings = with_clients(settings.model_copy(update=unused), settings.clients)
    if saved and saved | {"clients": settings.clients} == settings.as_table() != saved:
        with locked(folder.path):  # a run that waits in vain may start with fewer sites
            write_atomically(folder.config, settings.as_toml())
    return settings
