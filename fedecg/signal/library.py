"""`scipy.signal`, imported without `scipy.stats`.

That is a third of a second and 20 MB in every process, for one function that we never reach. It
gets a stand-in, which imports the real one when it is called.
"""

import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

_STATS = "scipy.stats"


def _score_at_percentile(*arguments: Any, **options: Any) -> Any:
    return import_module(_STATS).scoreatpercentile(*arguments, **options)


def _import_lightly() -> None:
    stand_in = ModuleType(_STATS)
    vars(stand_in)["scoreatpercentile"] = _score_at_percentile
    try:
        if sys.modules.setdefault(_STATS, stand_in) is stand_in:
            with suppress(ImportError, AttributeError):  # a SciPy that wants more gets it below
                import_module("scipy.signal")
    finally:
        if sys.modules[_STATS] is stand_in:
            del sys.modules[_STATS]


_import_lightly()
scipy_signal = import_module("scipy.signal")
