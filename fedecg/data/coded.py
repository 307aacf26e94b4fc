"""Recordings as a hospital keeps them: any leads, and codes in the source's own vocabulary."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fedecg.data.recording import Leads
from fedecg.data.windows import NO_TRAITS, TraitValues

NO_FOLD = -1
WORDS = ("words", "snomed", "ptbxl")  # people's own labels may be in any of these vocabularies


class CodedExcerpt(NamedTuple):
    """A stretch of a recording, to all of which the same codes apply."""

    leads: Leads
    codes: tuple[str, ...]
    start_s: float = 0.0


class CodedRecording(NamedTuple):
    """A recording that has been found. `read` raises `InputError` if it is unreadable."""

    name: str
    patient: str
    read: Callable[[], Iterable[CodedExcerpt]]
    traits: TraitValues = NO_TRAITS
    fold: int = NO_FOLD


@dataclass(frozen=True)
class CodedSource:
    """A data set that has been found and not yet read, which serves any task on windows.

    An empty `name` stands for the folder's, and `kind` says in a few words what it was taken for.
    `count` is the number of `recordings`, if that is known. `vocabularies` name the tables of
    `vocabulary.toml` that translate its codes. `codes` are all that it would use if they applied;
    without them, those that occur count, in each site by itself if `sites_code_apart`.

    `files` and `version` are all that the recordings depend on, and so decide when the cache is out
    of date. A source that has neither is never cached. With `standard_folds`, fold 0 is the one to
    test on and the last the one to validate on.
    """

    name: str
    kind: str
    recordings: Callable[[], Iterable[CodedRecording]]
    count: int | None = None
    vocabularies: tuple[str, ...] = WORDS
    codes: frozenset[str] | None = None
    sites_code_apart: bool = False
    files: Callable[[], Iterable[Path]] | None = None
    version: str = ""
    standard_folds: int = 0
    same_person: Mapping[str, str] | None = None
