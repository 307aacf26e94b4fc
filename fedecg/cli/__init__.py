"""The command line. Commands import their work when they run, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperArgument, TyperCommand

from fedecg.cli import (
    audit,
    classify,
    export,
    inspect,
    invite,
    join,
    monitor,
    report,
    sample,
    serve,
    simulate,
    sweep,
)
from fedecg.errors import InputError
from fedecg.processes import collect_less, under_torchrun
from fedecg.progress import printable
from fedecg.storage import cache_root


class _Command(TyperCommand):
    """Gives arguments back their help, which click 8.5 erases in the typer that Flower pins."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        for param in self.params:
            if isinstance(param, TyperArgument):
                param.help = self.callback.__annotations__[str(param.name)].__metadata__[0].help


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (
    *(simulate.simulate, sweep.sweep, report.report, audit.audit),
    *(sample.sample, inspect.inspect, classify.classify, monitor.monitor, export.export),
    *(serve.serve, invite.invite, join.join, invite.roster, invite.revoke),
):
    app.command(cls=_Command)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fedecg {version('fedecg')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Federated ECG arrhythmia detection. Research software, not a medical device."""


def _run(**options: Any) -> int | None:
    try:
        return app(prog_name="fedecg", **options)
    except OSError as error:
        if isinstance(error, InputError) or not error.filename:
            raise
        cached = Path(str(error.filename)).is_relative_to(cache_root())
        way_out = " Set FEDECG_CACHE to a folder that can be written." if cached else ""
        raise InputError(f"{error.filename}: {error.strerror}.{way_out}") from None


def main() -> None:
    """Run a command. The exit status is 2 when the user's input is at fault."""
    collect_less()
    if sys.argv[1:2] in (["simulate"], ["sweep"]) and "--help" not in sys.argv and under_torchrun():
        from fedecg.cli.ranks import run_as_rank

        sys.exit(run_as_rank(_run))
    try:
        _run()
    except InputError as error:
        print(f"fedecg: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
