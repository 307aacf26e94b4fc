"""From what a user may give for a setting, such as a path or an object, to what it holds."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike, fspath
from pathlib import Path

from fedecg.config.recipe import SMALLEST_COHORT
from fedecg.config.tables import Table, anchor_paths
from fedecg.data.given import PTBXL_FOLDS, is_ptbxl, sources_in
from fedecg.data.partitions import check_scheme
from fedecg.data.tasks import Task, task_named
from fedecg.data.tasks.kinds import split_names
from fedecg.errors import InputError
from fedecg.pieces import DEFENCE, Kind, Piece, blame, is_own

# Adam's steps have one size however many patients there are, which the server is never told.
_WITH_GRADIENTS: Table = {
    "patient_update": "gradient",
    "strategy": "fedadam",
    "server_learning_rate": 0.01,
    "server_momentum": 0.8,
    "rounds": 60,
    "clip": 2.0,
    "synthetic_share": 0.0,
}


def _listed(given: object) -> list[object]:
    if isinstance(given, str) and not isinstance(given, Piece):
        return [name.strip() for name in given.split(",")]
    return list(given) if isinstance(given, list | tuple) else [given]


def several(kind: Kind) -> Callable[[object], tuple[str, ...]]:
    """Objects that share a name, such as two of one class, are numbered."""

    def check(given: object) -> tuple[str, ...]:
        names: list[str] = []
        for item in _listed(given):
            name = kind.check(item)
            numbered = name in names and not isinstance(item, str)
            names.append(Piece.of(item, f"-{len(names) + 1}") if numbered else name)
        return tuple(names)

    return check


def check_data(given: object) -> str | tuple[str, ...]:
    if not (sources := sources_in(given)) or any(isinstance(s, str) and not s for s in sources):
        raise ValueError("it should name a source")
    names = tuple(each if isinstance(each, str) else Piece.of(each) for each in sources)
    return names[0] if len(names) == 1 else names


def check_partition(given: object) -> str:
    if not isinstance(given, str):
        return Piece.of(given)
    return Piece.at(given) if is_own(given) and "dirichlet:" not in given else check_scheme(given)


def check_defence(given: object) -> str:
    if is_own(name := DEFENCE.check(given)):
        raise InputError("A defence of your own is a fedecg.Strategy that overrides `aggregate`.")
    DEFENCE.load(name)
    return name


def completed(given: Mapping[str, object]) -> Table:
    """Return the keys with plain, absolute paths, and the defaults of their task and data."""
    table = anchor_paths(_with_plain_paths(given), Path.cwd())
    return _with_standard_folds(_with_task(table))


def _with_plain_paths(table: Mapping[str, object]) -> Table:
    def plain(value: object) -> object:
        return fspath(value) if isinstance(value, PathLike) else value

    sources = {"data": list(map(plain, sources_in(table["data"])))} if "data" in table else {}
    return {key: plain(value) for key, value in table.items()} | sources


def _with_standard_folds(table: Table) -> Table:
    """PTB-XL has ten folds of patients, and the last is its test set."""
    usual = table.get("split") != "window" and table.get("folds", PTBXL_FOLDS) == PTBXL_FOLDS
    if usual and is_ptbxl(table.get("data")):
        return {"folds": PTBXL_FOLDS, "fold": PTBXL_FOLDS} | table
    return table


def _with_task(table: Table) -> Table:
    """Spell a user's task out, since it is only data, and add the defaults of the run's task."""
    task = table.get("task", "rhythm")
    if isinstance(task, str) and is_own(task):
        with blame("task", task):
            task = Piece.at(task).target
    if isinstance(task, Task):
        spelt = {"classes": task.classes, "leads": task.leads, "multilabel": task.multilabel}
        table = spelt | table | {"task": task.name}
    elif not isinstance(task, str):
        raise InputError(f"task cannot be {task!r}: give a name or a fedecg.Task.")
    for key in ("classes", "leads"):
        if isinstance(table.get(key), str | Iterable):
            table[key] = split_names(table[key])
        elif table.get(key) is not None:
            raise InputError(f"{key} cannot be {table[key]!r}: give a list of names.")
    described = table.get("classes"), table.get("leads"), table.get("multilabel")
    named = task_named(str(table.get("task", task)), *described)
    table = {k: v for k, v in table.items() if k != "patient_update" or v is not None}
    usual = {**named.settings, **_for_gradients(table, named)}
    if table.get("defence") and table.get("aggregation") != "plain":
        usual = {**usual, "group_size": SMALLEST_COHORT}
    other_strategy = table.get("strategy") not in (None, usual.get("strategy"))
    return {k: v for k, v in usual.items() if not (other_strategy and "server_" in k)} | table


def _for_gradients(table: Table, task: Task) -> Table:
    """Return the defaults of a run on patients' gradients. Tasks with leads choose that unasked."""
    update = table.get("patient_update", "gradient" if task.leads else "training")
    if not table.get("epsilon") or (table.get("privacy_unit"), update) != ("patient", "gradient"):
        return {}
    return _WITH_GRADIENTS | ({"models": ("median-net",)} if task.leads else {})
