"""A run over real sites, from its checkpoint to its finished folder and each site's model."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fedecg.data.windows import Dataset
from fedecg.deployment.coordinator.reception import Reception, Vouch
from fedecg.deployment.coordinator.scores import Json, OwnTest, SitesTest
from fedecg.deployment.coordinator.setup import SITES, Setup
from fedecg.deployment.coordinator.status import Status
from fedecg.deployment.terms import Terms
from fedecg.federation.network import Network, policy_of
from fedecg.federation.queries import Queries
from fedecg.federation.strategy import SecureAggregation
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import MODEL_FILE, load_ensemble, save_ensemble
from fedecg.privacy.plan import account
from fedecg.processes import usable_cores
from fedecg.progress import Progress
from fedecg.run import results
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.engine import Job
from fedecg.run.folder import RunFolder
from fedecg.run.scoring import scoring_threads
from fedecg.signal.arrays import Floats
from fedecg.simulation.single import check_something_trained, starting_point
from fedecg.training.initial import describe_model
from fedecg.training.local import layout_of

if TYPE_CHECKING:
    from flwr.serverapp import Grid

_ATTEMPTS = 3
_RETURN_S = 60.0  # after a restart, Flower's nodes may take 20 s to try again


@dataclass(frozen=True)
class Door:
    """Who may take part, and who is owed the model. Under `flwr run`, the SuperLink decides.

    `on_model` hears of each round's model, with the means to make it.
    """

    vouch: Vouch = lambda *_: True
    owed: Callable[[], Collection[str]] | None = None
    on_kept: Callable[[str], None] = lambda _: None
    on_model: Callable[[int, Callable[[], Ensemble]], None] = lambda *_: None


@contextmanager
def coordinating(
    setup: Setup, terms: Terms, folder: RunFolder, status: Status, progress: Progress
) -> Iterator["Coordinator"]:
    """Yield a coordinator that has loaded its checkpoint, or pre-trained."""
    with scoring_threads(usable_cores()) as threads:
        yield Coordinator(setup, terms, folder, status, progress, threads)


class Coordinator:
    """It serves one ServerApp. Make one with `coordinating`."""

    def __init__(
        self,
        setup: Setup,
        terms: Terms,
        folder: RunFolder,
        status: Status,
        progress: Progress,
        threads: Executor,
    ) -> None:
        self._setup, self._terms, self._folder = setup, terms, folder
        self._status, self._progress, self._threads = status, progress, threads
        self._description = describe_model(setup.settings, terms.classes, setup.settings.data)
        self._ensemble = Ensemble(self._description)
        self._layouts = {m: layout_of(net) for m, net in self._ensemble.networks.items()}
        if folder.result.exists():
            # A private run may have ended short of its rounds, and has none left to spend.
            self._state = Checkpoint("", {}, lines=folder.read_rounds())
            self._state.releases = setup.settings.rounds
        else:
            self._state = starting_point(
                setup.settings,
                self._ensemble,
                setup.fingerprint(),
                folder,
                usable_cores(),
                progress,
            )
        status.lines = self._state.lines

    def job(self, grid: "Grid", door: Door) -> Job:
        """Return what the ServerApp is to do on `grid`."""
        setup, settings, lines = self._setup, self._setup.settings, self._state.lines
        reception = Reception(
            Queries(grid), self._terms, door.vouch, setup.deadline_s, self._progress
        )
        if lines:
            count = max(settings.clients, lines[-1]["clients"])
            reception.expect(count, min(setup.deadline_s, _RETURN_S))
        else:
            reception.expect(settings.clients, math.inf)
        self._status.reception, self._status.stage = reception, ""
        network = Network(
            reception.gather,
            policy_of(settings),
            run=self._terms.run,
            deadline_s=setup.deadline_s,
            poll_s=setup.poll_s,
            on_step=self._status.note_step,
            on_miss=reception.note_miss,
        )
        strategy = SecureAggregation(settings, self._terms.classes, self._layouts, network)
        test = (
            OwnTest(self._ensemble, self._layouts, setup.test.windows, self._threads)
            if setup.test
            else SitesTest(grid, strategy, reception, self._terms, self._progress)
        )

        def evaluate(vectors: Mapping[str, Floats]) -> Json:
            names = sorted(
                {name for cohort in strategy.report.included.values() for name in cohort}
            )
            known = reception.sites()
            synthetic = [name for name in names if known[name][1].synthetic]
            return test.score_round(len(lines) + 1, vectors) | {
                "sites": names,
                "synthetic_sites": synthetic,
            }

        def finish() -> None:
            if not self._folder.result.exists():
                self._write(test)
            self._hand_out(reception, door)

        def save(state: Checkpoint) -> None:
            self._folder.save_round(state)
            self._offer_model(door)

        self._offer_model(door)
        return Job(strategy, self._state, evaluate, save, self._progress, _ATTEMPTS, finish)

    def _offer_model(self, door: Door) -> None:
        """Offer the model as it stands, unless its weights are still random."""
        lines, vectors = self._state.lines, dict(self._state.weights)
        trained = any(line["clients"] for line in lines)
        data = _label(*self._contributors(), self._setup.test) if trained else "synthetic"

        def make() -> Ensemble:
            if not vectors:  # the run had ended before this process began
                return load_ensemble(self._folder.path, self._terms.models)
            ensemble = Ensemble(self._description.model_copy(update={"data": data}))
            ensemble.load({m: layout.unflatten(vectors[m]) for m, layout in self._layouts.items()})
            return ensemble

        if trained or self._setup.settings.pretrain_steps:
            door.on_model(len(lines), make)

    def _contributors(self) -> tuple[list[str], list[str]]:
        """Return the sites in any round so far, and those of them with synthetic data."""
        sites, synthetic = (
            sorted({name for line in self._state.lines for name in line[key]})
            for key in ("sites", "synthetic_sites")
        )
        return sites, synthetic

    def _write(self, test: OwnTest | SitesTest) -> None:
        setup, state = self._setup, self._state
        check_something_trained(state, self._progress)
        sites, synthetic = self._contributors()
        data = _label(sites, synthetic, setup.test)
        weights = {m: layout.unflatten(state.weights[m]) for m, layout in self._layouts.items()}
        description = self._description.model_copy(update={"data": data})
        save_ensemble(self._folder.path / MODEL_FILE, description, weights)
        predictions, scores = test.score_final(state.weights, state.lines[-1])
        result = results.describe_settings(setup.settings, data, self._terms.classes) | {
            "fold": None,
            "tested_by": "coordinator" if setup.test else "sites",
            "rounds": len(state.lines),
            "kept_round": len(state.lines),
            "seconds": round(sum(line["seconds"] for line in state.lines), 1),
            "sites": sites,
            "synthetic_sites": synthetic,
            "train_patients": [],  # sites do not disclose theirs
            "test_patients": sorted(set(predictions.patients.tolist())) if predictions else [],
            "test": scores,
            "privacy": account(setup.settings, state.releases),
        }
        results.write(self._folder, result, state.lines, predictions, None)

    def _hand_out(self, reception: Reception, door: Door) -> None:
        model = (self._folder.path / MODEL_FILE).read_bytes()
        self._status.stage = "Handing out the model"
        self._progress.say("Handing out the model.")
        owed = door.owed() if door.owed else self._folder.read_result()["sites"]
        if missing := reception.hand_out(model, owed, self._setup.linger_s, door.on_kept):
            self._progress.warn(
                f"The model did not reach {', '.join(missing)}. Repeat this command when they are "
                "back, and it will only hand the model out."
            )


def _label(sites: list[str], synthetic: list[str], test: Dataset | None) -> str:
    """Return how outputs name the data. Nothing synthetic may pass for real."""
    kinds = {name in synthetic for name in sites} | ({test.name == "synthetic"} if test else set())
    return "partly synthetic" if len(kinds) > 1 else "synthetic" if True in kinds else SITES
