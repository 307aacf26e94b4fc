"""Results for a person, on standard output."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from fedecg.progress import printable
from fedecg.run.scores import Result

if TYPE_CHECKING:
    from fedecg.report.comparison import Comparison


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print a heading and rows; the first column is text, and the others are figures."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column, heading in enumerate(rows[0]):
        table.add_column(printable(heading), justify="right" if column else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(printable, row))
    console = Console()
    Console(width=console.width if console.is_terminal else 160).print(table)


def print_run(folder: Path, result: Result) -> None:
    """Print the scores of the ensemble and its members, and where the run's files are."""
    from fedecg.report.page import run_cautions
    from fedecg.report.run_text import describe_run

    for part in describe_run(result):
        if isinstance(part, str):
            print(printable(part))
        else:
            print_table(part)
    for title, sentence in run_cautions(result):
        print(printable(f"{title}: {sentence}"))
    for label, name in (("Model", "model.safetensors"), ("Report", "report.html")):
        if (folder / name).exists():
            print(printable(f"{label}: {folder / name}"))


def print_comparison(comparison: "Comparison", *written: Path | None) -> None:
    """Print a row for each group of runs, and the files that were written."""
    from fedecg.report.comparison_views import comparison_rows

    print_table(comparison_rows(comparison))
    notes = [f"{title}: {sentence}" for title, sentence in comparison.cautions]
    for line in [*notes, *comparison.warnings, *(f"Wrote {path}" for path in written if path)]:
        print(printable(line))
