"""The server's scoring of the global model, on every core."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
import torch

from fedecg.data.tasks import BeatTask
from fedecg.data.windows import Windows
from fedecg.models.ensemble import BATCH, Description, Ensemble, Vectors, join_batches
from fedecg.run.own_metrics import OwnMetrics
from fedecg.run.scores.metrics import Predictions, headline
from fedecg.run.scores.types import Headline, RoundLine, RoundScores, Scores
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.federation.dialogue import RoundReport

_CACHE_BYTES = 512 << 20
# Scoring them all in every round would take longer than training.
_BEATS_A_ROUND, _WINDOWS_WITH_LEADS_A_ROUND = 3000, 320


@contextmanager
def scoring_threads(count: int) -> Iterator[Executor]:
    """Yield threads that each take whole batches, so that scores do not depend on their number."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield pool
    finally:
        torch.set_num_threads(before)


class Scorer:
    """Scores an ensemble on fixed windows, whose views it keeps while they fit in memory."""

    def __init__(self, ensemble: Ensemble, windows: Windows, threads: Executor) -> None:
        self._ensemble, self._windows, self._threads = ensemble, windows, threads
        self._views: dict[int, Mapping[str, Floats]] = {}
        self._task = ensemble.description.the_task
        self._sample: Scorer | None = None
        most = _BEATS_A_ROUND if isinstance(self._task, BeatTask) else len(windows)
        if len(windows) > (most := _WINDOWS_WITH_LEADS_A_ROUND if self._task.leads else most):
            rows = np.random.default_rng(0).choice(len(windows), most, replace=False)
            self._sample = Scorer(ensemble, windows[rows], threads)

    def _ask(self, start: int) -> dict[str, Floats]:
        views = self._views.get(start)
        if views is None:
            views = self._ensemble.make_views(self._windows.signals[start : start + BATCH])
            held = sum(view.nbytes for view in views.values()) * (start // BATCH + 1)
            if held < _CACHE_BYTES and not self._sample:
                self._views[start] = views
        return self._ensemble.ask_members(views)

    def predict(self) -> Predictions | None:
        """Return what the ensemble and its members now say, or None if there are no windows."""
        windows, ensemble = self._windows, self._ensemble
        if not len(windows):
            return None
        members = join_batches(list(self._threads.map(self._ask, range(0, len(windows), BATCH))))
        combined = ensemble.combine(members)
        for outputs in (combined, *members.values()) if isinstance(self._task, BeatTask) else ():
            outputs[np.isnan(windows.signals[:][:, 0])] = 0  # a missed beat is given no class
        recordings = windows.recordings if self._task.by_recording else None
        classes, thresholds = ensemble.description.classes, ensemble.description.thresholds
        return Predictions(
            *(classes, windows.labels, combined, members, windows.patients, recordings),
            traits=windows.traits,
            thresholds=np.array(thresholds) if thresholds else None,
        )

    def headlines(self, metrics: OwnMetrics) -> Headline:
        """Return the overall scores, and each member's. Of many beats or leads, a sample's."""
        found = (self._sample or self).predict()
        if found is None:
            return {"accuracy": None, "macro_f1": None, "members": {}}
        overall = partial(headline, found.truth, thresholds=found.thresholds)
        members = {name: overall(outputs) for name, outputs in found.members.items()}
        scores: Headline = {**overall(found.probabilities), "members": members}
        if metrics:
            scores["metrics"] = metrics.measure(found)
        return scores


class Examiner:
    """Whoever scores the global model. This one has nothing to score it on."""

    def score_start(self, vectors: Callable[[], Vectors]) -> Predictions | None:
        """Return what the model said before round 1. Making its `vectors` may take long."""
        return None

    def score_round(self, number: int, vectors: Vectors, report: "RoundReport") -> RoundScores:
        """Return the scores of a round's line. Messages that it takes count into `report`."""
        return {"accuracy": None, "macro_f1": None, "members": {}}

    def score_client(self, name: str, vectors: Vectors) -> Headline:
        """Return a model's scores on the test windows that would have gone to one client."""
        return {"accuracy": None, "macro_f1": None, "members": {}}

    def settle(self, vectors: Vectors, line: RoundLine) -> None:
        """Give the ensemble its final votes and thresholds, and its round's `line` their scores."""

    def score_final(
        self, vectors: Vectors, line: RoundLine
    ) -> tuple[Predictions | None, Scores | None]:
        """Return the predictions, or else the `test` block of the result."""
        return None, None


class OwnTest(Examiner):
    """It scores on windows that the server holds. `tune` chooses votes and thresholds."""

    def __init__(
        self,
        ensemble: Ensemble,
        metrics: Sequence[str],
        threads: Executor,
        test: Windows,
        validation: Windows | None = None,
        tune: Callable[[Ensemble], Description] = attrgetter("description"),
    ) -> None:
        self._tune, self._windows, self._threads = tune, test, threads
        self._ensemble, self._metrics = ensemble, OwnMetrics(metrics)
        self._test = Scorer(ensemble, test, threads)
        self._validation = Scorer(ensemble, validation, threads) if validation else None
        if self._metrics:  # a fault in one should show before the first round
            self._test.headlines(self._metrics)

    def score_start(self, vectors: Callable[[], Vectors]) -> Predictions | None:
        ensemble = self._ensemble.holding(vectors())
        before = ensemble.description
        if before.the_task.multilabel:  # or the final model would gain by its thresholds alone
            ensemble.description = self._tune(ensemble)
        found, ensemble.description = self._test.predict(), before
        return found

    def score_round(self, number: int, vectors: Vectors, report: "RoundReport") -> RoundScores:
        self._ensemble.holding(vectors)
        scores: RoundScores = {**self._test.headlines(self._metrics)}
        if self._validation:
            scores["validation"] = self._validation.headlines(self._metrics)
        return scores

    def score_client(self, name: str, vectors: Vectors) -> Headline:
        own = self._windows[np.flatnonzero(self._windows.traits.get("client", "") == name)]
        return Scorer(self._ensemble.holding(vectors), own, self._threads).headlines(self._metrics)

    def settle(self, vectors: Vectors, line: RoundLine) -> None:
        ensemble = self._ensemble.holding(vectors)
        before, ensemble.description = ensemble.description, self._tune(ensemble)
        if ensemble.description != before:
            line.update({**self._test.headlines(self._metrics)})

    def score_final(
        self, vectors: Vectors, line: RoundLine
    ) -> tuple[Predictions | None, Scores | None]:
        self._ensemble.holding(vectors)
        return self._test.predict(), None
