"""What is known of a recording besides its labels, in one spelling whatever the source's."""

import math
import re
import sys
from collections.abc import Mapping
from numbers import Real

import numpy as np

from fedecg.data.windows import Traits, TraitValues

_SEXES = dict.fromkeys(("f", "female", "woman", "w", "weiblich"), "female")
_SEXES |= dict.fromkeys(("m", "male", "man", "männlich"), "male")
_BLANKS = ("", "nan", "none", "null", "n/a", "unknown", "?", "-", "<na>")
_OLDEST = 130
_OVER_89 = 300  # how de-identified databases write any age from 90 up


def tidy_traits(traits: Mapping[str, object]) -> TraitValues:
    """Return the known traits as text or numbers. Sites and devices are always text."""
    tidy: dict[str, str | float] = {}
    for name, given in traits.items():
        value = given.item() if getattr(given, "shape", None) == () else given  # type: ignore[attr-defined]
        text = " ".join(str(value).split())
        if text.casefold() in _BLANKS:
            continue
        if name == "sex":
            tidy |= {name: _SEXES[text.casefold()]} if text.casefold() in _SEXES else {}
        elif name == "age":
            tidy |= {} if math.isnan(age := _age(text)) else {name: age}
        elif name in ("site", "device"):
            tidy[name] = sys.intern(re.sub(r"^(\d+)\.0$", r"\1", text))
        else:
            tidy[str(name)] = float(value) if isinstance(value, Real) else text
    return tidy


def _age(text: str) -> float:
    years = re.fullmatch(r"(?:> ?)?(\d+(?:[.,]\d*)?) ?(?:\+|y|yrs?|years?)?", text.casefold())
    age = float(years[1].replace(",", ".")) if years else math.nan
    return 90.0 if age == _OVER_89 else age if age <= _OLDEST else math.nan


class TraitColumns:
    """Gathers the traits of one recording after another."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str | float | None]] = {}
        self._rows = 0

    def append(self, traits: TraitValues) -> None:
        for name in traits:
            if name not in self._columns:
                self._columns[name] = [None] * self._rows
        for name, column in self._columns.items():
            column.append(traits.get(name))
        self._rows += 1

    def arrays(self) -> Traits:
        """Return a column for each trait: of text if any value is, and otherwise of numbers."""
        return {
            name: np.array(["" if value is None else str(value) for value in column])
            if any(isinstance(value, str) for value in column)
            else np.array(column, float)
            for name, column in self._columns.items()
        }
