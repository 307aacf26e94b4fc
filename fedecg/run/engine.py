"""The engine: settings, a fleet of nodes and callbacks, to a finished run folder.

A simulation, a coordinator and an audit differ only in the fleet, and in who scores and watches.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.federation.fleet import Fleet
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import MODEL_FILE, save_ensemble
from fedecg.models.network import get_weights
from fedecg.progress import Progress
from fedecg.run import results
from fedecg.run.callbacks import Callback, callbacks_of
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import Run, RunFolder
from fedecg.run.plan import as_trained
from fedecg.run.preflight import check_pieces
from fedecg.run.rounds import Rounds
from fedecg.run.scores.gains import INITIAL
from fedecg.run.scores.metrics import Predictions, headline, main_score
from fedecg.run.scores.types import SCORE_NAMES
from fedecg.run.scoring import Examiner
from fedecg.run.screening import ScoringScreen
from fedecg.signal.arrays import Floats
from fedecg.training.initial import describe_model, initial_weights


def first_weights(
    settings: Settings, ensemble: Ensemble, workers: int, progress: Progress
) -> dict[str, Floats]:
    """Return the vectors that a new run starts from."""
    weights = initial_weights(settings, ensemble.description, workers, progress)
    return {member: layout.flatten(weights[member]) for member, layout in ensemble.layouts.items()}


class Engine:
    """One federation. Making it checks the user's pieces, and loads or makes the first model.

    `data` is how outputs name the data, and `fingerprint` tells a resumed run that it is the same.
    """

    def __init__(
        self,
        settings: Settings,
        data: str,
        fingerprint: str,
        folder: RunFolder,
        workers: int,
        progress: Progress,
    ) -> None:
        self._began = time.monotonic()
        self._asked, self.settings = settings, as_trained(settings)
        self._folder, self._workers, self._progress = folder, workers, progress
        self._initial: Predictions | None = None
        self.ensemble = Ensemble(describe_model(self.settings, settings.the_task.classes, data))
        check_pieces(self.settings, self.ensemble, progress)
        self._callbacks = list(callbacks_of(settings))
        if folder.checkpoint.exists():
            self.state = self._resumed(fingerprint)
        elif settings.epsilon and folder.rounds.exists():
            raise InputError(
                f"{folder.path}: its checkpoint is gone, and with it the count of the privacy "
                "budget that was spent. Start again with another --out, which spends a new one."
            )
        else:
            weights = first_weights(self.settings, self.ensemble, workers, progress)
            self.state = Checkpoint(fingerprint, weights)
        self._began -= sum(line["seconds"] for line in self.state.lines)

    def _resumed(self, fingerprint: str) -> Checkpoint:
        state = Checkpoint.load(self._folder.checkpoint)
        self._folder.require_data(fingerprint, state.fingerprint)
        for vectors in filter(None, (state.weights, state.kept)):
            for member, layout in self.ensemble.layouts.items():
                if len(vector := vectors.get(member, np.zeros(0))) != layout.size:
                    vectors[member] = self._from_first_release(member, vector)
        self._progress.say(f"Resuming after round {len(state.lines)}.")
        return state

    def _from_first_release(self, member: str, vector: Floats) -> Floats:
        """Its vectors held a tied weight under each name, and no buffer of whole numbers."""
        layout, weights = self.ensemble.layouts[member], get_weights(self.ensemble.networks[member])
        floats = [key for key, values in weights.items() if values.dtype.kind == "f"]
        statistics = [key for key in layout.shapes if key.endswith(("running_mean", "running_var"))]
        parameters = dict(self.ensemble.networks[member].named_parameters())
        sizes = {key: weights[key].size for key in (*parameters, *statistics, *floats)}
        if sum(sizes.values()) != len(vector):
            raise InputError(
                f"{self._folder.path}: the layers of {member} have changed since this run began. "
                "Restore them, or start again with another --out."
            )
        parts = np.split(vector, np.cumsum(list(sizes.values()))[:-1])
        return layout.flatten(weights | dict(zip(sizes, parts, strict=True)))

    def train(self, fleet: Fleet, examiner: Examiner, callbacks: Sequence[Callback] = ()) -> None:
        """Play the rounds that are left."""
        self._callbacks[:0] = callbacks
        self._initial = self._score_start(examiner)
        settings, state, ensemble = self.settings, self.state, self.ensemble
        screen = ScoringScreen(settings, state.screened, ensemble) if settings.screening else None
        rounds = Rounds(settings, ensemble.layouts, state, self._progress, self._folder, screen)
        rounds.play(fleet, examiner, self._callbacks)
        if rounds.halted:
            self._halt()

    def _halt(self) -> None:
        """Stop, and keep the last good model. Under a simulated attack, that is the result."""
        state, folder = self.state, self._folder
        good = [line["round"] for line in state.lines if line["clients"]]
        kept = f"The model is that of round {good[-1]}" if good else "No round has counted"
        news = f"The server refused the last rounds as absurd, and cannot tell whose fault. {kept}."
        if self.settings.attack:
            self._progress.warn(f"{news} Try a --defence, or set screening = false.")
            return
        weights = self.ensemble.holding(state.kept or state.weights).weights()
        save_ensemble(folder.path / MODEL_FILE, self.ensemble.description, weights)
        raise InputError(
            f"{folder.path}: stopped. {news} Have each site check its data, units and version, "
            "revoke any that you doubt, and resume; add --rewind ROUND to go back further. With "
            "group_size = 3, a new run would find the group at fault by itself."
        )

    def _score_start(self, examiner: Examiner) -> Predictions | None:
        """Return what the model said before round 1, which a resumed run finds in its folder."""
        state, path = self.state, self._folder.initial
        if not state.lines:
            found = examiner.score_start(lambda: state.weights)
        else:
            with suppress(InputError):  # the first release did not keep it
                return Predictions.load(path)
            starting = self.settings, self.ensemble, self._workers, self._progress
            found = examiner.score_start(lambda: first_weights(*starting))
        if found:
            found.save(path)
            name = main_score(found.multilabel)
            value = headline(found.truth, found.probabilities, found.thresholds)[name]
            if value is not None:
                self._progress.say(f"Before round 1: {SCORE_NAMES[name]} {value:.3f}")
        return found

    def finish(
        self,
        examiner: Examiner,
        facts: results.Facts,
        page: results.Page,
        baselines: Callable[[], Mapping[str, Predictions]] = dict,
    ) -> Run:
        """Write the model, the scores and the page. `facts` say who trained and who was tested.

        `baselines` is called once the model is safe, and its time is not the run's.
        """
        state, folder = self.state, self._folder
        vectors = state.kept or state.weights
        examiner.settle(vectors, state.lines[state.kept_round - 1])
        description = self.ensemble.description.model_copy(update={"data": facts["data"]})
        weights = self.ensemble.holding(vectors).weights()
        save_ensemble(folder.path / MODEL_FILE, description, weights)
        predictions, scores = examiner.score_final(vectors, state.lines[state.kept_round - 1])
        result = results.describe_run(self._asked, state, facts, time.monotonic() - self._began)
        result["test"] = scores
        if predictions:
            initial = {INITIAL: self._initial} if self._initial else {}
            predictions = replace(predictions, others={**initial, **baselines()})
        results.write(folder, self._asked, result, state.lines, predictions, page)
        run = Run(folder.path, folder.read_result(), self._asked)
        for callback in self._callbacks:
            callback.on_finish(run)
        return run
