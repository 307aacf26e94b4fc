"""Eleven findings that hospitals, Holters and watches all code, on whichever leads they have.

In training, up to 30% of the windows in plain sinus rhythm have their beats laid out anew in a
rarer rhythm, and 3% of all are replaced by signals that are no ECG. `disguise = false` turns both
off, as does a class of the user's own or `median-net`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks.kinds import LEAD_MEMBERS, WITH_LEADS, TunedTask
from fedecg.data.windows import ABSENT, PRESENT
from fedecg.signal import repacing
from fedecg.signal.arrays import Floats, Ints
from fedecg.signal.impostors import impostor
from fedecg.signal.lead_augment import as_any_device

_SINUS = {"NSR": (62, 98), "SBRAD": (36, 57), "STACH": (103, 170)}  # beats a minute
_RHYTHMS = (*_SINUS, "AFIB", "AFLT", "PAC", "1AVB")  # what repacing decides
_UNFIT = ("AFIB", "AFLT", "PAC", "PVC", "PACED", "1AVB")  # such beats do not come apart cleanly
_REPACED, _IMPOSTORS = 0.3, 0.03


def _draw_rhythm(rng: Generator, narrow: bool) -> tuple[repacing.Rhythm, list[str]]:
    """Return a rhythm and its findings. Plain sinus is among them, or the seams would tell."""
    kind = rng.choice(4, p=(0.2, 0.12, 0.06, 0.62))
    if kind < 3:
        draw = (repacing.flutter, repacing.fibrillation, repacing.tachycardia)[kind]
        return draw(rng), [["AFLT"], ["AFIB"], []][kind]
    found = [list(_SINUS)[rng.choice(3, p=(0.5, 0.25, 0.25))]]
    rate_bpm = rng.uniform(*_SINUS[found[0]])
    rhythm = repacing.sinus(rng, rate_bpm, min(rng.exponential(2 / rate_bpm), 9 / rate_bpm))
    if rate_bpm > 100 and narrow and rng.random() < 0.25:
        rhythm = rhythm._replace(briskness=rng.uniform(1, rate_bpm / 75))
    if rate_bpm < 130 and rng.random() < 0.4:
        rhythm, found = repacing.with_atrial_beats(rng, rhythm), [*found, "PAC"]
    if rate_bpm < 100 and rng.random() < 0.1:
        rhythm, found = rhythm._replace(av_delay_s=rng.uniform(0.08, 0.2)), [*found, "1AVB"]
    return rhythm, found


def _plant(windows: Floats, labels: Ints, classes: Sequence[str], rng: Generator) -> None:
    """Give some windows in sinus rhythm another one, and put what is no ECG in place of a few."""
    chances = rng.random(len(windows))
    if set(classes) - set(TASK.classes):  # nothing is known of how a user's own class would fare
        return
    for row in np.flatnonzero(chances < _IMPOSTORS):
        leads = np.flatnonzero(windows[row].any(axis=1))
        windows[row, leads] = rng.normal(size=(len(leads), 2)) @ [impostor(rng), impostor(rng) / 9]
        labels[row] = ABSENT
    has = labels == PRESENT
    fit = has[:, np.isin(classes, list(_SINUS))].any(1) & ~has[:, np.isin(classes, _UNFIT)].any(1)
    for row in np.flatnonzero(fit & (chances > 1 - _REPACED)):
        narrow = not has[row, np.isin(classes, ("LBBB", "RBBB"))].any()
        leads, (rhythm, found) = windows[row].any(axis=1), _draw_rhythm(rng, narrow)
        if (made := repacing.repace(windows[row, leads], rhythm, rng)) is not None:
            windows[row, leads] = made
            labels[row, np.isin(classes, _RHYTHMS)] = ABSENT
            labels[row, np.isin(classes, found)] = PRESENT


TASK = TunedTask(
    name="findings",
    classes=(
        "NSR",
        "SBRAD",
        "STACH",
        "AFIB",
        "AFLT",
        "PAC",
        "PVC",
        "LBBB",
        "RBBB",
        "1AVB",
        "PACED",
    ),
    leads=STANDARD_LEADS,
    multilabel=True,
    settings=WITH_LEADS | {"models": ("lead-net", *LEAD_MEMBERS[1:])},
    augment=as_any_device,
    plant=_plant,
)
