"""`fedecg audit`: from a file or a run's settings to `audit.json` and its page."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedecg.audit.study import Effort, Json, Study
from fedecg.config import SMALLEST_COHORT, anchor_paths, parse_settings, read_table
from fedecg.errors import InputError
from fedecg.privacy.plan import describe_budget
from fedecg.processes import usable_cores
from fedecg.progress import Progress
from fedecg.report.page import counted
from fedecg.run.folder import RunFolder, locked, visible_entries
from fedecg.storage import write_atomically

FORMAT = 1
MEMBERS = ("ann-v1", "rhythm-net")  # the default four would take three times as long
_MOST_CLIENTS = 200
_SITES = "sites"  # the `data` of a run that `serve` made


def audit(
    source: Path | None,
    out: Path,
    flags: Mapping[str, Any],
    effort: Effort,
    workers: int | None,
    progress: Progress,
) -> Json:
    """Run, or finish, the audit in `out`, and return the content of its `audit.json`."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    table, changed = _auditable(anchor_paths(_read_source(source) | dict(flags), Path.cwd()))
    study = Study(table, effort, out.absolute())
    private, receipt = study.settings("dp"), out / "stages" / "study.json"
    if visible_entries(out) and not receipt.parent.is_dir():
        raise InputError(f"{out}: holds other files. Choose a new or empty folder for --out.")
    if private.strategy != study.settings("masked").strategy:
        changed.append("strategy = 'fedavg' under differential privacy")
    if changed:
        progress.warn(f"The audit needs other settings, and uses {', '.join(changed)}.")

    # Imported late, so that a fault in the settings shows before the seconds that torch takes.
    from fedecg.audit import findings, page, stages
    from fedecg.audit.trial import Outset

    if study.plan.dataset.name != "synthetic":
        progress.warn("The audit's files hold ECG from this data. Share them only if it is public.")
    progress.summarise(_summary(study))
    Outset(private, progress)  # a faulty member shows before any file is made
    with locked(out):
        _claim(study, receipt)
        results = stages.complete(study, workers or usable_cores(), progress)
        found = {"format": FORMAT} | findings.gather(study, results) | {"changed": changed}
        write_atomically(out / "report.html", page.render_audit(found, results))
        write_atomically(out / "audit.json", json.dumps(found, indent=1, allow_nan=False) + "\n")
    return found


def _summary(study: Study) -> dict[str, str]:
    private = study.settings("dp")
    return {
        "Data": study.plan.dataset.name,
        "Runs": f"plain, masked and private: {private.clients} clients train "
        f"{', '.join(private.models)} for {counted(private.rounds, 'round')}",
        "Privacy": describe_budget(private),
        "Output": str(study.folder),
    }


def _read_source(source: Path | None) -> Json:
    if source is None:
        return {}
    if source.is_dir() and not RunFolder(source).holds_run():
        raise InputError(f"{source}: is not a run folder. Name one, or a TOML file of settings.")
    table = read_table(RunFolder(source).config if source.is_dir() else source)
    if table.get("data") == _SITES:
        raise InputError(
            f"{source}: is a run of real sites, and the audit works only on a simulation of its "
            "own. Copy the settings to a new file, with public or synthetic data."
        )
    return table


def _auditable(given: Json) -> tuple[Json, list[str]]:
    """Return settings that leave patients out as controls, and what had to change for that."""
    table = given if "client_models" in given else {"models": list(MEMBERS)} | given
    table = {key: value for key, value in table.items() if key != "aggregation"}
    if (task := table.get("task", "rhythm")) != "rhythm":
        raise InputError(f"The audit works only on the task rhythm, not {task}. Leave out `task`.")
    clients = table.get("clients", SMALLEST_COHORT)
    if isinstance(clients, int) and not SMALLEST_COHORT <= clients <= _MOST_CLIENTS:
        raise InputError(
            f"The audit takes {SMALLEST_COHORT} to {_MOST_CLIENTS} clients, not {clients:,}. "
            "Pass --clients."
        )
    settings = parse_settings(table)
    if settings.baseline:
        raise InputError("A baseline aggregates nothing. Audit a federated run instead.")
    if settings.size != "compact":
        raise InputError("The audit would take days at size 'thesis'. Set size = 'compact'.")
    needed: Json = {"split": "patient", "copy_before_split": False, "patience": 0, "attack": None}
    needed |= {} if isinstance(settings.fold, int) else {"fold": 0}
    needed |= {"partition": "patient"} if settings.data_decides_clients else {}
    changes = {key: value for key, value in needed.items() if getattr(settings, key) != value}
    return table | changes, [f"{key} = {value!r}" for key, value in changes.items()]


def _claim(study: Study, receipt: Path) -> None:
    """Refuse to mix stages of different audits."""
    asked = study.settings("dp").as_table() | {
        "format": FORMAT,
        "norm without noise": study.settings("masked").norm,
        "strategy": study.settings("masked").strategy,
        "--quick": repr(study.effort),
        "ECG": study.plan.fingerprint(),
    }
    if visible_entries(receipt.parent):
        before = {}
        with suppress(OSError, ValueError, TypeError):
            before = dict(json.loads(receipt.read_bytes()))
        if key := next((k for k in asked | before if asked.get(k) != before.get(k)), None):
            raise InputError(
                f"{study.folder}: holds an audit that differs in {key}. "
                "Repeat its command to finish it, or choose another --out."
            )
    for name in ("stages", "views"):
        (study.folder / name).mkdir(exist_ok=True)
    write_atomically(receipt, json.dumps(asked))
