"""The audit's stages. Each leaves a file, so processes share them and a rerun skips them."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from subprocess import Popen
from typing import Generic, TypeVar

from filelock import FileLock, Timeout

from fedecg.audit import canaries, conditions, reconstruction, runs, sums, utility
from fedecg.audit.study import Study
from fedecg.audit.trial import MODES
from fedecg.data.tasks import RHYTHM
from fedecg.errors import InputError
from fedecg.pieces.handover import pack, unpack
from fedecg.pieces.loading import short_name
from fedecg.processes import child, follow_parent
from fedecg.progress import Progress
from fedecg.run.scoring import scoring_threads
from fedecg.storage import write_atomically

T = TypeVar("T", covariant=True)
_MOST_WORKERS = 4  # the longest stage is over a quarter of the work, so more would only take memory


@dataclass(frozen=True)
class Stage(Generic[T]):
    """Some work, and the file that keeps its result."""

    path: Path
    work: Callable[[], T]

    @property
    def done(self) -> bool:
        with suppress(OSError, ValueError):
            return self.result() is not None
        return False

    def result(self) -> T:
        return json.loads(self.path.read_bytes())


class Stages:
    """The stages that fit a study. `all` has users' attacks first, and then the longest."""

    def __init__(self, study: Study) -> None:
        self.all: list[Stage[object]] = []

        def add(name: str, work: Callable[..., T], *arguments: object) -> Stage[T]:
            stage = Stage(study.folder / f"stages/{name}.json", partial(work, study, *arguments))
            self.all.append(stage)
            return stage

        self.own_attacks = {
            name: add(f"attack-{_word(name)}-{digest[:8]}", reconstruction.by_own_attack, name)
            for name, digest in study.attacks.items()
        }
        sizes = sorted(study.effort.utility_cohorts, reverse=True) if study.task is RHYTHM else []
        self.synthetic = {n: add(f"utility-{n}", utility.synthetic_curve, n) for n in sizes}
        self.runs = {mode: add(f"run-{mode}", runs.main_run, mode) for mode in MODES}
        fits = study.has_features and not study.task.multilabel
        self.utility = add("utility", utility.own_curves) if fits else None
        self.cases = {
            case: add(case.replace("_", "-"), reconstruction.by_built_in_attacks, case)
            for case in reconstruction.CASES
        }
        self.conditions = add("conditions", conditions.infer_conditions)
        self.canaries = add("canaries", canaries.bound_epsilon)
        self.sums = add("sums", sums.small_cohorts)
        self.rounds = add("rounds", sums.compare_rounds)
        self.overfitted = add("overfitted", runs.overfitted_runs)

    def forget_changed_attacks(self, progress: Progress) -> None:
        """Drop the stage of an earlier version. No other stage depends on a user's attack."""
        for name, stage in self.own_attacks.items():
            for earlier in set(stage.path.parent.glob(f"attack-{_word(name)}-*")) - {stage.path}:
                progress.warn(f"The audit attack {name} has changed, so it is tried again.")
                earlier.unlink()

    def work(self, after_each: Callable[[], None], *, wait: bool) -> None:
        """Do each stage that is missing, unless another process has taken it."""
        for stage in self.all:
            lock = FileLock(stage.path.with_name(f".{stage.path.stem}.lock"), blocking=wait)
            with suppress(Timeout), lock, scoring_threads(1):
                if not stage.done:
                    write_atomically(stage.path, json.dumps(stage.work(), allow_nan=False))
            after_each()


def _word(attack: str) -> str:
    return re.sub(r"\W", "_", short_name(attack))[:60]


def complete(study: Study, stages: Stages, workers: int, progress: Progress) -> None:
    """Finish every stage. This process is one of the `workers`."""
    total, missing = len(stages.all), [stage for stage in stages.all if not stage.done]

    def show() -> None:
        for stage in [stage for stage in missing if stage.done]:
            missing.remove(stage)
            progress.say(f"{total - len(missing):>2}/{total}  {stage.path.stem}")
        progress.advance("Auditing", total - len(missing), total)

    show()
    with start_workers(study, min(workers, len(missing), _MOST_WORKERS) - 1):
        stages.work(show, wait=False)
        stages.work(show, wait=True)  # and repeat here a stage that failed there, to say why


@contextmanager
def start_workers(study: Study, count: int) -> Iterator[list[Popen[bytes]]]:
    """Start processes that do the stages that no other has taken."""
    packed = pack(study.for_workers()) if count > 0 else b""
    with ExitStack() as stack:
        workers, pipes = [], []
        for _ in range(count):
            theirs, ours = Pipe(duplex=False)
            pipes.append(stack.enter_context(ours))
            with theirs:
                worker = child(__name__, str(theirs.fileno()), keep=(theirs.fileno(),))
                workers.append(stack.enter_context(worker))
        for pipe in pipes:
            with suppress(OSError):  # the others do the work of one that could not start
                pipe.send_bytes(packed)
        yield workers


if __name__ == "__main__":
    follow_parent()
    with suppress(InputError, EOFError):
        _study = unpack(Connection(int(sys.argv[1]), writable=False).recv_bytes())
        Stages(_study).work(lambda: None, wait=False)
