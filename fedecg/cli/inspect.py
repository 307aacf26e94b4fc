"""`fedecg inspect`."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedecg.cli.options import Fs, Lead, Vocabulary
from fedecg.errors import InputError
from fedecg.progress import printable


def inspect(
    paths: Annotated[
        list[Path],
        # A file that cannot be read is reported in its turn, and the others go on.
        typer.Argument(
            metavar="FILE|DIR...", readable=False, help="ECG files, or folders of data."
        ),
    ],
    fs: Fs = None,
    lead: Lead = None,
    task: Annotated[
        str | None, typer.Option(metavar="NAME", help="Count a folder's classes for this task.")
    ] = None,
    classes: Annotated[str | None, typer.Option(metavar="A,B", help="Count these classes.")] = None,
    vocabulary: Vocabulary = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each recording or folder.")
    ] = False,
) -> None:
    """Show what a file or a data folder holds, and how it was understood.

    Of a file, show its format, channels, rate and units, and which lead is read and why. Of a
    folder, show the patients, sites, leads, rates and classes that training would find.
    """
    understood = [
        _show_folder(path, task, classes, vocabulary, as_json)
        if os.path.isdir(path)  # noqa: PTH112 (never raises)
        else _show_file(path, fs, lead, as_json)
        for path in paths
    ]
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


def _show_folder(
    path: Path, task: str | None, classes: str | None, vocabulary: Path | None, as_json: bool
) -> bool:
    """Print what a data folder holds, and return whether any of it can be used."""
    print(printable(f"Reading {path}"), file=sys.stderr, flush=True)
    from fedecg.data.sources import say_aloud
    from fedecg.data.survey import survey
    from fedecg.data.tasks import task_named
    from fedecg.report.data_text import describe_source

    wanted = task_named(task or "findings", classes) if task or classes else None
    try:
        found = survey(str(path.absolute()), say_aloud, wanted, vocabulary)
    except InputError as error:
        print(printable(f"fedecg: {error}"), file=sys.stderr)
        return False
    text = json.dumps(found.to_dict()) if as_json else f"{printable(describe_source(found))}\n"
    print(text, flush=True)
    return found.windows > 0
