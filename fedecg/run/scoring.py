"""The server's scoring of the global model, on every core."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch

from fedecg.data.tasks import BeatTask
from fedecg.data.windows import Windows
from fedecg.models.ensemble import BATCH, Ensemble, Vectors, join_batches
from fedecg.run.own_metrics import OwnMetrics
from fedecg.run.scores.metrics import Predictions, headline
from fedecg.run.scores.types import Headline, RoundLine, RoundScores, Scores
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.federation.dialogue import RoundReport

_CACHE_BYTES = 512 << 20
_BEATS_A_ROUND = 3000  # scoring every beat in every round would take longer than training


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
        if isinstance(self._task, BeatTask) and len(windows) > _BEATS_A_ROUND:
            rows = np.random.default_rng(0).choice(len(windows), _BEATS_A_ROUND, replace=False)
            self._sample = Scorer(ensemble, windows[rows], threads)

    def _ask(self, start: int) -> dict[str, Floats]:
        views = self._views.get(start)
        if views is None:
            views = self._ensemble.make_views(self._windows.signals[start : start + BATCH])
            if sum(view.nbytes for view in views.values()) * (start // BATCH + 1) < _CACHE_BYTES:
                self._views[start] = views
        return self._ensemble.ask_members(views)

    def predict(self) -> Predictions | None:
        """Return what the ensemble and its members now say, or None if there are no windows."""
        windows, ensemble = self._windows, self._ensemble
        if not len(windows):
            return None
        members = join_batches(list(self._threads.map(self._ask, range(0, len(windows), BATCH))))
        combined = ensemble.combine(members)
        for outputs in (combined, *members.values()):
            outputs[np.isnan(windows.signals[:][:, 0])] = 0  # a missed beat is given no class
        recordings = windows.recordings if self._task.by_recording else None
        classes = ensemble.description.classes
        return Predictions(classes, windows.labels, combined, members, windows.patients, recordings)

    def headlines(self, metrics: OwnMetrics) -> Headline:
        """Return accuracy and macro-F1, and the same for each member. Of many beats, a sample's."""
        found = (self._sample or self).predict()
        if found is None:
            return {"accuracy": None, "macro_f1": None, "members": {}}
        members = {name: headline(found.truth, outputs) for name, outputs in found.members.items()}
        scores: Headline = {**headline(found.truth, found.probabilities), "members": members}
        if metrics:
            scores["metrics"] = metrics.measure(found)
        return scores


class Examiner:
    """Whoever scores the global model. This one has nothing to score it on."""

    def score_round(self, number: int, vectors: Vectors, report: "RoundReport") -> RoundScores:
        """Return the scores of a round's line. Messages that it takes count into `report`."""
        return {"accuracy": None, "macro_f1": None, "members": {}}

    def score_final(
        self, vectors: Vectors, line: RoundLine
    ) -> tuple[Predictions | None, Scores | None]:
        """Return the predictions, or else the `test` block of the result."""
        return None, None


class OwnTest(Examiner):
    """It scores on windows that the server holds."""

    def __init__(
        self,
        ensemble: Ensemble,
        metrics: Sequence[str],
        threads: Executor,
        test: Windows,
        validation: Windows | None = None,
    ) -> None:
        self._ensemble, self._metrics = ensemble, OwnMetrics(metrics)
        self._test = Scorer(ensemble, test, threads)
        self._validation = Scorer(ensemble, validation, threads) if validation else None
        if self._metrics:  # a fault in one should show before the first round
            self._test.headlines(self._metrics)

    def score_round(self, number: int, vectors: Vectors, report: "RoundReport") -> RoundScores:
        self._ensemble.holding(vectors)
        scores: RoundScores = {**self._test.headlines(self._metrics)}
        if self._validation:
            scores["validation"] = self._validation.headlines(self._metrics)
        return scores

    def score_final(
        self, vectors: Vectors, line: RoundLine
    ) -> tuple[Predictions | None, Scores | None]:
        self._ensemble.holding(vectors)
        return self._test.predict(), None
