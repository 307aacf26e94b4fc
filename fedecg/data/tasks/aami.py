"""The beat classes of ANSI/AAMI EC57, on de Chazal et al. 2004's division of MIT-BIH.

N includes bundle branch block. The four paced records are left out. Fold 0 is DS2 and folds 1 to 3
divide DS1, so `validation_fold` never touches DS2. Clients also draw synthetic beats, timed as
DS1's, and see their own through other leads and noise. The class prior is DS1's shares, with that
of S tripled. Sources with findings, such as PTB-XL, give weak labels that only train.
"""

import numpy as np
from numpy.random import Generator

from fedecg.data.tasks.kinds import BeatTask
from fedecg.signal.arrays import Floats
from fedecg.signal.context import FEATURES, context_features

_SYMBOLS = {"N": "NLRBejn", "S": "AaJS", "V": "VrE", "F": "F"}
# Fold 0 is DS2. The others divide DS1, so that `validation_fold` chooses settings on it alone.
_FOLDS = (
    "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234",
    "101 106 109 115 203 209 230",
    "108 112 118 119 201 205 223",
    "114 116 122 124 207 208 215 220",
)


def _any_view(rows: Floats, rng: Generator) -> Floats:
    views = rows.reshape(len(rows), -1, FEATURES)
    chosen = views[np.arange(len(rows)), rng.integers(views.shape[1], size=len(rows))]
    return chosen + 0.3 * rng.standard_normal(chosen.shape, np.float32)


TASK = BeatTask(
    name="aami",
    labels={symbol: name for name, symbols in _SYMBOLS.items() for symbol in symbols},
    describe=context_features,
    width=FEATURES,
    inputs="How the beat differs from those before it, in shape and in timing.",
    counts_detection=True,
    views=3,
    weak_labels=True,
    augment=_any_view,
    mitdb_folds={record: fold for fold, row in enumerate(_FOLDS) for record in row.split()},
    # DS1's shares, with that of S tripled: its inner folds show that models call too few real S.
    prior=(0.86, 0.06, 0.07, 0.01),
    version=2,
    label_smoothing=0.0,
    synthetic_share=0.25,
    settings={
        "models": ("context-net",),
        "balance": "duplicate",
        "rounds": 40,
        "local_steps": 35,
        "learning_rate": 0.008,
        "batch_size": 128,
    },
)
