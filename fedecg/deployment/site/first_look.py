"""A site's look at its own data, before it knows what the run will ask of it."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

from fedecg.data.catalogue import Say
from fedecg.data.examples import NothingToTrainOn, Source, nothing_to_train_on
from fedecg.data.labels import is_rhythm_label
from fedecg.data.sources import find_source, is_code, load_dataset, reading, say_aloud
from fedecg.data.sources.own import UnfitLabel
from fedecg.data.survey import Survey, survey
from fedecg.data.tasks import RHYTHM, TASKS
from fedecg.data.windows import Dataset
from fedecg.errors import InputError
from fedecg.signal.filters import Filters

_WIDEST_TASKS = ("watch", "beats19")  # they take the labels that `rhythm` leaves out


def first_look(
    data: str, say: Say = say_aloud, vocabulary: str | None = None
) -> Dataset | Survey | None:
    """Find faults in the data before enrolling. The run's task is not known yet, so any will do."""
    if is_code(data):
        try:
            return _as_one_lead(data, say, vocabulary)
        except UnfitLabel:  # which only the run's task can settle
            return None
    file = Path(vocabulary) if vocabulary else None
    try:
        with reading(data):
            source, _ = find_source(data, RHYTHM, bool(vocabulary), say)
        if isinstance(source, Source):
            return _as_one_lead(data, say, vocabulary)
    except InputError:
        # What the tasks on one lead refuse may suit another, unless it was plainly meant for them.
        with suppress(InputError):
            found = survey(data, say, vocabulary=file)
            if found.windows and not _is_for_one_lead(found):
                return found
        raise
    found = survey(data, say, vocabulary=file)
    if not found.windows:
        raise nothing_to_train_on(
            data, TASKS["findings"], Counter(found.left_out), found.unreadable
        )
    return found


def _as_one_lead(data: str, say: Say, vocabulary: str | None) -> Dataset:
    try:
        return load_dataset(data, Filters(), RHYTHM, vocabulary, say)
    except NothingToTrainOn:
        for task in _WIDEST_TASKS:
            with suppress(InputError):
                return load_dataset(data, Filters(), task, vocabulary, say)
        raise


def _is_for_one_lead(found: Survey) -> bool:
    one_lead = not any(" " in leads for leads in found.leads)
    return one_lead and all(is_rhythm_label(code, or_nearly=True) for code in found.codes)
