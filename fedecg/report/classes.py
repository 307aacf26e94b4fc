"""What a page shows of each class: in which order, in which colour, and its curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedecg.report import figures, page
from fedecg.report.lanes import round_ticks
from fedecg.run.scores.ranking import Ranking
from fedecg.run.scores.types import Scores

_FEW_CLASSES = 6
_OPEN_ROWS = 12  # of a long table of classes; the others are folded away


@dataclass(frozen=True)
class ClassView:
    """`listed` numbers the classes to show, in order, and `colours` those that have a colour.

    `aucs` has each class's AUC and the ends of its interval, and `figures` images by title.
    """

    listed: list[int]
    colours: dict[int, str]
    aucs: list[list[float | None]]
    figures: dict[str, str]

    @property
    def parts(self) -> list[list[int]]:
        """The classes of an open table and, where there are many, of a folded one."""
        if len(self.listed) <= len(page.CLASS_COLOURS):
            return [self.listed]
        return [self.listed[:_OPEN_ROWS], self.listed[_OPEN_ROWS:]]

    def ticks(self, part: list[int]) -> list[float]:
        """Return an axis for the AUCs of some classes."""
        return round_ticks(value for index in part for value in self.aucs[index])

    def with_all(self, classes: int) -> "ClassView":
        """Return the view with the classes that the test set lacks, too."""
        return replace(self, listed=list(dict.fromkeys([*self.listed, *range(classes)])))


def view_classes(test: Scores, rankings: Sequence[Ranking]) -> ClassView:
    """Return the view. More classes than colours go by how common they are, and few get one."""
    classes = list(test["per_class"].values())
    listed = [index for index, own in enumerate(classes) if own["sensitivity"] is not None]
    if len(classes) <= _FEW_CLASSES:
        listed = list(range(len(classes)))
    elif "confusion" in test:  # a class that is only ever a wrong answer belongs in the matrix
        listed = sorted({*listed, *np.flatnonzero(np.any(test["confusion"], axis=0)).tolist()})
    colours = {index: page.class_colour(index) for index in listed}
    if len(classes) > len(page.CLASS_COLOURS):
        listed.sort(key=lambda index: -classes[index].get("windows", 0))
        colours = dict(zip(listed[:_FEW_CLASSES], page.CLASS_COLOURS, strict=False))

    drawn = {}
    if any(ranking.two_sided for ranking in rankings):
        drawn["ROC"], drawn["Precision and sensitivity"] = figures.draw_rankings(rankings, colours)
    if drawn and "calibration" in test:
        drawn["Calibration"] = figures.draw_calibration(test["calibration"]["bins"])
    bounds = test["intervals"]["auc"]
    aucs = [[own["auc"], *(bounds[name] or [])] for name, own in test["per_class"].items()]
    return ClassView(listed, colours, aucs, drawn)
