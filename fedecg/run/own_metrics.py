"""A user's own metrics: functions of the labels and the ensemble's probabilities."""

import math
from collections.abc import Iterable, Mapping

from fedecg.errors import InputError
from fedecg.pieces import METRIC, blame, offering
from fedecg.pieces.loading import short_name
from fedecg.run.scores.predictions import Predictions


class OwnMetrics:
    """Each gives a number, or several by name. It may also ask for `classes` and `patients`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._functions = {name: METRIC.load(name) for name in names}
        for name, function in self._functions.items():
            if not callable(function):
                raise InputError(
                    f"The metric {name} is not a function of labels and probabilities."
                )

    def __bool__(self) -> bool:
        return bool(self._functions)

    def measure(self, found: Predictions) -> dict[str, float]:
        """Return the values by name. One that is not finite is left out."""
        values: dict[str, float] = {}
        for name, function in self._functions.items():
            with blame("metric", name):
                measure = offering(function, classes=found.classes, patients=found.patients)
                own = measure(found.truth.copy(), found.probabilities.copy())
                named = own if isinstance(own, Mapping) else {short_name(name): own}
                try:
                    values |= {str(key): float(value) for key, value in named.items()}
                except (TypeError, ValueError):
                    raise InputError("must return a number, or a dict of numbers.") from None
        return {name: value for name, value in values.items() if math.isfinite(value)}
