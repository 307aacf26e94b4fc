"""What a trained model takes from validation data: votes, calibration and thresholds.

Votes are fitted after the last round of a simulation. A one-lead run on the synthetic cohort uses
256 further synthetic patients for that. The default votes stay with under 30 validation windows,
and with real sites. Under `epsilon`, validation patients shape nothing, and all thresholds are 0.5.

Each finding's log-odds get a slope and an offset, which changes no ranking. It is then called above
the probability that gives the best F1, or above 0.5 if under three validation windows have it. With
under 30, the threshold is at least p / (1 + p) for a class in a share p of the windows.
"""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from fedecg.config import Settings
from fedecg.data.tasks import BeatTask, keeps_one_lead
from fedecg.data.windows import PRESENT, Windows
from fedecg.models.calibration import calibrated, fit_calibration
from fedecg.models.ensemble import Description, Ensemble, vote
from fedecg.models.weighing import weigh
from fedecg.run.plan import Plan
from fedecg.run.scores.metrics import headline, main_score
from fedecg.run.scores.ranking import choose_thresholds
from fedecg.run.scoring import Scorer
from fedecg.signal.arrays import Floats, Ints
from fedecg.training.synthetic import unseen_windows
from fedecg.training.warm_start import taught_before

_FEWEST_TO_WEIGH_ON = 30
_FEWEST_TO_REFIT = 20


def _validation(settings: Settings, plan: Plan) -> Windows | None:
    """Under ε no patient may shape the model but through the noised sums."""
    task = settings.the_task
    if len(plan.validation) and not settings.epsilon:
        return plan.validation
    # More of the synthetic cohort can be had for nothing, so none of it need be held out.
    one_lead = keeps_one_lead(task) and not isinstance(task, BeatTask)
    if one_lead and str(settings.data).partition(":")[0] == "synthetic":
        return unseen_windows(settings.filters, task)
    return None


def _untaught(classes: Sequence[str], plan: Plan) -> tuple[str, ...] | None:
    taught = np.any([(own.windows.labels == PRESENT).any(axis=0) for own in plan.clients], axis=0)
    taught |= np.isin(classes, list(taught_before(plan.settings.init)))
    return tuple(name for name, has in zip(classes, taught, strict=True) if not has) or None


def _fitted(description: Description, truth: Ints, probabilities: Floats) -> dict[str, object]:
    """A class that few windows have keeps any calibration and threshold that it started with."""
    lines = np.array(fit_calibration(truth, probabilities), float)
    thresholds = choose_thresholds(truth, calibrated(probabilities, lines.tolist()))
    if description.calibration and description.thresholds:
        few = (truth == PRESENT).sum(axis=0) < _FEWEST_TO_REFIT
        lines[few] = np.array(description.calibration)[few]
        thresholds[few] = np.array(description.thresholds)[few]
    return {
        "calibration": tuple(map(tuple, lines.tolist())),
        "thresholds": tuple(thresholds.tolist()),
    }


def tune(settings: Settings, plan: Plan, threads: Executor, ensemble: Ensemble) -> Description:
    """Return the description of the ensemble as it now is. Test patients play no part."""
    description, multilabel = ensemble.description, settings.the_task.multilabel
    changes: dict[str, object] = {}
    if multilabel and not settings.epsilon:
        changes["untaught"] = _untaught(description.classes, plan)
    votes = description.votes
    windows = _validation(settings, plan) if multilabel or len(votes) > 1 else None
    if windows and (found := Scorer(ensemble, windows, threads).predict()):

        def merit(probabilities: Floats) -> float:
            return headline(found.truth, probabilities)[main_score(multilabel)] or 0.0

        if len(votes) > 1 and len(windows) >= _FEWEST_TO_WEIGH_ON:
            changes["votes"] = votes = weigh(found.truth, found.members, merit)
        if multilabel:
            changes |= _fitted(description, found.truth, vote(found.members, votes, multilabel))
    return description.model_copy(update=changes)
