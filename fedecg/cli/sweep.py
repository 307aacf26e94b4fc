"""`fedecg sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from fedecg.cli.options import Data, Workers, given
from fedecg.cli.printing import print_comparison
from fedecg.cli.stopping import stoppable
from fedecg.progress import show_progress


def sweep(
    context: typer.Context,
    config: Annotated[Path, typer.Argument(help="Settings, with a grid table or variants.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all runs.")],
    data: Data = None,
    workers: Workers = None,
) -> None:
    """Run a grid of settings and compare them. The same command resumes."""
    from fedecg.simulation.comparing import compare_folders
    from fedecg.simulation.sweep import run_sweep, runner_of

    overrides = given(data=data)
    if rank := context.obj:
        workers = rank.take_part("sweep", workers, runner_of(config, out, overrides))
    with stoppable(), show_progress() as progress:
        runs = run_sweep(config, out, overrides, workers, progress, rank)
    page, table = out / "report.html", out / "results.csv"
    print_comparison(compare_folders(runs, page, table), page, table)
