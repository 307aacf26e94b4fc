"""`fedecg.run_audit`: from a file or a run's settings to `audit.json` and its page."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from fedecg.audit import study as studies
from fedecg.audit.study import AUDIT_ATTACK, FORMAT, Study, in_mode
from fedecg.config import (
    SMALLEST_COHORT,
    Options,
    Settings,
    Table,
    anchor_paths,
    parse_settings,
    read_table,
)
from fedecg.config.given import several
from fedecg.errors import InputError
from fedecg.models.members import DEFAULT_MEMBERS
from fedecg.pieces import Piece, PieceError, blame, is_own
from fedecg.pieces.digest import digest
from fedecg.pieces.handover import pack
from fedecg.pieces.loading import short_name
from fedecg.privacy.plan import describe_budget
from fedecg.processes import usable_cores
from fedecg.progress import Progress, show_progress
from fedecg.report.page import counted
from fedecg.run.folder import Run, RunFolder, locked, visible_entries
from fedecg.run.own_code import compare_code, record_code
from fedecg.storage import write_atomically, writing

if TYPE_CHECKING:
    from fedecg.audit.types import Findings

MEMBERS = ("ann-v1", "rhythm-net")
_MOST_CLIENTS = 200
_SITES = "sites"  # the `data` of a run that `serve` made
_BUILT_IN_ATTACKS = ("dense", "matching", "features")

_Attack = str | Callable[..., object]


def run_audit(
    config: Settings | str | PathLike[str] | None = None,
    *,
    out: str | PathLike[str],
    audit_attacks: _Attack | Sequence[_Attack] | None = None,
    quick: bool = False,
    workers: int | None = None,
    progress: bool = False,
    **settings: Unpack[Options],
) -> "Findings":
    """Attack a simulation as its server could, and return the content of `out/audit.json`.

    `config` is a TOML file, a run or `Settings`, and `settings` override its keys. Each of
    `audit_attacks` takes an update, by member and layer, and the `View`, and returns guesses at
    what the client trained on. `quick` tries fewer targets. A repeated call does only what is
    missing, so a new or changed attack costs no more than itself.

    Raises `InputError` when a setting, a piece, the data or the folder is at fault.

    An attack may also name the parameters `networks` (a torch module for each member, with the
    weights that were sent out), `count` (of the inputs drawn for the update) and `shape` (of one
    input). One with the attribute `slow = True` is tried on six clients, or two if `quick`. A guess
    that is not finite scores 0. A changed member, loss, optimiser or strategy needs another `out`.

    An audit takes 3 to 200 clients at compact size, split by patient.

    >>> def divide(update, view):
    ...     layers = update["audit:probe"]
    ...     return layers["1.weight"] / layers["1.bias"][:, None]
    >>> run_audit(out="runs/audit", audit_attacks=divide, quick=True)  # doctest: +SKIP
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    out, given = Path(out), _read_source(config) | settings
    given |= {} if audit_attacks is None else {"audit_attacks": audit_attacks}
    given = anchor_paths({key: v for key, v in given.items() if v is not None}, Path.cwd())
    attacks = _digests(given.pop("audit_attacks", ()))
    table, changed = _auditable(given)
    study = Study(table, studies.QUICK if quick else studies.Effort(), out.absolute(), attacks)
    private, masked = in_mode(table, "dp"), in_mode(table, "masked")
    for key in ("strategy", "rounds"):
        if (value := getattr(private, key)) != getattr(masked, key):
            changed.append(f"{key} = {value!r} under differential privacy")
    if private.sends_gradients:  # the attacks there are on local training
        study = replace(study, everywhere={"privacy_unit": "client"})
        changed.append("privacy_unit = 'client' in the side experiments")
    if visible_entries(out) and not (out / "stages").is_dir():
        raise InputError(f"{out}: holds other files. Choose a new or empty folder for --out.")
    with show_progress(quiet=not progress) as display:
        return _complete(replace(study, changed=tuple(changed)), workers or usable_cores(), display)


def _complete(study: Study, workers: int, progress: Progress) -> "Findings":
    # Imported late, so that a fault in the settings shows before the seconds that torch takes.
    from fedecg.audit import findings, page, reconstruction, stages

    study, out = _with_pieces_checked(study, progress), study.folder
    if study.changed:
        progress.warn(f"The audit needs other settings, and uses {', '.join(study.changed)}.")
    if study.plan.dataset.name != "synthetic":
        progress.warn("The audit's files hold ECG from this data. Share them only if it is public.")
    if not SMALLEST_COHORT <= len(study.plan.clients) <= _MOST_CLIENTS:
        raise _wrong_size(len(study.plan.clients), "Choose another partition.")
    progress.summarise(_summary(study))
    work = stages.Stages(study)
    for name in (name for name, stage in work.own_attacks.items() if not stage.done):
        reconstruction.try_own_attack(study, name)
    with locked(out):
        _claim(study, out / "stages" / "study.json")
        work.forget_changed_attacks(progress)
        stages.complete(study, work, workers, progress)
        text = json.dumps(found := findings.gather(study, work), indent=1, allow_nan=False)
        write_atomically(out / "report.html", page.render_audit(found, work, study.task))
        write_atomically(out / "audit.json", text + "\n")
    return json.loads(text)


def _digests(given: object) -> dict[str, str]:
    """Return the digest of each of a user's attacks, which is known by its own name alone."""
    found: dict[str, str] = {}
    for name in several(AUDIT_ATTACK)(given):
        if short_name(name) in (*_BUILT_IN_ATTACKS, *map(short_name, found)):
            raise InputError(f"Two audit attacks are called {short_name(name)}. Rename {name}.")
        pack(name, f"The audit attack {name}")
        with blame(AUDIT_ATTACK.noun, name):
            found[name] = digest(Piece.at(name).target)
    return found


def _with_pieces_checked(study: Study, progress: Progress) -> Study:
    """A user's strategy may be a defence, so the side experiments keep it if it lets them."""
    from fedecg.audit.probe import DENSE
    from fedecg.audit.trial import Outset

    Outset(in_mode(study.table, "dp"), progress)
    if not is_own(strategy := in_mode(study.table, "plain").strategy):
        return study
    kept = replace(study, everywhere=study.everywhere | {"strategy": strategy})
    try:
        Outset(kept.side("plain", models=[DENSE, *(MEMBERS * study.has_features)]), progress)
    except PieceError:
        note = f"{short_name(strategy)} only in the main runs, as it fails on the audit's members"
        return replace(study, changed=(*study.changed, note))
    return kept


def _summary(study: Study) -> dict[str, str]:
    private = study.settings("dp")
    return {
        "Data": study.plan.dataset.name,
        "Runs": f"plain, masked and private: {private.clients} clients train "
        f"{', '.join(private.models)} for {counted(private.rounds, 'round')}",
        "Privacy": describe_budget(private),
        "Output": str(study.folder),
    }


def _read_source(config: Settings | str | PathLike[str] | None) -> Table:
    if isinstance(config, Run) and config.settings:  # it has the objects that its file only names
        config = config.settings
    if config is None or isinstance(config, Settings):
        return config.given() if config else {}
    source = Path(config)
    if source.is_dir() and not RunFolder(source).holds_run():
        raise InputError(f"{source}: is not a run folder. Name one, or a TOML file of settings.")
    table = read_table(RunFolder(source).config if source.is_dir() else source)
    if table.get("data") == _SITES:
        raise InputError(
            f"{source}: is a run of real sites, and the audit works only on a simulation of its "
            "own. Copy the settings to a new file, with public or synthetic data."
        )
    return table


def _auditable(given: Table) -> tuple[Table, list[str]]:
    """Return settings that leave patients out as controls, and what had to change for that."""
    table = {key: value for key, value in given.items() if key != "aggregation"}
    clients = table.get("clients", SMALLEST_COHORT)
    if isinstance(clients, int) and not SMALLEST_COHORT <= clients <= _MOST_CLIENTS:
        raise _wrong_size(clients, "Pass --clients.")
    settings = parse_settings(table)
    if settings.baseline:
        raise InputError("A baseline aggregates nothing. Audit a federated run instead.")
    if settings.size != "compact":
        raise InputError("The audit would take days at size 'thesis'. Set size = 'compact'.")
    needed: Table = {"split": "patient", "copy_before_split": False, "patience": 0, "attack": None}
    needed |= {} if isinstance(settings.fold, int) else {"fold": 0}
    changes = {key: value for key, value in needed.items() if getattr(settings, key) != value}
    table |= changes
    if not table.keys() & {"models", "client_models"}:
        table["models"] = _members_for(in_mode(table, "dp"))
    return table, [f"{key} = {value!r}" for key, value in changes.items()]


def _members_for(private: Settings) -> tuple[str, ...]:
    """Return few members, since a whole default ensemble would take three times as long."""
    return MEMBERS if private.models == DEFAULT_MEMBERS else private.models[:1]


def _wrong_size(clients: int, way_out: str) -> InputError:
    return InputError(
        f"The audit takes {SMALLEST_COHORT} to {_MOST_CLIENTS} clients, not {clients:,}. {way_out}"
    )


def _claim(study: Study, receipt: Path) -> None:
    """Refuse to mix stages of different audits."""
    settings = study.settings("dp").model_copy(update={"metrics": (), "callbacks": ()})  # unused
    asked = settings.as_table() | {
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
        compare_code(receipt.with_name("pieces.json"), settings, None)
    for name in ("stages", "views"):
        with writing(study.folder / name):
            (study.folder / name).mkdir(exist_ok=True)
    write_atomically(receipt, json.dumps(asked))
    record_code(receipt.with_name("pieces.json"), settings)
