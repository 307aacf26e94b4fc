"""A source of data, as labelled lines for a terminal."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fedecg.data.windows import Dataset, class_counts
from fedecg.errors import listed

if TYPE_CHECKING:
    from fedecg.data.survey import Survey, TaskSurvey

_MOST_UNREADABLE = 10
_MOST_ROWS = 20
_WIDTH = 100


def _counted(counts: Mapping[str, int], most: int = 12) -> str:
    return listed([f"{name} ({count:,})" for name, count in counts.items()], most)


def by_class(dataset: Dataset) -> str:
    """Return how many windows have each class, or each of the commonest if there are many."""
    counts = list(class_counts(dataset.windows, dataset.classes).items())
    if len(counts) > _MOST_ROWS:
        counts.sort(key=lambda pair: -pair[1])
    return listed([f"{count:,} {name}" for name, count in counts], _MOST_ROWS)


def cautions(found: "Dataset | Survey") -> dict[str, str]:
    """Return what was left out, what could not be read, and how the rest was understood."""
    unreadable = list(found.unreadable.items())
    lines = [
        why if name in why else f"{name}: {why}" for name, why in unreadable[:_MOST_UNREADABLE]
    ]
    if others := [name for name, _ in unreadable[_MOST_UNREADABLE:]]:
        lines.append(f"Also {listed(others, 50)}. `fedecg inspect --json` gives every reason.")
    heading = f"{len(unreadable):,} recording{'s' * (len(unreadable) > 1)}, left out:"
    return {
        "Left out": ", ".join(f"{count:,} {why}" for why, count in found.left_out.items()),
        "Unreadable": "\n".join([heading, *lines]) if lines else "",
        "Notes": "\n".join(found.notes),
    }


def contents(found: "Survey") -> dict[str, str]:
    """Return what a source holds, but for its classes."""
    ages = (
        "{:g} to {:g}, median {:g}".format(*np.array(found.ages)[[0, 2, 1]]) if found.ages else ""
    )
    return {
        "Source": found.kind,
        "Recordings": f"{found.recordings:,}, which give {found.windows:,} windows of 10 s",
        "Patients": f"{found.patients:,}",
        "Sites": _counted(found.sites, 8),
        "Devices": _counted(found.devices),
        "Sex": _counted(found.sex),
        "Age": ages,
        "Leads": _counted(found.leads, 6),
        "Rates": _counted({f"{rate} Hz": count for rate, count in found.rates.items()}),
        "Codes": listed([f"{code}: {count:,}" for code, count in found.codes.items()]),
        **cautions(found),
    }


def describe_source(found: "Survey") -> str:
    """Return the facts about a source, and then its classes under each task."""
    tables = ", ".join(f"[{name}]" for name in found.vocabulary)
    facts = contents(found) | {"Vocabulary": f"{tables} in {found.vocabulary_file}"}
    lines = [line for label, text in facts.items() for line in _labelled(label, text)]
    for name, task in found.tasks.items():
        lines += ["", f"--task {name}: {task.windows:,} windows", *_classes(task)]
    return "\n".join([found.source, *(f"  {line}".rstrip() for line in lines)])


def _labelled(label: str, text: str) -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH - 14, break_long_words=False, break_on_hyphens=False)
    lines = [line for part in text.splitlines() for line in wrapper.wrap(part)]
    return [f"{'' if row else label:<12}{line}" for row, line in enumerate(lines)]


def _classes(task: "TaskSurvey") -> list[str]:
    if len(task.classes) > _MOST_ROWS:
        known = {name: c.present for name, c in task.classes.items() if c.unknown < task.windows}
        present = dict(sorted(known.items(), key=lambda pair: -pair[1]))
        unknown = len(task.classes) - len(known)
        return [
            *_labelled("  present", _counted(present, len(present))),
            *_labelled("  unknown", f"the other {unknown} classes" if unknown else ""),
        ]
    width = max(10, *map(len, task.classes))
    return [
        f"  {'':<{width}}{'present':>9}{'absent':>9}{'unknown':>9}",
        *(
            f"  {name:<{width}}{count.present:>9,}{count.absent:>9,}{count.unknown:>9,}"
            for name, count in task.classes.items()
        ),
    ]
