"""What sites sum under masks to score a model on the data that they hold out.

Counts add up to a site's class counts, which never change. Two sums of them, one without some site,
would give its counts away. So all counts go in one sum, in the last round. In other rounds the sum
is of each site's own accuracy and macro score, weighted by its windows.

A site with no AUC counts as 0.5 there. A class that only one site codes has that site's counts in
the sum. `counts.npz` keeps the last round's sum.

In a multilabel task, a third of the patients that a site holds out choose the model's thresholds,
in the same sum. Scores come from the rest, and have no accuracy, which histograms cannot give at
thresholds chosen afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedecg.errors import InputError
from fedecg.run.scores.histograms import SummedCounts, count_outputs, counts_length
from fedecg.run.scores.metrics import headline
from fedecg.run.scores.outcomes import count_confusions
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.types import Overall, Scores
from fedecg.signal.arrays import Floats, Ints

_CHANCE_AUC = 0.5


def round_values(test: Predictions) -> Floats:
    """Return two scores of the ensemble, and of each member. A site with no AUC gives chance."""
    rows = []
    for outputs in (test.probabilities, *test.members.values()):
        found = headline(test.truth, outputs)
        macro = found.get("macro_auc") if test.multilabel else found["macro_f1"]
        rows += [found["accuracy"] or 0.0, _CHANCE_AUC if macro is None else macro]
    return np.array(rows)


def read_round(mean: Floats, multilabel: bool) -> list[Overall]:
    """Return the scores of the ensemble, then each member, from the mean of `round_values`."""
    return [
        Overall(accuracy=accuracy, macro_f1=None, macro_auc=macro)
        if multilabel
        else Overall(accuracy=accuracy, macro_f1=macro)
        for accuracy, macro in mean.clip(0, 1).reshape(-1, 2).tolist()
    ]


def last_values(
    test: Predictions, validation: Predictions | None, initial: Predictions | None
) -> Ints:
    """Return a site's part of the last sum. A multilabel task needs `validation`, and no other."""
    parts = [count_outputs(test)]
    if validation:
        parts.append(count_outputs(replace(validation, members={})))
    else:
        for outputs in (test.probabilities, *test.members.values()):
            parts.append(
                count_confusions(test.truth, outputs, 0 * test.truth, 1)[0, :-1, :-1].ravel()
            )
    if initial:
        parts.append(count_outputs(replace(initial, members={})))
    return np.concatenate(parts)


def _lengths(classes: int, members: int, multilabel: bool) -> tuple[int, int, int]:
    alone = counts_length(classes, 0, multilabel)
    second = alone if multilabel else (1 + members) * classes**2
    return counts_length(classes, members, multilabel), second, alone


def last_length(classes: int, members: int, multilabel: bool, *, initial: bool) -> int:
    """Return the length of what `last_values` returns."""
    return sum(_lengths(classes, members, multilabel)[: 3 if initial else 2])


@dataclass(frozen=True)
class LastSum:
    """`test` is counted at the `thresholds`, which come from other patients than it does."""

    test: SummedCounts
    thresholds: Floats | None
    confusions: Ints | None  # the ensemble's, then each member's
    initial: Scores | None

    @classmethod
    def read(
        cls, total: Ints, classes: Sequence[str], members: Sequence[str], multilabel: bool
    ) -> "LastSum":
        """Return the parts of the sum, or raise `InputError` if no windows could have given it."""
        ends = np.cumsum(_lengths(len(classes), len(members), multilabel)[:2])
        first, second, third = np.split(total, ends)
        test = SummedCounts(first, classes, members, multilabel)
        initial = SummedCounts(third, classes, (), multilabel).score() if len(third) else None
        if multilabel:
            thresholds = SummedCounts(second, classes, (), multilabel).choose_thresholds()
            return cls(test.counted_at(thresholds), thresholds, None, initial)
        confusions = second.reshape(-1, len(classes), len(classes))
        if confusions.min() < 0 or not confusions.any(axis=(1, 2)).all():
            raise InputError("Some site sent counts that cannot be true.")
        return cls(test, None, confusions, initial)
