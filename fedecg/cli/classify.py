"""`fedecg classify`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import fedecg
from fedecg.errors import InputError
from fedecg.processes import lasting
from fedecg.progress import printable

ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL", help="builtin, a run folder or a model file.")
]
Plugins = Annotated[
    list[str] | None,
    typer.Option("--plugin", metavar="CODE", help="Let the model import this member of your own."),
]


def classify(
    model: ModelPath,
    files: Annotated[
        list[Path],
        # A file that cannot be read is reported in its turn, and the others go on.
        typer.Argument(metavar="FILE...", readable=False, help="WFDB, EDF, CSV and others."),
    ],
    fs: Annotated[
        float | None, typer.Option(metavar="HZ", help="The sampling rate, if a file lacks it.")
    ] = None,
    lead: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Use this lead alone: a name, or a column's number."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON object for each recording.")
    ] = False,
    html: Annotated[
        Path | None, typer.Option(metavar="PAGE", help="Write a page with a timeline and strips.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a table with a row a window.")
    ] = None,
    annotations: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a WFDB annotation file for each.")
    ] = None,
    min_confidence: Annotated[
        float, typer.Option(metavar="P", help="Call a less confident label uncertain.")
    ] = 0.0,
    plugins: Plugins = None,
) -> None:
    """Label recordings, ten seconds at a time or beat by beat."""
    with lasting():
        from fedecg.report.batch import Outputs, classify_files
        from fedecg.report.classification_text import Summaries

    loaded = fedecg.load_model(model, plugins=plugins or ())
    outputs = Outputs([model, *files], html, csv, annotations)
    summaries, failed = Summaries(), False
    outcomes = classify_files(
        loaded, files, outputs, fs_hz=fs, lead=lead, min_confidence=min_confidence
    )
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            failed = True
            print(f"fedecg: {printable(str(outcome))}", file=sys.stderr)
        elif as_json:
            print(json.dumps(outcome.to_dict(), allow_nan=False), flush=True)
        else:
            print(printable(summaries.describe(outcome)), flush=True)
    for line in [*summaries.footnotes(), *(f"Wrote {path}" for path in outputs.written)]:
        print(printable(line), file=sys.stderr if as_json else sys.stdout)
    raise typer.Exit(2 if failed else 0)
