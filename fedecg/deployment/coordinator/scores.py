"""Scoring the global model: on the coordinator's own test set, or on what sites hold out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fedecg.config import SMALLEST_COHORT
from fedecg.data.windows import Windows
from fedecg.deployment.coordinator.reception import Reception
from fedecg.deployment.terms import Terms
from fedecg.federation.scoring import sum_scores
from fedecg.federation.strategy import SecureAggregation
from fedecg.federation.task import Task
from fedecg.models.ensemble import Ensemble
from fedecg.progress import Progress
from fedecg.run.scores.metrics import Predictions, score_confusions
from fedecg.run.scoring import Scorer
from fedecg.secagg import AggregationError
from fedecg.signal.arrays import Floats
from fedecg.strategies.layout import Layout

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from flwr.serverapp import Grid

Json = dict[str, Any]
Vectors = Mapping[str, Floats]

_LAST_ATTEMPTS = 3
_UNSCORED: Json = {"accuracy": None, "macro_f1": None, "members": {}}


class OwnTest:
    """Scores as a simulation does."""

    def __init__(
        self,
        ensemble: Ensemble,
        layouts: Mapping[str, Layout],
        windows: Windows,
        threads: "Executor",
    ) -> None:
        self._ensemble, self._layouts = ensemble, layouts
        self._scorer = Scorer(ensemble, windows, threads)

    def score_round(self, number: int, vectors: Vectors) -> Json:
        """Return the scores of a round's line."""
        self._load(vectors)
        return self._scorer.headlines()

    def score_final(self, vectors: Vectors, line: Json) -> tuple[Predictions | None, Json | None]:
        """Return the predictions, or else the `test` block of the result."""
        self._load(vectors)
        return self._scorer.predict(), None

    def _load(self, vectors: Vectors) -> None:
        self._ensemble.load(
            {m: layout.unflatten(vectors[m]) for m, layout in self._layouts.items()}
        )


class SitesTest:
    """Scores by masked sums. `fedecg.federation.scoring` says what is summed in which round."""

    def __init__(
        self,
        grid: "Grid",
        strategy: SecureAggregation,
        reception: Reception,
        terms: Terms,
        progress: Progress,
    ) -> None:
        self._grid, self._strategy, self._reception = grid, strategy, reception
        self._terms, self._progress = terms, progress

    def score_round(self, number: int, vectors: Vectors) -> Json:
        terms = self._terms
        task = Task(
            recipe=terms.recipe, classes=terms.classes, round=number, masked=True, scoring=True
        )
        for _ in range((_LAST_ATTEMPTS if task.last else 1) if terms.held_out else 0):
            try:
                return self._sum(task, {member: vectors[member] for member in terms.models})
            except AggregationError as error:
                self._progress.warn(f"A round could not be scored: {error}.")
        return _UNSCORED

    def score_final(self, vectors: Vectors, line: Json) -> tuple[Predictions | None, Json | None]:
        return None, self._block(line["confusions"]) if "confusions" in line else None

    def _sum(self, task: Task, vectors: Vectors) -> Json:
        present = self._reception.gather() if task.last else self._reception.ready()
        nodes = [node for node in present if self._reception.sites()[node.name][1].scores]
        if len(nodes) < SMALLEST_COHORT:
            raise AggregationError(
                f"fewer than {SMALLEST_COHORT} of the sites present hold data out, which takes two "
                "patients and every member"
            )
        network, report = self._strategy.network, self._strategy.report
        found, included = sum_scores(self._grid, network, nodes, task, vectors, report)
        if task.last:
            block = self._block(found.tolist())
            rows = [
                [each["accuracy"], each["macro_f1"]] for each in (block, *block["members"].values())
            ]
        else:
            rows = found.tolist()
        ensemble, *members = ({"accuracy": row[0], "macro_f1": row[1]} for row in rows)
        line = ensemble | {
            "members": dict(zip(vectors, members, strict=True)),
            "scored_by": included,
        }
        return line | {"confusions": found.tolist()} if task.last else line

    def _block(self, confusions: list) -> Json:
        ensemble, *members = np.array(confusions)
        by_name = dict(zip(self._terms.models, members, strict=True))
        return dict(score_confusions(self._terms.classes, ensemble, by_name))
