"""A model's calls against the labels, counted class by class.

Labels are a class number for each window, or a matrix with a column a class: 1 present, 0 absent,
-1 unknown. An unknown label is in no count. A false beat (class -1) and a missed one (outputs of
zero) are errors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fedecg.run.scores.bootstrap import ratio
from fedecg.signal.arrays import Floats, Ints

Flags = NDArray[np.bool_]
DEFAULT_THRESHOLD = 0.5


def as_matrix(truth: Ints, classes: int) -> Ints:
    """Return labels of either kind with a column a class."""
    return truth if truth.ndim == 2 else (truth[:, None] == np.arange(classes)).astype(np.int8)


def likeliest(probabilities: Floats) -> Ints:
    """Return each window's one class, and -1 for a missed beat."""
    return np.where(probabilities.any(axis=1), probabilities.argmax(axis=1), -1)


@dataclass(frozen=True)
class Outcomes:
    """Counts of windows. The last axis of the first four is the class; other axes are free."""

    hits: Floats
    present: Floats
    calls: Floats
    known: Floats
    right: Floats  # windows with every known label right
    total: Floats  # windows with any known label
    multilabel: bool

    @classmethod
    def of(cls, truth: Ints, probabilities: Floats, thresholds: Floats | None) -> "Outcomes":
        """Return a row for each window."""
        classes = probabilities.shape[1]
        labels = as_matrix(truth, classes)
        present, known = labels > 0, labels >= 0
        if truth.ndim == 2:
            above = probabilities > (DEFAULT_THRESHOLD if thresholds is None else thresholds)
            calls = above & known
            right = (calls == present).all(axis=1) & known.any(axis=1)
        else:
            calls = as_matrix(likeliest(probabilities), classes) > 0
            right = (calls & present).any(axis=1)
        counts = (calls & present, present, calls, known, right, known.any(axis=1))
        return cls.unpack(np.column_stack(counts).astype(np.float32), truth.ndim == 2)

    @classmethod
    def of_confusion(cls, confusion: Ints) -> "Outcomes":
        """Return the counts in a matrix that has true classes as rows."""
        hits, total = confusion.diagonal(), confusion.sum()
        counts = hits, confusion.sum(axis=1), confusion.sum(axis=0), np.full(len(hits), total)
        return cls.unpack(np.hstack([*counts, hits.sum(), total]).astype(float), False)

    @classmethod
    def unpack(cls, packed: Floats, multilabel: bool) -> "Outcomes":
        hits, present, calls, known = np.split(packed[..., :-2], 4, axis=-1)
        return cls(hits, present, calls, known, packed[..., -2], packed[..., -1], multilabel)

    def pack(self) -> Floats:
        """Return all counts along the last axis, so that they can be summed or weighted as one."""
        whole = self.right[..., None], self.total[..., None]
        return np.concatenate([self.hits, self.present, self.calls, self.known, *whole], axis=-1)

    def sum(self) -> "Outcomes":
        return self.unpack(self.pack().sum(axis=0, dtype=float), self.multilabel)

    def by_group(self, group: Ints, groups: int) -> "Outcomes":
        """Return a row for each group, given the group of each row."""
        rows = np.arange(len(group))
        owners = sparse.csr_array((np.ones(len(rows)), (group, rows)), (groups, len(rows)))
        return self.unpack(owners @ self.pack(), self.multilabel)

    @property
    def scored(self) -> Flags:
        """The classes that a macro score covers. Among findings, both sides must have been seen."""
        seen = self.present > 0
        return seen & (self.known > self.present) if self.multilabel else seen

    @property
    def accuracy(self) -> Floats:
        return ratio(self.right, self.total)

    @property
    def sensitivity(self) -> Floats:
        return ratio(self.hits, self.present)

    @property
    def specificity(self) -> Floats:
        return 1 - ratio(self.calls - self.hits, self.known - self.present)

    @property
    def precision(self) -> Floats:
        return ratio(self.hits, self.calls)

    @property
    def f1(self) -> Floats:
        return ratio(2 * self.hits, np.where(self.present > 0, self.present + self.calls, 0))


def macro(by_class: Floats, scored: Flags) -> Floats:
    """Return the mean over the classes that are `scored`, and NaN if there is none."""
    return by_class[..., scored].sum(axis=-1) / (scored.sum() or np.nan)


def count_confusions(truth: Ints, probabilities: Floats, group: Ints, groups: int) -> Ints:
    """Return a matrix a group, with a last row for false beats and column for missed ones."""
    side = probabilities.shape[1] + 1
    confusions = np.zeros((groups, side, side), int)
    np.add.at(confusions, (group, truth, likeliest(probabilities)), 1)
    return confusions
