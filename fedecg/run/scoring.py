"""The server's scoring of the global model, on every core."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from fedecg.data.tasks import TASKS, BeatTask
from fedecg.data.windows import Windows
from fedecg.models.ensemble import BATCH, Ensemble, join_batches
from fedecg.run.scores.metrics import Predictions, headline
from fedecg.signal.arrays import Floats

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
        self._task = TASKS[ensemble.description.task]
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

    def headlines(self) -> dict[str, Any]:
        """Return accuracy and macro-F1, and the same for each member. Of many beats, a sample's."""
        found = (self._sample or self).predict()
        if found is None:
            return {"accuracy": None, "macro_f1": None, "members": {}}
        members = {name: headline(found.truth, outputs) for name, outputs in found.members.items()}
        return {**headline(found.truth, found.probabilities), "members": members}
