"""A grid of settings, run into subfolders: one after another, or one a rank.

Where a variant and the grid both set a key, the grid's value counts. A sweep has 10,000 runs at
most.
"""

import json
import math
import os
import re
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from fedecg.config import Settings, Table, anchor_paths, read_table
from fedecg.errors import InputError
from fedecg.progress import Progress
from fedecg.run.defaults import resolve
from fedecg.run.folder import RunFolder, locked, visible_entries
from fedecg.simulation.launch import run_in
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.simulation.ranks.leader import Leader
    from fedecg.simulation.ranks.rank import RunOne

MOST_RUNS = 10_000
_MARKER = "sweep.toml"
_RUN_NAMES = "*-" + "[0-9a-f]" * 6


def _merged(base: Table, change: Table) -> Table:
    merged = dict(base)
    for key, value in change.items():
        nested = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged


def _axes(grid: Table, config: Path) -> list[list[Table]]:
    """Return each key's choices, as tables that can be laid over the settings."""
    axes = []
    for key, values in grid.items():
        if isinstance(values, dict):
            axes += [[{key: choice} for choice in axis] for axis in _axes(values, config)]
        elif isinstance(values, list) and values:
            axes.append([{key: value} for value in values])
        else:
            raise InputError(f"{config}: grid.{key} must be a list of values, e.g. seed = [0, 1].")
    return axes


def _folder_name(change: Table, settings: Settings) -> str:
    """Name a run by what varies. The hash keeps an edited sweep from reusing another's runs."""
    words = re.sub(r"[^A-Za-z0-9.]+", "-", json.dumps(change)).strip("-")[:60] or "base"
    return f"{words}-{sha256(settings.as_toml().encode()).hexdigest()[:6]}"


def expand(config: Path, overrides: Table) -> dict[str, Settings]:
    """Return the checked settings of every run, by the name of its folder."""
    base = read_table(config)
    grid, variants = base.pop("grid", {}), base.pop("variant", [{}])
    tables = isinstance(variants, list) and variants and all(isinstance(v, dict) for v in variants)
    if not (isinstance(grid, dict) and tables):
        raise InputError(f"{config}: write the grid as [grid], and each variant as [[variant]].")
    axes = [variants, *_axes(grid, config)]
    if (count := math.prod(map(len, axes))) > MOST_RUNS:
        raise InputError(f"{config}: asks for {count:,} runs. The limit is {MOST_RUNS:,}.")
    runs: dict[str, tuple[str, Settings]] = {}
    for choices in product(*axes):
        change: Table = {}
        for choice in choices:
            change = _merged(change, choice)
        settings = resolve(_merged(base, anchor_paths(change, config.parent)) | dict(overrides))
        if settings.fold == "none":
            raise InputError(f"{config}: fold = 'none' leaves no test set to compare runs on.")
        runs.setdefault(settings.as_toml(), (_folder_name(change, settings), settings))
    return dict(runs.values())


def _may_use(out: Path, content: bytes) -> bool:
    """Tell a sweep's folder from one with a `sweep.toml` of the user's own, which must survive."""
    entries, marker = visible_entries(out), out / _MARKER
    if entries == [marker]:
        return marker.is_file() and marker.read_bytes() == content
    return not entries or (marker in entries and any(entry.match(_RUN_NAMES) for entry in entries))


def run_sweep(
    config: Path,
    out: Path,
    overrides: Table,
    workers: int | None,
    progress: Progress,
    leader: "Leader | None" = None,
) -> list[Path]:
    """Do the runs that are not yet finished, and return all their folders."""
    runs, content, marker = expand(config, overrides), config.read_bytes(), out / _MARKER
    if not _may_use(out, content):
        raise InputError(f"{out}: holds other files. Choose a new or empty folder for --out.")
    numbers = {name: number for number, name in enumerate(runs)}

    def begin(name: str, rank: int = 0) -> None:
        progress.advance("Sweep", numbers[name], len(runs))
        state = f", on rank {rank}" if leader else ""
        state = " is finished" if RunFolder(out / name).result.exists() else state
        progress.say(f"Run {numbers[name] + 1} of {len(runs)}, {name}{state}", "bold")
        if rank:  # or a refusal there might leave the marker alone, which `_may_use` distrusts
            (out / name).mkdir(exist_ok=True)

    def run(name: str) -> None:
        run_in(out / name, runs[name], resume=True, workers=workers, progress=progress)

    with locked(out):
        if leader:
            leader.require_shared(out, list(runs.values()))
        new = not marker.exists()
        write_atomically(marker, content)
        try:
            if leader:
                leader.share_out(list(runs), begin, run, progress)
                for name in runs:  # until it lists a folder, NFS may deny another machine's files
                    visible_entries(out / name)
            else:
                for name in runs:
                    begin(name)
                    run(name)
        except InputError:
            if new and visible_entries(out) == [marker]:
                marker.unlink()  # so that the corrected file finds the folder free
            raise
        progress.advance("Sweep", len(runs), len(runs))
    return [out / name for name in runs]


def runner_of(config: Path, out: Path, overrides: Table) -> "RunOne":
    """Return how another rank does a run. The name holds a hash, so it need be sent no settings."""
    runs = expand(config, overrides)

    def run(name: str, workers: int, progress: Progress) -> None:
        if name not in runs or not (out / name).is_dir():
            raise InputError(
                f"{config}: gives no run {out / name}, as it does on rank 0. Give every rank the "
                "same file and flags, and the data at the same path."
            )
        run_in(out / name, runs[name], resume=True, workers=workers, progress=progress)

    return run


def runs_within(path: Path) -> list[Path]:
    """Return a sweep's finished runs, or the path itself if it is not a sweep."""
    if not os.path.exists(path / _MARKER):  # noqa: PTH110 (never raises)
        return [path]
    return sorted(result.parent for result in path.glob("*/result.json"))
