"""The simulated clients of one worker, which train together when a round has many small ones.

Requests still come one at a time. An assignment names everyone in its round and sends all the same
models, so the first client to be asked can take along those who will be asked next.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from fedecg.federation.assignment import Assignment, Lesson

if TYPE_CHECKING:
    from fedecg.federation.simulated import SimulatedSite
    from fedecg.training.local import Outcome

MANY = 32  # with fewer in a round, workers would have too few each to fill a stack


class Classroom:
    """Whether a client is stacked depends on its round and its own size, never on its worker."""

    def __init__(self, sites: Iterable["SimulatedSite"]) -> None:
        self._sites = {site.identity.name: site for site in sites}
        self._assignment: Assignment | None = None
        self._ready: dict[str, dict[str, Outcome]] = {}

    def train(self, name: str, lesson: Lesson) -> "dict[str, Outcome] | None":
        """Return a client's outcomes, or None if it is one to train alone."""
        from fedecg.training.together import best_width, can_stack, is_small, train_together

        assignment, recipe = lesson.assignment, lesson.assignment.recipe
        if assignment != self._assignment:
            self._assignment, self._ready = assignment, {}
        if name in self._ready:
            return self._ready.pop(name)
        alike = [row for row in assignment.table if row.since.keys() == lesson.since.keys()]
        if sum(len(row.names) for row in alike) < MANY or not can_stack(recipe, lesson.models):
            return None
        if not is_small(recipe, len(self._sites[name].held)):
            return None

        since = {other: row.since for row in alike for other in row.names if other >= name}
        due = [
            site
            for other in sorted(since.keys() & self._sites.keys())  # as the server asks them
            for site in [self._sites[other]]
            if is_small(recipe, len(site.held)) and site.last_step(assignment.round) is None
        ]
        names, pupils = [], []
        for site in due[: best_width(recipe, len(due))]:
            names.append(site.identity.name)
            (trainer,) = site.prepare(recipe, len(assignment.classes))
            pupils.append((trainer, site.starts(replace(lesson, since=since[names[-1]]))))
        self._ready = dict(zip(names, train_together(assignment.round, pupils), strict=True))
        return self._ready.pop(name)
