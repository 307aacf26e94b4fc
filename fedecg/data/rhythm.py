"""What the annotations of a record say of each consecutive window: one rhythm, or all codes.

    label  rhythm throughout  beats                                  MIT-BIH windows, records
    NSR    (N                 all N                                  3,440, 32
    AFIB   (AFIB              none paced                             708, 7
    PVC    (N, (B or (T       at least one V or r, the rest N or F   1,378, 21
    LBBB   (N                 all L                                  483, 4

Any other window is `paced`, `flutter`, `RBBB` or `other`. The rhythm is sinus until a note says
otherwise, so fibrillation that nobody noted is labelled NSR. With notes and no beats, the rhythm
alone decides, so an NSR window may hold ectopic beats.
"""

from collections.abc import Iterator, Set

import numpy as np

from fedecg.data.annotated import AnnotatedRecord
from fedecg.signal.filters import WINDOW_S

OUTSIDE_TASK = ("paced", "flutter", "RBBB", "other")


def label_window(rhythms: Set[str], beats: Set[str]) -> str:
    """Return the class of a window with these rhythms and kinds of beat, or why it has none."""
    if beats & {"/", "f"} or "(P" in rhythms:
        return "paced"
    if rhythms == {"(NOISE"}:
        return "noise"
    if rhythms == {"(AFIB"} and beats:
        return "AFIB"
    if rhythms == {"(N"} and beats == {"N"}:
        return "NSR"
    if rhythms == {"(N"} and beats == {"L"}:
        return "LBBB"
    ventricular = beats & {"V", "r"}
    if rhythms <= {"(N", "(B", "(T"} and ventricular and beats - ventricular <= {"N", "F"}:
        return "PVC"
    if "(AFL" in rhythms:
        return "flutter"
    return "RBBB" if "R" in beats else "other"


def label_windows(record: AnnotatedRecord) -> list[str]:
    """Return one of `RHYTHM_CLASSES` or `OUTSIDE_TASK`, or `noise`, for each whole window.

    In a record that has rhythm notes and no beat marks at all, beats are taken to be normal.
    """
    unmarked = set() if len(record.beats) else {"N"}
    return [
        label_window(rhythms, set(record.symbols[beats]) | unmarked)
        for rhythms, beats in _windows(record)
    ]


def code_windows(record: AnnotatedRecord) -> list[tuple[str, ...]]:
    """Return the codes of each whole window, as `vocabulary.toml` describes them."""
    coded = []
    for rhythms, beats in _windows(record):
        samples = record.beats[beats]
        if rhythms == {"(N"} and len(samples) > 2 and samples[-1] > samples[0]:
            per_minute = 60 * record.recording.fs_hz / np.diff(samples).mean()
            pace = "slow" if per_minute < 60 else "fast" if per_minute > 100 else "normal"
            rhythms = {f"(N {pace}"}
        is_marked = len(record.beats) or rhythms == {"(NOISE"}
        coded.append(
            (*rhythms, *(record.symbols[beats].tolist() if is_marked else ["no beat marks"]))
        )
    return coded


def _windows(record: AnnotatedRecord) -> Iterator[tuple[set[str], slice]]:
    """Yield the rhythms of each whole window, and which beats lie in it."""
    size = round(WINDOW_S * record.recording.fs_hz)
    for start in range(0, len(record.recording.signal) - size + 1, size):
        before, within = np.searchsorted(record.rhythm_starts, [start, start + size - 1], "right")
        rhythms = set(record.rhythms[max(before - 1, 0) : within].tolist())
        yield rhythms, slice(*np.searchsorted(record.beats, [start, start + size]))
