"""Comparing finished runs from their folders."""

from collections.abc import Sequence
from pathlib import Path

from fedecg.errors import InputError
from fedecg.report.comparison import Comparison, compare
from fedecg.report.comparison_views import comparison_csv, render_comparison
from fedecg.run.folder import RunFolder
from fedecg.run.scores.predictions import Predictions
from fedecg.simulation.sweep import runs_within
from fedecg.storage import write_atomically


def compare_folders(paths: Sequence[Path], page: Path | None, table: Path | None) -> Comparison:
    """Compare runs and sweeps, and write the HTML `page` and the CSV `table` where given."""
    runs = []
    for folder in (RunFolder(run) for path in paths for run in runs_within(path)):
        result = folder.read_result()
        if result.get("test") is None:
            raise InputError(
                f"{folder.path}: has no test set, so it cannot be compared. Leave it out."
            )
        if result.get("tested_by"):
            raise InputError(
                f"{folder.path}: was run on real sites, so it shares no folds with other runs. "
                "Its scores are in its own report.html."
            )
        runs.append((folder.path, result, Predictions.load(folder.predictions)))
    comparison = compare(runs)
    for path, render in ((page, render_comparison), (table, comparison_csv)):
        if path:
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Name a file to write.")
            write_atomically(path, render(comparison))
    return comparison
