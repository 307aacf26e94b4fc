"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

Data = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SOURCE",
        help="synthetic (the default), mitdb or ptbxl (downloaded once), a folder, or "
        "file.py:Name. Repeat it for several.",
    ),
]
Fs = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sampling rate, if a file lacks it.")
]
Lead = Annotated[
    str | None, typer.Option(metavar="NAME", help="A lead's name, or a column's number from 1.")
]
Vocabulary = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Which of a source's codes mean which class.")
]
Rewind = Annotated[
    int | None, typer.Option(metavar="ROUND", help="Resume with the model of this earlier round.")
]
LaneBits = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="32 (the default), or 16 to halve masked uploads.",
        rich_help_panel="Settings",
    ),
]
Defence = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="median, trimmed-mean, krum or clip. Under masks, over the sums of groups of three.",
        rich_help_panel="Settings",
    ),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Processes to train in; one a core by default.")
]


def setting(metavar: str, text: str) -> Any:
    """Return a flag that overrides the configuration's key of the same name."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Settings")


def given(**flags: object) -> dict[str, Any]:
    """Return the flags that the user passed."""
    return {key: value for key, value in flags.items() if value is not None}
