"""The audit's stages. Each leaves a file, so processes share them and a rerun skips them."""

import json
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from pathlib import Path
from subprocess import Popen

from filelock import FileLock, Timeout

from fedecg.audit import canaries, conditions, reconstruction, runs, sums, utility
from fedecg.audit.study import Effort, Json, Study
from fedecg.audit.trial import MODES
from fedecg.errors import InputError
from fedecg.processes import child, follow_parent
from fedecg.progress import Progress
from fedecg.run.scoring import scoring_threads
from fedecg.storage import write_atomically

Stage = Callable[[Study], Json]
_MOST_WORKERS = 4  # the longest stage is over a quarter of the work, so more would only take memory


def stages_of(effort: Effort) -> dict[str, Stage]:
    """Return the stages by name, the longest first."""
    sizes = sorted(effort.utility_cohorts, reverse=True)
    return {
        **{f"utility-{size}": partial(utility.synthetic_curve, size=size) for size in sizes},
        **{f"run-{mode}": partial(runs.main_run, mode=mode) for mode in MODES},
        "utility": utility.own_curves,
        "one-step": partial(reconstruction.reconstruct, one_step=True),
        "as-trained": partial(reconstruction.reconstruct, one_step=False),
        "conditions": conditions.infer_conditions,
        "canaries": canaries.bound_epsilon,
        "sums": sums.small_cohorts,
        "rounds": sums.compare_rounds,
        "overfitted": runs.overfitted_runs,
    }


def complete(study: Study, workers: int, progress: Progress) -> dict[str, Json]:
    """Return every stage's findings. This process is one of the `workers`."""
    names = list(stages_of(study.effort))
    missing = [name for name in names if _read(study, name) is None]

    def show() -> None:
        for name in [name for name in missing if _read(study, name) is not None]:
            missing.remove(name)
            progress.say(f"{len(names) - len(missing):>2}/{len(names)}  {name}")
        progress.advance("Auditing", len(names) - len(missing), len(names))

    with ExitStack() as stack:
        for _ in range(min(workers, len(missing), _MOST_WORKERS) - 1):
            stack.enter_context(start_worker(study))
        show()
        _work(study, show, wait=False)
        _work(study, show, wait=True)  # and repeat here a stage that failed there, to say why
    return {name: _read(study, name) or {} for name in names}


def start_worker(study: Study) -> AbstractContextManager[Popen]:
    """Start a process that does the stages that no other has taken."""
    return child(__name__, json.dumps([study.table, vars(study.effort), str(study.folder)]))


def _file(study: Study, name: str) -> Path:
    return study.folder / "stages" / f"{name}.json"


def _read(study: Study, name: str) -> Json | None:
    with suppress(OSError, ValueError):
        return json.loads(_file(study, name).read_bytes())
    return None


def _work(study: Study, after_each: Callable[[], None], *, wait: bool) -> None:
    for name, stage in stages_of(study.effort).items():
        path = _file(study, name)
        lock = FileLock(path.with_name(f".{name}.lock"), blocking=wait)
        with suppress(Timeout), lock, scoring_threads(1):
            if _read(study, name) is None:
                write_atomically(path, json.dumps(stage(study), allow_nan=False))
        after_each()


if __name__ == "__main__":
    follow_parent()
    _table, _effort, _folder = json.loads(sys.argv[1])
    with suppress(InputError):
        _work(Study(_table, Effort(**_effort), Path(_folder)), lambda: None, wait=False)
