"""Weak beat labels, made by rule from recordings that have several leads and only findings."""

import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from fedecg.data.beat_views import describe_anew, of_unit_height, with_noise
from fedecg.data.beats import no_beat_labels
from fedecg.data.catalogue import Say, with_news
from fedecg.data.examples import NothingToTrainOn
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.tasks import BeatTask, Task
from fedecg.data.windows import ABSENT, PRESENT, Dataset, Windows
from fedecg.signal.arrays import Floats, Ints, Strings
from fedecg.signal.ectopy import DOUBTFUL, name_beats, survey_beats
from fedecg.signal.filters import MODEL_FS_HZ, Filters

# With these, beats are of no class, or ectopic ones may have gone uncoded.
_UNCLEAR = ("PACED", "AFLT", "SVARR", "PSVT", "SVTAC", "PRC(S)", "WPW")
_PATTERNS = ("BIGU", "TRIGU")  # ectopy of either origin
_LOOKS_ECTOPIC = ("AFIB", "SARRH", "LBBB", "RBBB")
FINDINGS = Task(
    "ectopy", ("PVC", "PAC", *_UNCLEAR, *_PATTERNS, *_LOOKS_ECTOPIC), STANDARD_LEADS, True
)

_MOST_PLAIN = 1200  # windows without ectopy: this many that look ectopic, and as many others
_DRAWS = {"N": 1, "V": 2, "S": 4}  # the rarer the ectopy, the more leads it is seen through
_HISTORY_S = 30
_SEAM_S = 0.08  # before the middle of a QRS, where the trace is at rest
_TRAITS = ("site", "device")


def _has(windows: Windows, *names: str, state: int = PRESENT) -> NDArray[np.bool_]:
    columns = [FINDINGS.classes.index(name) for name in names]
    return (windows.labels[:, columns] == state).any(axis=1)


def _ectopy(coded: Dataset) -> Strings:
    """Return the one kind of ectopy in each window, N for none, or `DOUBTFUL`."""
    windows = coded.windows
    no_v, no_s = (_has(windows, name, state=ABSENT) for name in ("PVC", "PAC"))
    kinds = {
        "V": _has(windows, "PVC") & no_s,
        "S": _has(windows, "PAC") & no_v,
        "N": no_v & no_s & ~_has(windows, *_PATTERNS),
    }
    clear = ~_has(windows, *_UNCLEAR)
    return np.select([clear & rows for rows in kinds.values()], list(kinds), DOUBTFUL)


def _chosen(coded: Dataset, ectopy: Strings) -> Ints:
    """Return all windows with ectopy and some without, outside any standard test or validation."""
    windows, reserved = coded.windows, {coded.test_fold, coded.validation_fold} - {None}
    trains = np.array([coded.folds.get(patient) not in reserved for patient in windows.patients])
    hard, rng = _has(windows, *_LOOKS_ECTOPIC), np.random.default_rng(0)
    plain = (np.flatnonzero(trains & (ectopy == "N") & rows) for rows in (hard, ~hard))
    ectopic = np.flatnonzero(trains & np.isin(ectopy, ("S", "V")))
    return np.sort(np.concatenate([ectopic, *(rng.permutation(p)[:_MOST_PLAIN] for p in plain)]))


def _with_history(lead: Floats, beats: Ints, names: Strings, rng: Generator) -> tuple[Floats, Ints]:
    """Return the lead and its beats after a past that is spliced from its own cycles.

    A model judges a beat by the minute before it, which a resting ECG lacks. The past keeps any
    share of the ectopic beats, so that they are frequent in some draws and isolated in others.
    """
    anchors = np.flatnonzero(names == "N")
    seams = beats[anchors] - round(_SEAM_S * MODEL_FS_HZ)
    chances = np.where(np.diff(anchors) > 1, rng.uniform(0.02, 1) ** 2, 1)
    slopes, pieces, places = np.diff(lead, append=lead[-1]), [], []
    length, cycle = 0, len(chances)
    while length < _HISTORY_S * MODEL_FS_HZ:
        if cycle == len(chances) or rng.random() > 0.9 * chances[cycle]:
            cycle = rng.choice(len(chances), p=chances / chances.sum())
        pieces.append(slopes[seams[cycle] : seams[cycle + 1]])
        places.append(beats[anchors[cycle] : anchors[cycle + 1]] - seams[cycle] + length)
        length, cycle = length + len(pieces[-1]), cycle + 1
    pieces.append(slopes[seams[0] :])
    places.append(beats[anchors[0] :] - seams[0] + length)
    # Joining slopes leaves no step at a seam.
    return np.cumsum(np.concatenate(pieces)), np.concatenate(places)


def _views(
    leads: Floats, beats: Ints, names: Strings, task: BeatTask, filters: Filters, rng: Generator
) -> Iterator[Floats]:
    """Yield the rows of the named beats, from one lead after another. The first beat is an N."""
    named = names != DOUBTFUL
    for lead in leads[rng.choice(len(leads), task.views, replace=len(leads) < task.views)]:
        signal, real = _with_history(of_unit_height(lead, MODEL_FS_HZ, beats), beats, names, rng)
        yield describe_anew(
            *(task, with_noise(signal, MODEL_FS_HZ, rng), MODEL_FS_HZ, filters),
            real=real,
            wanted=real[-len(beats) :][named],
            is_normal=names[named] == "N",
        )


def _beats_of(
    window: Windows, ectopy: str, task: BeatTask, filters: Filters, left_out: Counter[str]
) -> Iterator[Windows]:
    leads = window.signals[:][0]
    leads = leads[leads.any(axis=1)].astype(float)
    if len(leads) < 2 or (survey := survey_beats(leads, MODEL_FS_HZ)) is None:
        left_out["windows with too few leads or beats"] += 1
        return
    names = name_beats(survey, ectopy, fibrillating=bool(_has(window, "AFIB")[0]))
    if np.sum(names == "N") < max(3, 0.3 * len(names)) or ectopy not in names:
        left_out["windows whose beats belie their findings"] += 1
        return
    first = int(np.argmax(names == "N"))
    beats, names = survey.beats[first:], names[first:]
    names[-1] = DOUBTFUL  # the interval after it is unknown
    named = names != DOUBTFUL
    left_out["doubtful beats"] += len(survey.beats) - int(named.sum())
    each = window[np.zeros(named.sum(), int)]
    labels = np.array([task.classes.index(name) for name in names[named]])
    rng = np.random.default_rng(zlib.crc32(f"{window.recordings[0]} {window.starts_s[0]}".encode()))
    for draw in range(_DRAWS[ectopy]):
        rows = np.hstack(list(_views(leads, beats, names, task, filters, rng)))
        starts_s = each.starts_s + beats[named] / MODEL_FS_HZ
        labelled = replace(each, signals=rows, labels=labels, starts_s=starts_s)
        yield labelled[labels != 0] if draw else labelled


def prepare_weak_beats(coded: Dataset, filters: Filters, task: BeatTask, say: Say) -> Dataset:
    """Return beats of single leads with weak labels, given windows with the classes `FINDINGS`."""
    ectopy, left_out = _ectopy(coded), Counter[str]()
    if (ectopy == DOUBTFUL).all():
        raise no_beat_labels(coded.name, task)
    traits = {name: values for name, values in coded.windows.traits.items() if name in _TRAITS}
    windows, rows = replace(coded.windows, traits=traits), _chosen(coded, ectopy)
    left_out["windows that are reserved, unclear or not needed"] = len(windows) - len(rows)
    parts = [
        part
        for row in with_news(rows, f"Labelling the beats of {coded.name}", len(rows), say)
        for part in _beats_of(windows[np.array([row])], ectopy[row], task, filters, left_out)
    ]
    if not parts:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in (+left_out).items())
        raise NothingToTrainOn(
            f"{coded.name}: nothing to train on (left out, {reasons}). Weak labels for beats need "
            "10 s of two standard leads or more."
        )
    return Dataset(
        coded.name,
        task.classes,
        Windows.concatenate(parts),
        left_out=dict(+left_out),
        unmatched=parts[0][np.arange(0)] if task.counts_detection else None,
        unreadable=coded.unreadable,
    )
