"""Scoring the global model by masked sums, on what sites hold out."""

import numpy as np

from fedecg.config import SMALLEST_COHORT
from fedecg.deployment.coordinator.reception import Reception
from fedecg.deployment.terms import Terms
from fedecg.federation.assignment import Assignment
from fedecg.federation.dialogue import RoundReport
from fedecg.federation.fleet import Fleet
from fedecg.federation.scoring import sum_scores
from fedecg.models.ensemble import Vectors
from fedecg.progress import Progress
from fedecg.run.scores.metrics import score_confusions
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.types import Overall, RoundLine, RoundScores, Scores
from fedecg.run.scoring import Examiner
from fedecg.secagg import AggregationError

_LAST_ATTEMPTS = 3


class SitesTest(Examiner):
    """`fedecg.federation.scoring` says what is summed in which round."""

    def __init__(
        self, fleet: Fleet, reception: Reception, terms: Terms, progress: Progress
    ) -> None:
        self._fleet, self._reception, self._terms, self._progress = (
            fleet,
            reception,
            terms,
            progress,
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

    def score_final(
        self, vectors: Vectors, line: RoundLine
    ) -> tuple[Predictions | None, Scores | None]:
        return None, self._block(line["confusions"]) if "confusions" in line else None

    def _sum(self, assignment: Assignment, vectors: Vectors, report: RoundReport) -> RoundScores:
        present = self._reception.gather() if assignment.last else self._reception.ready()
        nodes = [node for node in present if self._reception.sites()[node.name][1].scores]
        if len(nodes) < SMALLEST_COHORT:
            raise AggregationError(
                f"fewer than {SMALLEST_COHORT} of the sites present hold data out, which takes two "
                "patients and every member"
            )
        found, included = sum_scores(self._fleet, nodes, assignment, vectors, report)
        rows = found.tolist()
        if assignment.last:
            block = self._block(rows)
            rows = [[s["accuracy"], s["macro_f1"]] for s in (block, *block["members"].values())]
        ensemble, *members = (Overall(accuracy=row[0], macro_f1=row[1]) for row in rows)
        scores: RoundScores = {
            **ensemble,
            "members": dict(zip(vectors, members, strict=True)),
            "scored_by": included,
        }
        if assignment.last:
            scores["confusions"] = found.tolist()
        return scores

    def _block(self, confusions: list[list[list[int]]]) -> Scores:
        ensemble, *members = np.array(confusions)
        by_name = dict(zip(self._terms.models, members, strict=True))
        return score_confusions(self._terms.classes, ensemble, by_name)
