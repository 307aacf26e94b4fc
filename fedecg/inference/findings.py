"""From probabilities to words, where a window may have any number of findings.

A recording's probability is the mean over its windows. In the task `findings`, one that comes and
goes is averaged over the windows that show it most: 5% of the time, an hour at most, and at least
30 s, or 20 s for PAC and PVC. So an hour of fibrillation is a finding of the day, and a minute only
an episode. A window's AFIB and AFLT are the median of three neighbours', except in `monitor`, which
cannot look ahead. A class that no client had is never found.
"""

from collections.abc import Sequence

import numpy as np

from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks import TASKS
from fedecg.inference.classification import (
    NORMAL,
    TOO_SHORT,
    UNCERTAIN,
    UNREADABLE,
    Window,
    overall_label,
    seconds_by_label,
)
from fedecg.models.ensemble import Description
from fedecg.signal.arrays import Floats

ANY_LEADS = TASKS["findings"].name  # the task whose classes show in any lead
NORMALS = (NORMAL, "NORM")
DEFAULT_THRESHOLD = 0.5
RHYTHMS = (NORMAL, "SBRAD", "STACH", "AFIB", "AFLT", "PACED")
SURELY_ECG, PERHAPS_ECG = 0.85, 0.5  # sums of their probabilities
_PRECEDENCE = ("AFIB", "AFLT", "PACED", "LBBB", "RBBB", "PVC", "1AVB", "PAC", "STACH", "SBRAD")
_SUSTAINED = ("AFIB", "AFLT")  # by custom these count from half a minute
# How many seconds a finding must last to be a recording's, or else this share of a long one.
_LEAST_S = dict.fromkeys((*_SUSTAINED, "PACED", "LBBB", "RBBB"), 30.0) | {"PVC": 20.0, "PAC": 20.0}
_LEAST_SHARE, _ALWAYS_ENOUGH_S = 0.05, 3600.0


def steadied(description: Description, answers: Floats) -> Floats:
    """Return the answers to successive windows, with no lone one of a sustained rhythm."""
    if description.task != ANY_LEADS or len(answers) < 3:
        return answers
    medians = np.median([answers[:-2], answers[1:-1], answers[2:]], axis=0)
    sustained = np.isin(description.classes, _SUSTAINED)
    return np.where(sustained, np.pad(medians, ((1, 1), (0, 0)), "edge"), answers)


def of_recording(description: Description, answers: Floats, lengths_s: Floats) -> Floats:
    """Return each class's mean probability over the time that the model saw.

    For a finding that comes and goes, only the time that shows it most counts: an hour of
    fibrillation is a finding of the day.
    """
    total_s, pooled = lengths_s.sum(), []
    for name, own in zip(description.classes, answers.T, strict=True):
        least_s = _LEAST_S.get(name, total_s) if description.task == ANY_LEADS else total_s
        order = np.argsort(-own, kind="stable")
        span_s = max(least_s, min(_LEAST_SHARE * total_s, _ALWAYS_ENOUGH_S))
        ends_s = np.minimum(lengths_s[order].cumsum(), span_s)
        pooled.append(np.average(own[order], weights=np.diff(ends_s, prepend=0)))
    return np.array(pooled)


def minds_no_names(description: Description) -> bool:
    """Tell a model that learnt from any leads, and cannot know one from another."""
    every_lead = description.task == ANY_LEADS and description.the_task.leads == STANDARD_LEADS
    return every_lead and set(description.votes) == {"lead-net"}


def shows_bundle(leads: Sequence[str]) -> bool:
    """Tell whether these leads can show which bundle is blocked."""
    return len(leads) > 1 and bool({"V1", "V2"} & set(leads))


def lead_caution(leads: Sequence[str]) -> str:
    """Return what a model of `findings` cannot tell from these leads."""
    unseen = (
        "it does not look for infarction, ischaemia, long QT, pre-excitation, other tachycardias, "
        "or AV block beyond the first degree."
    )
    if len(leads) == 1:
        return (
            "One lead: it only hints at which bundle is blocked, and may hide P waves, flutter and "
            f"pacing. Confirm those on twelve leads. The model has its limits too: {unseen}"
        )
    if not shows_bundle(leads):
        return (
            "No V1 or V2: which bundle is blocked needs confirming on twelve leads. "
            f"The model has its limits too: {unseen}"
        )
    return f"Limits of the model: {unseen}"


def thresholds_of(description: Description) -> dict[str, float]:
    """Return the threshold of each class that the model was taught. It never calls another."""
    values = description.thresholds or [DEFAULT_THRESHOLD] * len(description.classes)
    pairs = zip(description.classes, values, strict=True)
    return {name: value for name, value in pairs if name not in (description.untaught or ())}


def call_findings(description: Description, probabilities: Floats, least: float) -> tuple[str, ...]:
    """Return the classes above their thresholds, first the one that makes the label.

    That is the likeliest or, in the task `findings`, the one that matters most. Normal comes last.
    """
    given = dict(zip(description.classes, probabilities.tolist(), strict=True))
    order = _PRECEDENCE if description.task == ANY_LEADS else ()

    def precedence(name: str) -> tuple[bool, int, float]:
        return name in NORMALS, order.index(name) if name in order else len(order), -given[name]

    limits = thresholds_of(description).items()
    found = [name for name, limit in limits if given[name] > limit and given[name] >= least]
    return tuple(sorted(found, key=precedence))


def label_findings(found: Sequence[str], windows: Sequence[Window]) -> str:
    """Return a recording's label. As ever, normal must hold for over half of what the model saw."""
    seen = seconds_by_label(w for w in windows if w.label != UNREADABLE and w.reason != TOO_SHORT)
    if not seen.keys() - {UNCERTAIN}:
        return overall_label(windows)
    if not found or (found[0] in NORMALS and seen.get(found[0], 0) <= sum(seen.values()) / 2):
        return UNCERTAIN
    return found[0]
