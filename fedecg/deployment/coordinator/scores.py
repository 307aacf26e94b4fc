"""Scoring the global model by masked sums, on what sites hold out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from fedecg.config import SMALLEST_COHORT
from fedecg.deployment.coordinator.reception import Reception
from fedecg.deployment.terms import Terms
from fedecg.errors import InputError
from fedecg.federation.assignment import Assignment
from fedecg.federation.dialogue import RoundReport
from fedecg.federation.fleet import Fleet
from fedecg.federation.scoring import sum_scores
from fedecg.federation.screening import Screened
from fedecg.models.calibration import calibrated
from fedecg.models.ensemble import Ensemble, Vectors
from fedecg.progress import Progress
from fedecg.run.scores.metrics import score_confusions
from fedecg.run.scores.outcomes import DEFAULT_THRESHOLD
from fedecg.run.scores.site_sums import LastSum, last_length, read_round
from fedecg.run.scores.types import Overall, RoundLine, RoundScores, Scores
from fedecg.run.scoring import Examiner
from fedecg.secagg import AggregationError
from fedecg.signal.arrays import Ints
from fedecg.storage import write_atomically

_FORMAT = 1
_LAST_ATTEMPTS = 3


class SitesTest(Examiner):
    """`fedecg.run.scores.site_sums` says what is summed in which round.

    The last sum is kept at `path`, since sites will not give it again to a resumed run. Sites that
    `screened` has left out do not score.
    """

    def __init__(
        self,
        fleet: Fleet,
        reception: Reception,
        terms: Terms,
        progress: Progress,
        ensemble: Ensemble,
        path: Path,
        screened: Screened,
    ) -> None:
        self._fleet, self._reception, self._terms = fleet, reception, terms
        self._progress, self._ensemble, self._path = progress, ensemble, path
        self._screened = screened
        self._multilabel = terms.recipe.the_task.multilabel
        self._start: Vectors = {}

    def score_start(self, vectors: Callable[[], Vectors]) -> None:
        """Only keep the model: its counts must go in the same sum as the last one's."""
        with suppress(InputError):  # a resumed run's `init` may have gone
            self._start = (
                {m: v.copy() for m, v in vectors().items()} if self._terms.held_out else {}
            )

    def score_round(self, number: int, vectors: Vectors, report: RoundReport) -> RoundScores:
        terms = self._terms
        assignment = Assignment(
            recipe=terms.recipe, classes=terms.classes, round=number, masked=True, scoring=True
        )
        for _ in range((_LAST_ATTEMPTS if assignment.last else 1) if terms.held_out else 0):
            try:
                return self._sum(assignment, {m: vectors[m] for m in terms.models}, report)
            except AggregationError as error:
                self._progress.warn(f"A round could not be scored: {error}.")
        return super().score_round(number, vectors, report)

    def last_sum(self, line: RoundLine) -> LastSum | None:
        """Return the counts that go with a line, if it is the last round's and they were summed."""
        if line["round"] == self._terms.recipe.rounds and "scored_by" in line:
            with suppress(OSError, ValueError, KeyError, BadZipFile), np.load(self._path) as kept:
                return self._read(kept["total"])
        return None

    def settle(self, vectors: Vectors, line: RoundLine) -> None:
        if (found := self.last_sum(line)) and found.thresholds is not None:
            description, thresholds = self._ensemble.description, found.thresholds
            if description.calibration and description.thresholds:  # those of the run's `init`
                # Sites count the members' vote as it is. The default means too few cases.
                moved = calibrated(thresholds, description.calibration)
                thresholds = np.where(
                    thresholds == DEFAULT_THRESHOLD, description.thresholds, moved
                )
            chosen = {"thresholds": tuple(thresholds.tolist())}
            self._ensemble.description = description.model_copy(update=chosen)

    def score_final(self, vectors: Vectors, line: RoundLine) -> tuple[None, Scores | None]:
        if found := self.last_sum(line):
            return None, found.test.score(found.thresholds)
        if "confusions" not in line:
            return None, None
        ensemble, *members = np.array(line["confusions"])  # all that the first release summed
        by_name = dict(zip(self._terms.models, members, strict=True))
        return None, score_confusions(self._terms.classes, ensemble, by_name)

    def _read(self, total: Ints) -> LastSum:
        return LastSum.read(total, self._terms.classes, self._terms.models, self._multilabel)

    def _sum(self, assignment: Assignment, vectors: Vectors, report: RoundReport) -> RoundScores:
        present = self._reception.gather() if assignment.last else self._reception.ready()
        nodes = [node for node in present if self._reception.sites()[node.name][1].scores]
        nodes = [node for node in nodes if node.name not in self._screened["left_out"]]
        if len(nodes) < SMALLEST_COHORT:
            raise AggregationError(
                f"fewer than {SMALLEST_COHORT} of the sites present hold data out, which takes "
                f"{'four' if self._multilabel else 'two'} patients and every member"
            )
        ask = partial(sum_scores, self._fleet, nodes, assignment, vectors, report)
        if not assignment.last:
            mean, included = ask(2 * (1 + len(vectors)))
            return self._line(read_round(mean, self._multilabel), included)
        sizes = len(assignment.classes), len(vectors), self._multilabel
        total, included = ask(last_length(*sizes, initial=bool(self._start)), self._start)
        try:
            found = self._read(total)
        except InputError:
            raise AggregationError("some site sent counts that cannot be true") from None
        np.savez_compressed(content := BytesIO(), format=_FORMAT, total=total)
        write_atomically(self._path, content.getvalue())
        block = found.test.score(found.thresholds)
        scores = self._line([block, *block["members"].values()], included)
        if found.confusions is not None:
            scores["confusions"] = found.confusions.tolist()
        return scores

    def _line(self, models: Sequence[Overall], included: list[str]) -> RoundScores:
        ensemble, *members = (
            Overall(accuracy=s["accuracy"], macro_f1=s["macro_f1"], macro_auc=s.get("macro_auc"))
            for s in models
        )
        by_name = dict(zip(self._terms.models, members, strict=True))
        return {**ensemble, "members": by_name, "scored_by": included}
