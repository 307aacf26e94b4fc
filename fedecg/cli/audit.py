"""`fedecg audit`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fedecg.cli.options import Data, Workers, given, setting
from fedecg.cli.printing import print_table
from fedecg.progress import printable


def audit(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the page, figures and recorded views go.")
    ],
    source: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG|RUN]", help="A TOML file, or a run to simulate again."),
    ] = None,
    data: Data = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer targets and smaller cohorts: wider intervals.")
    ] = False,
    workers: Workers = None,
    audit_attacks: Annotated[
        str | None, setting("FILE.py:NAME", "Your own attacks on an update, with commas between.")
    ] = None,
    task: Annotated[str | None, setting("NAME", "The task: rhythm by default.")] = None,
    partition: Annotated[
        str | None, setting("SCHEME", "How clients share the data: patient by default.")
    ] = None,
    models: Annotated[
        str | None, setting("A,B", "The members: for rhythm, ann-v1,rhythm-net by default.")
    ] = None,
    clients: Annotated[int | None, setting("N", "6 by default.")] = None,
    rounds: Annotated[int | None, setting("N", "20 by default.")] = None,
    epsilon: Annotated[
        float | None, setting("E", "The budget of the private runs: 8 by default.")
    ] = None,
    privacy_unit: Annotated[str | None, setting("UNIT", "client (the default) or patient.")] = None,
    seed: Annotated[int | None, setting("N", "0 by default.")] = None,
) -> None:
    """Attack a simulation on public or synthetic data, and report what the server can learn."""
    from fedecg.audit import launch

    flags = given(data=data, models=models, clients=clients, rounds=rounds, seed=seed)
    flags |= given(epsilon=epsilon, privacy_unit=privacy_unit, task=task, partition=partition)
    flags |= given(audit_attacks=audit_attacks, workers=workers)
    try:
        found = launch.run_audit(source, out=out, quick=quick, progress=True, **flags)
    except KeyboardInterrupt:
        print("Stopped. Repeat the command to go on.", file=sys.stderr)
        raise typer.Exit(1) from None

    from fedecg.audit.page import audit_cautions, summary_rows

    print_table(summary_rows(found))
    for title, sentence in audit_cautions(found):
        print(printable(f"{title}: {sentence}"))
    print(printable(f"Report: {out / 'report.html'}"))
