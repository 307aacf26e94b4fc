"""The PhysioNet/CinC Challenges of 2020 and 2021: WFDB records with SNOMED CT codes.

Each record is a patient. Its database, known from its name, is its site, and has its own unknown
classes. Ningbo has one code for fibrillation and flutter, so both are unknown there. The codes
serve `findings` and some `statements`, but not `diagnosis`.
"""

import itertools
import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from fedecg.data.coded import CodedExcerpt, CodedRecording, CodedSource
from fedecg.data.sources.plain_wfdb import read_comments, read_record
from fedecg.data.traits import tidy_traits
from fedecg.errors import InputError

# The letters that open a record's name tell its database, which counts as its site.
_SITES = {"A": "CPSC", "Q": "CPSC-Extra", "I": "St Petersburg", "S": "PTB", "HR": "PTB-XL"}
_SITES |= {"E": "Georgia", "JS": "Chapman"}
_KNOWN_SITES = {*_SITES.values(), "Ningbo"}
_LAST_OF_CHAPMAN = 10646  # Ningbo's records go on from there
_NAME = re.compile(r"([A-Z]+)(\d{4,6})")
_HEADERS_TRIED = 20


def recognise(folder: Path) -> CodedSource | None:
    """Describe the records in `folder` and below it. Each is a patient, as none has an id."""
    if not any(
        "dx" in read_comments(h) for h in itertools.islice(_headers(folder), _HEADERS_TRIED)
    ):
        return None
    return CodedSource(
        "",
        "PhysioNet/CinC Challenge 2020 or 2021",
        lambda: (_recording(folder, header) for header in _headers(folder)),
        sum(1 for _ in _headers(folder)),
        vocabularies=("snomed",),
        sites_code_apart=True,
        files=lambda: (
            h.with_suffix(s) for h in _headers(folder) for s in (".hea", ".mat", ".dat")
        ),
    )


def _headers(folder: Path) -> Iterator[Path]:
    """Yield each record's header, even where only its signal file is there."""
    for parent, subfolders, names in os.walk(folder):
        subfolders[:] = sorted(name for name in subfolders if name[0] != ".")
        stems = {name[:-4] for name in names if name.endswith(".hea") and name[0] != "."}
        stems |= {
            name[:-4] for name in names if name.endswith(".mat") and _NAME.fullmatch(name[:-4])
        }
        yield from (Path(parent, f"{stem}.hea") for stem in sorted(stems))


def _site(folder: Path, header: Path) -> str:
    named = _NAME.fullmatch(header.stem)
    if named and named[1] == "JS" and int(named[2]) > _LAST_OF_CHAPMAN:
        return "Ningbo"
    if named and named[1] in _SITES:
        return _SITES[named[1]]
    # The release keeps each thousand records in a folder g1, g2 and so on.
    parts = [
        part for part in header.parent.relative_to(folder).parts if not re.match(r"g\d+$", part)
    ]
    return parts[-1] if parts else ""


def _recording(folder: Path, header: Path) -> CodedRecording:
    comments, site = read_comments(header), _site(folder, header)
    name = header.relative_to(folder).with_suffix("").as_posix()
    traits = {"site": site, "age": comments.get("age"), "sex": comments.get("sex")}
    # The same record may lie in two folders, and must then not be on both sides of a split.
    patient = header.stem if _NAME.fullmatch(header.stem) and site in _KNOWN_SITES else name
    read = partial(_read, header, comments.get("dx", ""))
    return CodedRecording(name, patient, read, tidy_traits(traits))


def _read(header: Path, diagnoses: str) -> list[CodedExcerpt]:
    leads = read_record(header)
    codes = tuple(code for code in re.split(r"[,;\s]+", diagnoses) if code)
    if not codes or codes[0].casefold() == "unknown":
        raise InputError(f"{header}: has no diagnosis. Add a line such as '# Dx: 426783006'.")
    return [CodedExcerpt(leads, codes)]
