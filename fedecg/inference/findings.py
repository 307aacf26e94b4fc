"""From probabilities to words, where a window may have any number of findings."""

from collections.abc import Sequence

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
_PRECEDENCE = ("AFIB", "AFLT", "PACED", "LBBB", "RBBB", "PVC", "1AVB", "PAC", "STACH", "SBRAD")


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
