"""A task's windows from a catalogue: its leads picked out, and its classes read from the codes.

A lead with a gap of over 50 ms, or flat for 2 s, counts as missing, and a window with none of the
task's leads is left out. A lead with no standard name counts as II. Where the task names leads, a
window that is not in millivolts is scaled to a QRS of 1 mV.

A task with one class a window takes the windows that have exactly one. For the classes of `rhythm`,
pacing, flutter, RBBB and atrial beats rule a window out, and sinus rhythm at any rate is NSR.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np

from fedecg.data.catalogue import Catalogue
from fedecg.data.coded import NO_FOLD, CodedSource
from fedecg.data.examples import nothing_to_train_on
from fedecg.data.labels import ABSENT_MARK, rhythm_of
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.store import NO_STRIP, StoredSignals, StripFile
from fedecg.data.tasks import TASKS, Task
from fedecg.data.vocabulary import Tables, Translator
from fedecg.data.windows import ABSENT, PRESENT, RHYTHM_CLASSES, UNKNOWN, Dataset, Signals, Windows
from fedecg.errors import listed
from fedecg.signal.arrays import Ints, Strings
from fedecg.signal.filters import WINDOW_SAMPLES

_RHYTHM_CLASSES = {*RHYTHM_CLASSES, "NOISE"}
_BATCH = 256


def label_catalogue(
    source: CodedSource, catalogue: Catalogue, file: StripFile, task: Task, own: Sequence[Tables]
) -> Dataset:
    """Return the windows that have one of the task's leads, and a label that it can use."""
    labels, reasons, notes = _labels(source, catalogue, task, own)
    strips = _strips(catalogue, task)
    has_lead = (strips != NO_STRIP).any(axis=1)
    kept = has_lead & (reasons == "")
    left_out = Counter(catalogue.summary.left_out) + Counter(reasons[reasons != ""].tolist())
    left_out["with none of the leads"] = int(np.sum(~has_lead & (reasons == "")))
    if not kept.any():
        if not has_lead.all():
            held = dict.fromkeys(name for each in catalogue.summary.lead_sets for name in each)
            notes.append(f"It has the leads {listed([*held])}, and the task {listed(task.leads)}.")
        raise nothing_to_train_on(
            source.name, task, +left_out, catalogue.summary.unreadable, *notes
        )

    signals: Signals = StoredSignals((file,), np.zeros(kept.sum(), np.int32), strips[kept])
    recording = catalogue.recording[kept]
    windows = Windows(
        signals if task.leads else _one_lead(signals),
        labels[kept],
        catalogue.patients[recording],
        catalogue.names[recording],
        catalogue.starts_s[kept],
        {name: values[recording] for name, values in catalogue.traits.items()},
    )
    has_fold = catalogue.folds != NO_FOLD
    patients, folds = catalogue.patients[has_fold].tolist(), catalogue.folds[has_fold].tolist()
    return Dataset(
        source.name,
        task.classes,
        windows,
        dict(zip(patients, folds, strict=True)),
        left_out=dict(+left_out),
        test_fold=0 if source.standard_folds else None,
        validation_fold=source.standard_folds - 1 if source.standard_folds else None,
        same_person=dict(source.same_person or {}),
        unreadable=catalogue.summary.unreadable,
        notes=(*notes, *_notes_on_signals(catalogue, task)),
    )


def _labels(
    source: CodedSource, catalogue: Catalogue, task: Task, own: Sequence[Tables]
) -> tuple[Ints, Strings, list[str]]:
    """Return each window's label, the reason to leave it out if any, and notes for the user."""
    count, code_sets = len(catalogue.recording), catalogue.summary.code_sets
    by_rhythm = not task.multilabel and set(task.classes) <= _RHYTHM_CLASSES
    classes = task.classes
    if by_rhythm:  # these classes exclude findings that the task does not name
        classes = (*TASKS["findings"].classes, *{"NOISE"}.intersection(classes))
    labels = np.zeros((count, len(classes)), np.int8) if task.multilabel else np.zeros(count, int)
    reasons, reason_of = [""], np.zeros(count, np.int32)
    sites = catalogue.traits.get("site") if source.sites_code_apart else None
    site_of = np.full(count, "") if sites is None else sites[catalogue.recording]
    notes, strangers = [], Counter[str]()
    for site in np.unique(site_of).tolist():
        rows = np.flatnonzero(site_of == site)
        numbers, places, sizes = np.unique(
            catalogue.code_set[rows], return_inverse=True, return_counts=True
        )
        in_use = source.codes or {code for number in numbers for code in code_sets[number]}
        translator = Translator(classes, source.vocabularies, (site, source.name), own, in_use)
        verdicts = []
        for codes, size in zip((code_sets[n] for n in numbers), sizes.tolist(), strict=True):
            states = translator.states(codes)
            label, reason = _verdict(task, classes, states, by_rhythm)
            reason = translator.reason_to_leave_out(codes) or reason
            reasons += [] if reason in reasons else [reason]
            verdicts.append((label, reasons.index(reason)))
            said = (code for code in codes if not code.endswith((ABSENT_MARK, "?")))
            strangers.update({code: size for code in said if not translator.understands(code)})
        labels[rows] = np.array([label for label, _ in verdicts])[places]
        reason_of[rows] = np.array([reason for _, reason in verdicts])[places]
        never = [name for name, rule in zip(classes, translator.rules, strict=True) if not rule]
        if never := [name for name in never if name in task.classes]:
            effect = "so that is unknown there" if task.multilabel else "so no window has that"
            notes.append(f"{site or source.name} never codes {listed(never)}, {effect}.")
    if strangers and source.vocabularies[0] == "words":
        counts = [f"{code} ({size:,})" for code, size in strangers.most_common()]
        notes.append(
            f"{source.name} has labels that mean none of the classes: {listed(counts)}. "
            "A vocabulary file can give them one."
        )
    return labels, np.array(reasons)[reason_of], notes


def _verdict(
    task: Task, classes: Sequence[str], states: list[int], by_rhythm: bool
) -> tuple[list[int] | int, str]:
    """Return a window's label, and the reason to leave it out if there is one."""
    if task.multilabel:
        if set(states) == {UNKNOWN}:
            return states, "no class known"
        return states, "no class" if task.needs_a_class and set(states) == {ABSENT} else ""
    present = list(compress(classes, (state == PRESENT for state in states)))
    if by_rhythm:
        name = rhythm_of(set(present))
    else:
        name = present[0] if len(present) == 1 else "several classes" if present else "no class"
    return (task.classes.index(name), "") if name in task.classes else (0, name)


def _strips(catalogue: Catalogue, task: Task) -> Ints:
    """Return the number of the strip that holds each of the task's leads in each window."""
    lead_sets = catalogue.summary.lead_sets
    places = [find_leads(held, task.leads) for held in lead_sets]
    places_of = np.array(places, np.int32).reshape(-1, len(task.leads) or 1)[catalogue.lead_set]
    sizes = np.array([len(held) for held in lead_sets], np.int32)[catalogue.lead_set]
    firsts = (sizes.cumsum() - sizes).astype(np.int32)
    return np.where(places_of == NO_STRIP, NO_STRIP, firsts[:, None] + places_of)


def find_leads(held: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the place in `held` of each wanted lead, or `NO_STRIP`.

    With none wanted, it is that of the lead nearest to II. A recording that names no wanted lead,
    and no standard one, has its first taken for II, or else for I.
    """
    places = {name.casefold(): place for place, name in enumerate(held)}
    if not wanted:
        return [places.get("ii", places.get("i", 0))]
    if _is_unnamed(held, wanted):
        places = {"ii" if "II" in wanted else "i": 0}
    return [places.get(name.casefold(), NO_STRIP) for name in wanted]


def _is_unnamed(held: Sequence[str], wanted: Sequence[str]) -> bool:
    return not {name.casefold() for name in held} & {
        n.casefold() for n in (*wanted, *STANDARD_LEADS)
    }


def _one_lead(stored: Signals) -> Signals:
    signals = np.empty((len(stored), WINDOW_SAMPLES), np.float32)
    for start in range(0, len(stored), _BATCH):
        signals[start : start + _BATCH] = stored[start : start + _BATCH][:, 0]
    return signals


def _notes_on_signals(catalogue: Catalogue, task: Task) -> list[str]:
    summary, notes = catalogue.summary, []
    is_unnamed = np.array([_is_unnamed(held, task.leads) for held in summary.lead_sets])
    taken_for = [lead for lead in ("II", "I") if lead in task.leads]
    if taken_for and (count := is_unnamed[catalogue.lead_set].sum()):
        notes.append(f"{count:,} windows name no standard lead, and count as lead {taken_for[0]}.")
    if summary.warned:
        notes.append(f"{summary.warned:,} read with a warning. The first: {summary.first_warning}")
    if task.leads and summary.rescaled:
        notes.append(
            f"{summary.rescaled:,} windows are not in millivolts: their QRS counts as 1 mV."
        )
    return notes
