"""`fedecg sample`."""

from pathlib import Path
from typing import Annotated

import typer

from fedecg.progress import printable


def sample(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write three wards of labelled synthetic ECG, and a file to classify."""
    from fedecg.data.synthetic.sample import write_sample

    for line in write_sample(folder):
        print(printable(f"Wrote {line}"), flush=True)
