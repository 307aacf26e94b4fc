"""The run folder. `config.toml` is written first and `result.json` last, which marks the end."""

import errno
import html
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from fedecg.config import Settings, parse_settings, read_table
from fedecg.errors import InputError
from fedecg.progress import Progress
from fedecg.run.own_code import compare_code, record_code
from fedecg.run.scores.types import Result, RoundLine
from fedecg.storage import WriteError, write_atomically

if TYPE_CHECKING:
    from fedecg.run.checkpoint import Checkpoint

RESULT_FORMAT = 1
_LOCK = ".lock"


@dataclass(frozen=True)
class Run:
    """A finished run: its `folder`, its `result` as in `result.json`, and its full `settings`.

    It serves wherever a model's path does. In a notebook, it displays its report.
    """

    folder: Path
    result: Result = field(repr=False)
    settings: Settings | None = field(default=None, repr=False, compare=False)

    @property
    def accuracy(self) -> float | None:
        """Accuracy on the test set, or None if there was none."""
        return test["accuracy"] if (test := self.result["test"]) else None

    @property
    def macro_f1(self) -> float | None:
        """Macro-F1 on the test set, or None if there was none."""
        return test["macro_f1"] if (test := self.result["test"]) else None

    @property
    def macro_auc(self) -> float | None:
        """The mean ROC area of the classes on the test set, or None if there was none."""
        return test["mean_auc"] if (test := self.result["test"]) else None

    def __fspath__(self) -> str:
        return str(self.folder)

    def _repr_html_(self) -> str | None:
        """Show the run's page in a frame, which keeps its styles out of the notebook."""
        try:
            page = RunFolder(self.folder).report.read_text("utf-8")
        except OSError:
            return None
        return (
            f'<iframe sandbox title="The report of a run" srcdoc="{html.escape(page)}" '
            'style="width:100%;height:720px;border:1px solid #dde2e8"></iframe>'
        )


class RunFolder:
    """The files of one run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.toml"
        self.rounds = path / "rounds.jsonl"
        self.result = path / "result.json"
        self.predictions = path / "predictions.npz"
        self.initial = path / ".initial.npz"  # the predictions before round 1, until the run ends
        self.report = path / "report.html"
        self.checkpoint = path / "checkpoint.safetensors"
        self.earlier = path / "checkpoints"
        self.last = self.earlier / "last.safetensors"
        self.clients = path / "clients"
        self.fingerprint = path / ".fingerprint"
        self.code = path / ".pieces.json"

    def holds_run(self) -> bool:
        """Tell a run from a folder with a `config.toml` of the user's own, which has no format."""
        return os.path.isfile(self.config) and "format" in read_table(self.config)  # noqa: PTH113

    def require_data(self, fingerprint: str, before: str) -> None:
        """Refuse to go on with other data than the run began on.

        Where an earlier release made other rows of the same files, there is no telling.
        """
        (now, _, version), (then, _, earlier) = (
            own.partition("/") for own in (fingerprint, before)
        )
        if now != then and version == earlier:
            raise InputError(
                f"{self.path}: the data has changed since this run began. "
                "Restore it, or start again with another --out."
            )

    def read_result(self) -> Result:
        """Return `result.json`, or say why there is none."""
        try:
            result = json.loads(self.result.read_bytes())
            newer = result["format"] > RESULT_FORMAT
        except (FileNotFoundError, NotADirectoryError):
            cause = "is not a run folder, as it has no result.json"
            if self.holds_run():
                cause = "the run is unfinished. Finish it with --resume"
            raise InputError(f"{self.path}: {cause}.") from None
        except OSError as error:
            raise InputError(f"{self.result}: cannot be read: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise _damaged(self.result) from None
        if newer:
            raise InputError(f"{self.result}: has format {result['format']}. Upgrade fedecg.")
        return result

    def read_rounds(self) -> list[RoundLine]:
        try:
            return [json.loads(line) for line in self.rounds.read_bytes().splitlines()]
        except (OSError, ValueError):
            raise _damaged(self.rounds) from None

    def write_rounds(self, lines: list[RoundLine]) -> None:
        write_atomically(self.rounds, "".join(f"{json.dumps(line)}\n" for line in lines))

    def save_round(self, checkpoint: "Checkpoint") -> None:
        checkpoint.save(self.checkpoint)
        self.write_rounds(checkpoint.lines)

    def finish(self, result: Result) -> None:
        """Write the result, and remove what only resuming needs."""
        content = json.dumps({"format": RESULT_FORMAT, **result}, indent=1, allow_nan=False)
        write_atomically(self.result, content + "\n")
        if "tested_by" in result and self.earlier.is_dir():  # real sites' rounds cannot be repeated
            self.checkpoint.replace(self.last)
        else:
            for kept in [self.checkpoint, *self.earlier.glob("round-*.safetensors")]:
                kept.unlink(missing_ok=True)
        self.fingerprint.unlink(missing_ok=True)
        self.initial.unlink(missing_ok=True)
        # By pattern, since a user may keep a folder of this name here too.
        for memory in [*self.clients.glob("*/*.f32"), *self.clients.glob("*/.*.partial")]:
            memory.unlink()
        for emptied in [*self.clients.glob("*"), self.clients, self.earlier]:
            with suppress(OSError):
                emptied.rmdir()


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: is damaged. Repeat the run from its config.toml.")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder, and keep other processes out of it."""
    lock = FileLock(path / _LOCK, blocking=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{path}: another process is running there. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Choose another --out."
        ) from None
    try:
        yield
    except OSError as error:
        if isinstance(error, WriteError) or error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{path}: the disk is full. Make room, then resume the run.") from None
    finally:
        lock.release()


def visible_entries(path: Path) -> list[Path]:
    """Return what a folder holds, besides locks and half-written files."""
    try:
        return [entry for entry in path.iterdir() if not entry.name.startswith(".")]
    except OSError:
        return []  # `locked` makes the folder, or says why it cannot


@contextmanager
def claim(
    path: Path, settings: Settings, *, resume: bool, progress: Progress | None = None
) -> Iterator[RunFolder]:
    """Yield the folder for a new run, or for one with the same settings if `resume` is set.

    An inner run comes without `progress`, and leaves the record of pieces to the outer one.
    """
    folder, existed = RunFolder(path), os.path.exists(path)  # noqa: PTH110 (never raises)
    if visible_entries(path) and not folder.holds_run():
        raise InputError(f"{path}: holds other files. Choose a new or empty folder for --out.")
    with locked(path):
        new = not folder.config.exists()
        if new:
            write_atomically(folder.config, settings.as_toml())
        elif resume:
            _require_same(folder, settings)
            if progress:
                compare_code(folder.code, settings, progress)
        else:
            raise InputError(
                f"{path}: already holds a run. "
                "Pass --resume to go on with it, or choose another --out."
            )
        for draft in path.glob(".*.partial"):
            draft.unlink()
        try:
            if new and progress:
                record_code(folder.code, settings)
            yield folder
        except InputError:
            # Nothing was trained, so the corrected command should find the folder free.
            if new and visible_entries(path) == [folder.config]:
                for own in (
                    folder.config,
                    folder.fingerprint,
                    folder.code,
                    folder.initial,
                    path / _LOCK,
                ):
                    own.unlink(missing_ok=True)
                if not existed:
                    path.rmdir()
            raise


def _require_same(folder: RunFolder, settings: Settings) -> None:
    before, now = parse_settings(read_table(folder.config)).as_table(), settings.as_table()
    for key in before | now:
        if before.get(key) != now.get(key) and key != "callbacks":
            raise InputError(
                f"{folder.path}: was started with {key} = {before.get(key)!r}, not "
                f"{now.get(key)!r}. Resume with the same settings, or choose another --out."
            )
