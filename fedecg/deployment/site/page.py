"""A site's own page: the final model against the initial one, and against training alone.

It is made from the site's held-out patients after the run, and nothing of it is sent.
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from fedecg.config import parse_settings
from fedecg.deployment.site.holdings import Holdings, predict
from fedecg.deployment.site.participant import Participant
from fedecg.errors import InputError
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.simulated import Client, enrol, make_sites
from fedecg.models.ensemble import Vectors
from fedecg.models.file import load_ensemble
from fedecg.models.network import return_freed_memory
from fedecg.progress import show_progress
from fedecg.run.callbacks import Callback, Round
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.plan import as_trained
from fedecg.run.rounds import Rounds
from fedecg.run.scores.predictions import Predictions
from fedecg.run.scores.ranking import choose_thresholds
from fedecg.storage import write_atomically

_SYNTHETIC = (
    "Synthetic data",
    "These patients are made up, so the scores say nothing of real ones.",
)
_WINDOW_SPLIT = ("Window split", "The scored patients also trained, so the scores flatter.")


def write_page(owner: Participant) -> None:
    """Write the page of a site that has the final model, and holds data out."""
    home, holdings = owner.home, owner.holdings()
    final = load_ensemble(home.model, owner.choices.models)
    if final.description.the_task is not holdings.terms.recipe.the_task:
        raise InputError(f"{home.model}: is not a model of the run's task.")
    start, initial, alone = home.read_start(), None, None
    if start.keys() == set(holdings.terms.models):
        initial = predict(holdings.ensemble.holding(start), holdings.test)
        if owner.choices.alone:
            owner.progress.say("The model is safe. Training alone, to see what the site gained.")
            try:
                alone = _alone(holdings, _train_alone(owner, start))
            except InputError as error:
                owner.progress.warn(f"Training alone failed: {error}")
    cautions = [_SYNTHETIC] * (holdings.dataset.name == "synthetic")
    cautions += [_WINDOW_SPLIT] * (holdings.terms.split == "window")
    federated, unit = predict(final, holdings.test), holdings.terms.recipe.the_task.unit
    return_freed_memory()
    from fedecg.report.site import render_site  # only now, as matplotlib takes 40 MB

    page = render_site(home.owner.name, federated, initial, alone, cautions, unit)
    write_atomically(home.page, page, mode=0o600)


class _Advance(Callback):
    def __init__(self, owner: Participant) -> None:
        self._progress = owner.progress

    def on_round(self, round: Round) -> None:
        self._progress.advance("Training alone", round.number, round.settings.rounds)


def _train_alone(owner: Participant, start: Vectors) -> Vectors:
    """Return the weights after the run's own recipe, as in a simulation's baseline `alone`."""
    holdings = owner.holdings()
    terms, layouts = holdings.terms, holdings.ensemble.layouts
    recipe = dict(terms.recipe.trusting(owner.site().plugins))
    one = {"models": terms.models, "clients": 1, "baseline": "alone", "only_client": 0}
    settings = as_trained(parse_settings(recipe | one))
    client = Client(owner.home.owner.name, holdings.training(), terms.models)
    state = Checkpoint("", dict(start))
    with TemporaryDirectory(dir=owner.home.path) as folder, show_progress(quiet=True) as quiet:
        fleet = enrol(LocalGrid(), make_sites([client], settings, Path(folder), layouts), settings)
        Rounds(settings, layouts, state, quiet).play(fleet, callbacks=[_Advance(owner)])
    return state.weights


def _alone(holdings: Holdings, vectors: Vectors) -> Predictions:
    ensemble = holdings.ensemble.holding(vectors)
    found = predict(ensemble, holdings.test)
    if not len(holdings.validation):
        return found
    tuning = predict(ensemble, holdings.validation)
    return replace(found, thresholds=choose_thresholds(tuning.truth, tuning.probabilities))
