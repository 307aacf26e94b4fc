"""The table of tasks. A new one is a file in this folder and a line here."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from fedecg.data.tasks import (
    aami,
    beats4,
    beats19,
    diagnosis,
    findings,
    rhythm,
    rr_frames,
    statements,
    watch,
)
from fedecg.data.tasks.kinds import BeatTask, Task, TunedTask, split_names
from fedecg.errors import InputError, suggest

__all__ = ["RHYTHM", "TASKS", "BeatTask", "Task", "as_task", "keeps_one_lead", "task_named"]

RHYTHM = rhythm.TASK
TASKS: dict[str, TunedTask] = {
    task.name: task
    for task in (
        RHYTHM,
        watch.TASK,
        aami.TASK,
        beats4.TASK,
        beats19.TASK,
        rr_frames.TASK,
        diagnosis.TASK,
        statements.TASK,
        findings.TASK,
    )
}


def task_named(
    name: str,
    classes: Sequence[str] | None = None,
    leads: Sequence[str] | None = None,
    multilabel: bool | None = None,
) -> Task:
    """Return the built-in task of this name, changed by what else is given, or the user's own.

    Equal arguments give the same object, and so do those that restate a built-in task.
    """
    if classes is None and name not in TASKS:
        raise InputError(f"Unknown task '{name}'. {suggest(name, TASKS)}")
    base = TASKS.get(name)
    own = Task(
        name,
        split_names(TASKS[name].classes if classes is None else classes),
        base.leads if base and leads is None else split_names(leads or ()),
        base.multilabel if base and multilabel is None else bool(multilabel),
    )
    return _task(own.name, own.classes, own.leads, own.multilabel)


def as_task(task: Task | str) -> Task:
    """Return the task that a name or a user's `Task` stands for."""
    if isinstance(task, str):
        return task_named(task)
    if isinstance(task, TunedTask):
        return task
    return task_named(task.name, task.classes, task.leads, task.multilabel)


def keeps_one_lead(task: Task) -> bool:
    """Tell the built-in tasks on one lead, whose examples stay in memory and at full precision."""
    return isinstance(task, TunedTask) and not task.leads


@functools.cache
def _task(name: str, classes: tuple[str, ...], leads: tuple[str, ...], multilabel: bool) -> Task:
    base = TASKS.get(name)
    if base and (classes, leads, multilabel) == (base.classes, base.leads, base.multilabel):
        return base
    if isinstance(base, BeatTask):
        raise InputError(
            f"The task {name} labels beats of one lead, and its classes are fixed. Leave out "
            "--classes and --leads, or choose a task on windows, such as findings."
        )
    if base and base.leads and leads and base.multilabel == multilabel:
        needs_a_class = base.needs_a_class and set(classes) == set(base.classes)
        return replace(base, classes=classes, leads=leads, labels={}, needs_a_class=needs_a_class)
    return Task(name, classes, leads, multilabel)
