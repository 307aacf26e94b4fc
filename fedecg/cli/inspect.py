"""`fedecg inspect`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedecg.cli.options import Fs, Lead
from fedecg.progress import printable


def inspect(
    paths: Annotated[
        list[Path],
        # A file that cannot be read is reported in its turn, and the others go on.
        typer.Argument(metavar="FILE...", readable=False, help="ECG files of any format."),
    ],
    fs: Fs = None,
    lead: Lead = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each recording.")
    ] = False,
) -> None:
    """Show a file's format, channels, rate and units, and which lead is read and why."""
    understood = [_show_file(path, fs, lead, as_json) for path in paths]
    raise typer.Exit(0 if all(understood) else 2)


def _show_file(path: Path, fs_hz: float | None, lead: str | None, as_json: bool) -> bool:
    """Print what a file holds, and return whether it can be read."""
    from fedecg.data.readers.inspection import inspect_file
    from fedecg.report.inspection_text import describe_file

    inspections = inspect_file(path, fs_hz=fs_hz, lead=lead)
    for found in inspections:
        if as_json:
            print(json.dumps(found.to_dict()), flush=True)
        elif found.file_format:
            print(printable(describe_file(found)), end="\n\n", flush=True)
        if found.error:
            print(printable(f"fedecg: {path}: {found.error}"), file=sys.stderr)
    return not any(found.error for found in inspections)
