"""A run over real sites, from its checkpoint to its finished folder and each site's model.

A site that misses a deadline is asked for nothing until it answers again, and Flower gives a dead
one up after a minute. If a drop-out breaks a group or a site's minimum, the round is run again
without them, before anything is unmasked. One that summed nothing is tried three times.

A site helps to unmask each round for one set of sites only. So a round is abandoned if its cohort
must change after a probe, or after a crash between its sum and its checkpoint. So is one whose
cohort changes after the uploads, where pinned and unpinned sites are mixed or the new cohort allows
for another number of colluders.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from fedecg.data.windows import Dataset
from fedecg.deployment.coordinator.door import Door
from fedecg.deployment.coordinator.reception import Reception
from fedecg.deployment.coordinator.scores import SitesTest
from fedecg.deployment.coordinator.setup import SITES, Setup
from fedecg.deployment.coordinator.status import Status
from fedecg.deployment.terms import Terms
from fedecg.federation.fleet import Fleet, Listener, Node, policy_of
from fedecg.federation.queries import Queries
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import MODEL_FILE, load_ensemble
from fedecg.processes import usable_cores
from fedecg.progress import Progress
from fedecg.report.example import page_of
from fedecg.report.run import render_run
from fedecg.run.callbacks import Callback, Round
from fedecg.run.engine import Engine
from fedecg.run.folder import RunFolder
from fedecg.run.results import Facts
from fedecg.run.scores.histograms import SummedCounts
from fedecg.run.scores.types import Result, RoundLine
from fedecg.run.scoring import OwnTest, scoring_threads

if TYPE_CHECKING:
    from flwr.serverapp import Grid

_COUNTS = "counts.npz"
_ATTEMPTS = 3
_RETURN_S = 60.0  # after a restart, Flower's nodes may take 20 s to try again


@dataclass(kw_only=True)
class _Guests(Fleet):
    reception: Reception

    def nodes(self) -> Sequence[Node]:
        return self.reception.gather()

    def wait_for(self, names: Sequence[str]) -> bool:
        self.reception.await_group(names)
        return True


class Coordinator(Callback, Listener):
    """The engine, with real sites. Making one loads the checkpoint, or pre-trains."""

    def __init__(
        self,
        setup: Setup,
        terms: Terms,
        folder: RunFolder,
        status: Status,
        progress: Progress,
        door: Door | None = None,
    ) -> None:
        self._setup, self._terms, self._folder = setup, terms, folder
        self._status, self._progress, self._door = status, progress, door or Door()
        self._engine = None
        self._synthetic: set[str] = set()  # a site may have gone by the time that a round is scored
        if folder.result.exists():
            status.lines = folder.read_rounds()
        else:
            self._engine = Engine(
                setup.settings, SITES, setup.fingerprint(), folder, usable_cores(), progress
            )
            status.lines = self._engine.state.lines

    def run(self, grid: "Grid") -> None:
        """Do what is left of the run, and hand the model out."""
        setup, lines = self._setup, self._status.lines
        self._reception = reception = Reception(
            Queries(grid), self._terms, self._door.vouches, setup.deadline_s, self._progress
        )
        if lines:
            count = max(setup.settings.clients, lines[-1]["clients"])
            reception.expect(count, min(setup.deadline_s, _RETURN_S))
        else:
            reception.expect(setup.settings.clients, math.inf)
        self._status.reception, self._status.stage = reception, ""
        if self._engine:
            self._train(self._engine, grid)
        self._door.offer(
            len(lines), lambda: load_ensemble(self._folder.path, setup.settings.models)
        )
        self._hand_out()

    def _train(self, engine: Engine, grid: "Grid") -> None:
        setup, settings = self._setup, self._setup.settings
        fleet = _Guests(
            grid,
            policy=policy_of(settings),
            run=self._terms.run,
            terms=self._terms.model_dump_json(),
            deadline_s=setup.deadline_s,
            poll_s=setup.poll_s,
            attempts=_ATTEMPTS,
            listener=self,
            reception=self._reception,
        )
        self._description = engine.ensemble.description
        with scoring_threads(usable_cores()) as threads:
            test = (
                OwnTest(engine.ensemble, settings.metrics, threads, setup.test.windows)
                if setup.test
                else SitesTest(
                    fleet,
                    self._reception,
                    self._terms,
                    self._progress,
                    engine.ensemble,
                    self._folder.path / _COUNTS,
                    engine.state.screened,
                )
            )
            engine.train(fleet, test, [self])
            lines = engine.state.lines
            facts, page = self._facts(lines), page_of(settings)
            if isinstance(test, SitesTest) and (summed := test.last_sum(lines[-1])):
                facts["initial"], page = summed.initial, partial(_page_with_curves, summed.test)
            engine.finish(test, facts, page)

    def on_step(self, step: str, awaited: Collection[str]) -> None:
        self._status.note_step(step, awaited)
        if not awaited:
            self._synthetic |= {n for n, s in self._reception.sites().items() if s[1].synthetic}

    def on_miss(self, client: str) -> None:
        self._reception.note_miss(client)

    def on_start(self, round: Round) -> None:
        """Offer the model as it stands, unless its weights are still random."""
        trained = any(line["clients"] for line in round.history)
        data = self._facts(round.history)["data"] if trained else "synthetic"

        def make() -> Ensemble:
            ensemble = Ensemble(self._description.model_copy(update={"data": data}))
            ensemble.load(round.weights)
            return ensemble

        if trained or round.settings.pretrain_steps:
            self._door.offer(round.number, make)

    def on_round(self, round: Round) -> None:
        round.line["sites"] = round.clients
        round.line["synthetic_sites"] = sorted(self._synthetic.intersection(round.clients))
        self.on_start(round)

    def _facts(self, lines: Sequence[RoundLine]) -> Facts:
        test = self._setup.test
        sites = sorted({name for line in lines for name in line["sites"]})
        synthetic = sorted({name for line in lines for name in line["synthetic_sites"]})
        return {
            "data": _label(sites, synthetic, test),
            "fold": None,
            "tested_by": "coordinator" if test else "sites",
            "sites": sites,
            "synthetic_sites": synthetic,
            "train_patients": [],  # sites do not disclose theirs
            "test_patients": sorted(set(test.windows.patients.tolist())) if test else [],
        }

    def _hand_out(self) -> None:
        model, door = (self._folder.path / MODEL_FILE).read_bytes(), self._door
        self._status.stage = "Handing out the model"
        self._progress.say("Handing out the model.")
        owed = door.owed(self._folder.read_result()["sites"])
        if missing := self._reception.hand_out(model, owed, self._setup.linger_s, door.note_kept):
            self._progress.warn(
                f"The model did not reach {', '.join(missing)}. Repeat this command when they are "
                "back, and it will only hand the model out."
            )


def _page_with_curves(
    counts: SummedCounts, result: Result, lines: list[RoundLine], _: object
) -> str:
    return render_run(result, lines, counts, None)


def _label(sites: list[str], synthetic: list[str], test: Dataset | None) -> str:
    """Return how outputs name the data. Nothing synthetic may pass for real."""
    kinds = {name in synthetic for name in sites} | ({test.name == "synthetic"} if test else set())
    return "partly synthetic" if len(kinds) > 1 else "synthetic" if True in kinds else SITES
