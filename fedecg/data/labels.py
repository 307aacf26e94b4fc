"""The labels of the rhythm task, and the ways in which people write labels."""

import re
from collections.abc import Set

from fedecg.errors import InputError, suggest

NO_FINDING = "none"
ABSENT_MARK = "\t0"  # after a class's name, it says that the class was looked for and not found

# The first four are the classes. The rest are known to lie outside the task, and are left out.
_SYNONYMS = {
    "NSR": "N, SR, normal, sinus, sinus rhythm, normal sinus, normal sinus rhythm, Sinusrhythmus",
    "AFIB": "A, AF, atrial fibrillation, Vorhofflimmern",
    "PVC": "V, PVCs, VPC, VPB, VEB, VES, premature ventricular contraction, "
    "premature ventricular contractions, ventricular bigeminy, ventricular trigeminy",
    "LBBB": "L, LBBBB, CLBBB, left bundle branch block",
    "paced": "pacemaker, paced rhythm",
    "flutter": "AFL, atrial flutter",
    "RBBB": "RBBBB, CRBBB, right bundle branch block",
    "noise": "~, noisy, unreadable, poor recording",
    "other": "O, other rhythm, uncertain, inconclusive",
}


def plain(text: str) -> str:
    """Return one spelling for labels that differ only in case, spaces or punctuation."""
    return re.sub(r"[\s_().-]", "", text.casefold())


_LABELS = {
    plain(spelling): label
    for label, synonyms in _SYNONYMS.items()
    for spelling in [label, *synonyms.split(",")]
}


def match_label(text: str) -> str:
    """Return the class that `text` names, or the reason why it is outside the task.

    Case, spaces and punctuation make no difference: `A-Fib` is `AFIB`.
    """
    if label := _LABELS.get(plain(text)):
        return label
    typed = text.upper() if len(text) <= len("AFIB") + 1 else text
    raise InputError(
        f"unknown label {text!r}. {suggest(typed, _SYNONYMS)} "
        "The label 'other' leaves a recording out."
    )


def is_rhythm_label(text: str, *, or_nearly: bool = False) -> bool:
    """Tell whether `match_label` takes `text`, or with `or_nearly`, would offer a correction."""
    try:
        return bool(match_label(text))
    except InputError as error:
        return or_nearly and "Did you mean" in str(error)


def rhythm_of(findings: Set[str]) -> str:
    """Return the one label of a window with these findings, as `rhythm.label_window` would."""
    ranked = {"NOISE": "NOISE", "PACED": "paced", "AFIB": "AFIB", "AFLT": "flutter", "RBBB": "RBBB"}
    for finding, label in ranked.items():
        if finding in findings:
            return label
    beats = findings & {"PAC", "PVC", "LBBB"}
    if beats in ({"PVC"}, {"LBBB"}):
        return min(beats)
    return "NSR" if findings & {"NSR", "SBRAD", "STACH"} and not beats else "other"
