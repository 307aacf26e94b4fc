"""What settings need to know of the data, which can be told without reading any."""

import contextlib
import os
from numbers import Real
from pathlib import Path
from typing import Any

PTBXL_TABLE = "ptbxl_database.csv"
PTBXL_FOLDS = 10
SYNTHETIC_MARK = "SYNTHETIC"  # a file that `fedecg sample` leaves in each folder


def sources_in(data: object) -> list[Any]:
    """Return the sources that `data` stands for. A list of recordings is one source."""
    if isinstance(data, list | tuple) and not (data and _is_recording(data[0])):
        return list(data)
    return [data]


def _is_recording(value: object) -> bool:
    if not isinstance(value, tuple | list) or len(value) < 2:
        return False
    return isinstance(value[1], Real | str) or getattr(value[1], "ndim", None) == 0


def is_sample(source: object) -> bool:
    """Tell whether a source is a folder, or a table in one, that is marked as synthetic."""
    if not isinstance(source, str | os.PathLike) or not source:
        return False
    place = Path(os.path.expanduser(source))  # noqa: PTH111 (these never raise)
    folder = place.parent if os.path.isfile(place) else place  # noqa: PTH113
    return os.path.isfile(folder / SYNTHETIC_MARK)  # noqa: PTH113


def find_ptbxl_table(place: Path) -> Path | None:
    """Return PTB-XL's table, given it, its folder, or the folder that it was unzipped in."""
    if place.name == PTBXL_TABLE:
        return place
    if not place.is_dir() or any(place.glob("labels.*")):
        return None
    if (place / PTBXL_TABLE).exists():
        return place / PTBXL_TABLE
    with os.scandir(place) as entries:
        inside = [entry.path for entry in entries if entry.name[0] != "." and entry.is_dir()]
    return next(Path(inside[0]).glob(PTBXL_TABLE), None) if len(inside) == 1 else None


def is_ptbxl(data: object) -> bool:
    """Tell whether `data` names PTB-XL, and nothing else."""
    sources = sources_in(data)
    if len(sources) == 1 and isinstance(source := sources[0], str | os.PathLike) and source:
        with contextlib.suppress(OSError, ValueError):  # loading it says what is wrong
            return source == "ptbxl" or find_ptbxl_table(Path(source)) is not None
    return False
