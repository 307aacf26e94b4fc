"""Copies of the rare classes among windows that have several leads or several labels.

A site makes 512 at most. Like waves change alike in every lead. What they add has not been
measured.
"""

import numpy as np
from numpy.random import Generator

from fedecg.data.windows import PRESENT, Signals
from fedecg.signal import pursuit
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.filters import MODEL_FS_HZ

_RARE_SHARE = 0.005
_COPIES_A_WINDOW = 4
_MOST_COPIES = 512  # 31 MB at twelve leads, however many windows a client has
_STRENGTH = 0.15  # heights are part of some diagnoses


def rows_to_copy(labels: Ints, rng: Generator, size: int = 0) -> Ints:
    """Return rows whose copies fill each class, the rarest first, towards `size` windows.

    With no `size`, that is one window in 200.
    """
    has_class = labels == PRESENT if labels.ndim == 2 else labels[:, None] == np.unique(labels)
    size, rows = size or int(_RARE_SHARE * len(labels)), np.zeros(0, int)
    for column in has_class.T[has_class.sum(axis=0).argsort(kind="stable")]:
        own = rng.permutation(np.flatnonzero(column))
        wanted = np.clip(size - len(own) - column[rows].sum(), 0, _COPIES_A_WINDOW * len(own))
        rows = np.append(rows, np.resize(own, wanted))
    return rows[:_MOST_COPIES]


def pursuit_copies(signals: Signals, rows: Ints, rng: Generator) -> Floats:
    """Return an altered copy for each row. Like waves change alike in all leads of a copy."""
    copies = np.zeros((len(rows), *signals.shape[1:]), np.float32)
    for row in np.unique(rows):
        window = signals[row : row + 1]
        atoms = pursuit.decompose(window.reshape(-1, window.shape[-1]), MODEL_FS_HZ)
        for place in np.flatnonzero(rows == row):
            altered = pursuit.perturb(atoms, rng, strength=_STRENGTH, alike=True)
            copies[place] = altered.reshape(window.shape[1:])
    return copies
