"""Translating a source's codes into present, absent or unknown for each class of a task.

PTB-XL, MIT-BIH and the Challenge of 2017 have fixed lists of codes. In any other source, a class is
coded if it occurs at least once. `vocabulary.toml` explains its own format.
"""

import functools
import re
import tomllib
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass
from pathlib import Path

from fedecg.data.coded import WORDS
from fedecg.data.labels import ABSENT_MARK, NO_FINDING, plain
from fedecg.data.readers import limits
from fedecg.data.tasks import TASKS
from fedecg.data.windows import ABSENT, PRESENT, UNKNOWN
from fedecg.errors import InputError, suggest

FORMAT = 1
FILE_NAME = "vocabulary.toml"
BUILT_IN = Path(__file__).with_name(FILE_NAME)
LEAVE_OUT = "leave_out"
EVERYWHERE = ""  # the heading of entries that stand under none

_KEYS = ("present", "absent", "unknown", "coded")
_CASE_MATTERS = ("annotations",)  # F is a fusion beat, and f a paced one


@dataclass(frozen=True)
class Rule:
    """The codes that speak of one class. `vocabulary.toml` explains the fields."""

    present: frozenset[str] = frozenset()
    absent: frozenset[str] | None = None
    unknown: frozenset[str] = frozenset()
    coded: bool = False

    def state(self, codes: Set[str]) -> int:
        if self.present & codes:
            return PRESENT
        if self.unknown & codes or (self.absent is not None and not self.absent & codes):
            return UNKNOWN
        return ABSENT


Tables = dict[str, dict[str, Rule]]  # by heading and class, both in lower case


def read_vocabulary(path: Path) -> Tables:
    """Return the entries of a vocabulary file."""
    with limits.naming(path):
        limits.check_file(path, max_bytes=limits.MAX_LINE_BYTES)
        try:
            content = tomllib.loads(path.read_text("utf-8-sig"))
        except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"is not a UTF-8 TOML file: {error}. See {BUILT_IN}.") from None
        if (found := content.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"has format {found!r}, and this release reads {FORMAT}. Upgrade.")
        tables: Tables = {}
        for key, value in content.items():
            is_table = isinstance(value, dict) and not set(value) & set(_KEYS)
            heading, entries = (key, value) if is_table else (EVERYWHERE, {key: value})
            table = tables.setdefault(heading.casefold(), {})
            table |= {name.casefold(): _rule(name, entry) for name, entry in entries.items()}
        return tables


def _rule(name: str, entry: object) -> Rule:
    parts = entry if isinstance(entry, dict) else {"present": entry}
    for key in parts.keys() - _KEYS:
        raise InputError(f"{name} has the unknown key '{key}'. {suggest(key, _KEYS)}")

    def codes(key: str) -> frozenset[str]:
        listed = parts.get(key, [])
        listed = listed if isinstance(listed, list) else [listed]
        if not all(type(code) in (str, int) for code in listed):
            raise InputError(f'{name} needs a list of codes, as in {name} = ["AF", "164889003"].')
        return frozenset(map(str, listed))

    absent = codes("absent") if "absent" in parts else None
    return Rule(codes("present"), absent, codes("unknown"), parts.get("coded") is True)


@functools.cache
def built_in() -> Tables:
    return read_vocabulary(BUILT_IN)


def _bare(code: str) -> str:
    return code.removesuffix(ABSENT_MARK).strip("?")


class Translator:
    """Says what sets of codes mean for `classes`, in one source or one of its sites.

    `kinds` are the source's vocabularies, and `names` its site's name and its own. `own` are the
    user's files, the weightiest first. `in_use` are the codes that the source is known to use.
    """

    def __init__(
        self,
        classes: Sequence[str],
        kinds: Sequence[str],
        names: Sequence[str],
        own: Sequence[Tables],
        in_use: Iterable[str],
    ) -> None:
        self._spell: Callable[[str], str] = str if kinds[0] in _CASE_MATTERS else plain
        self._classes = {self._spell(name) for name in classes}
        headings = [heading.casefold() for heading in (*names, *kinds, EVERYWHERE)]
        self._replacing = [tables.get(heading, {}) for tables in own for heading in headings]
        if kinds[0] == "snomed":  # only there do sites have names that the built-in file knows
            self._replacing.append(built_in().get(names[0].casefold(), {}))
        self._tables = [built_in().get(kind, {}) for kind in kinds]
        self._in_words = kinds[0] == "words"
        used = {self._spell(_bare(code)) for code in in_use}
        rules = [self._rule(name) for name in classes]
        self.rules = [
            rule if rule.coded or used & (rule.present | (rule.absent or set())) else None
            for rule in rules
        ]
        self._meant = {code for rule in rules for code in rule.present}
        self._leave_out = self._rule(LEAVE_OUT).present - self._meant

    def _rule(self, name: str) -> Rule:
        key, own_name = name.casefold(), self._spell(name)
        replaced = [table[key] for table in self._replacing if key in table][:1]
        rules = replaced or [table[key] for table in self._tables if key in table]
        present = {self._spell(code) for rule in rules for code in rule.present}
        if self._in_words and not replaced and name != LEAVE_OUT:
            present -= self._classes  # the name of one class is no synonym of another
        if not rules or (self._in_words and not replaced):
            present.add(own_name)
        first = rules[0] if rules else Rule()
        absent = None if first.absent is None else frozenset(map(self._spell, first.absent))
        doubted = {*map(self._spell, first.unknown), *(f"{code}?" for code in present)}
        return Rule(frozenset(present), absent, frozenset(doubted), first.coded)

    def _spelt(self, code: str) -> str:
        is_doubted = code != code.strip("?") and len(code) > 1
        return "" if code.endswith(ABSENT_MARK) else self._spell(_bare(code)) + "?" * is_doubted

    def states(self, codes: Iterable[str]) -> list[int]:
        """Return the state of each class. A code with a question mark makes its class unknown."""
        spelt = set(map(self._spelt, codes))
        return [rule.state(spelt) if rule else UNKNOWN for rule in self.rules]

    def reason_to_leave_out(self, codes: Sequence[str]) -> str | None:
        if not codes or not set(map(self._spelt, codes)) <= self._leave_out:
            return None
        return {"~": "noise", "(NOISE": "noise", "O": "other"}.get(codes[0], codes[0].lower())

    def understands(self, code: str) -> bool:
        """Tell whether a code means a class of the task, none at all, or that it is left out."""
        spelt = self._spell(_bare(code))
        return spelt in self._meant or spelt in self._leave_out or spelt == NO_FINDING


@functools.cache
def _any_finding() -> Translator:
    classes = [name for task in TASKS.values() if task.multilabel for name in task.classes]
    return Translator(classes, WORDS, (), (), ())


def is_known_code(code: str) -> bool:
    """Tell whether a label means a class of any built-in multilabel task."""
    return _any_finding().understands(code)


@functools.lru_cache(maxsize=4096)
def split_findings(text: str) -> tuple[str, ...]:
    """Return the findings of a cell such as `AFIB; PVC`, `AFIB+PVC` or `{'AFIB': 100, 'PVC': 0}`.

    Spaces and slashes divide only what is then all known, since some names have them.
    """
    findings: list[str] = []
    for part in re.split(r"[,;|+&\n]", text.strip("[]{} ")):
        whole = re.sub(r"""(?<=['"])\s*:\s*[\d.]+$""", "", part.strip()).strip("'\" ")
        pieces = re.split(r" *(?:/| and | )+", whole)
        divides = len(pieces) > 1 and not is_known_code(whole) and all(map(is_known_code, pieces))
        findings += pieces if divides else [whole]
    return tuple(filter(None, findings))
