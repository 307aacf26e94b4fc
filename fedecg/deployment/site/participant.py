"""A real site's side of the ClientApp. Masking steps load neither its data nor torch."""

import json
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import safetensors

from fedecg.deployment.records import BRIEFING, MODEL, fingerprint, mismatch, release
from fedecg.deployment.site.budget import Budget
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.home import Home
from fedecg.errors import InputError
from fedecg.federation.site import Site
from fedecg.progress import Progress
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import MIN_COHORT, Policy
from fedecg.secagg.ledger import FileLedger
from fedecg.signal.arrays import Floats, Ints
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.deployment.site.holdings import Holdings
    from fedecg.deployment.terms import Terms
    from fedecg.federation.task import Task


class Participant:
    """It answers from its home and its choices. A message can only ask."""

    def __init__(self, home: Home, choices: Choices, progress: Progress) -> None:
        self._home, self._choices, self._progress = home, choices, progress
        self._budget = Budget(Path(choices.budget or home.budget).expanduser(), choices)
        self._site: Site | None = None
        self._holdings: Holdings | None = None

    def accept(self, terms: "Terms") -> None:
        """Keep a run's terms, or refuse them. Once kept, they cannot change."""
        self._choices.check(terms)
        kept = type(terms).load(self._home.terms) if self._home.terms.exists() else None
        if self._home.owner.run not in (None, terms.run):
            raise Refusal("the run is not the one that the site was invited to")
        if kept and kept.run == terms.run and kept != terms:
            raise Refusal("the run's settings have changed since the site joined it")
        if self._choices.epsilon and not self._home.pins.exists():
            raise Refusal(
                "the site's --epsilon holds only among real peers, since each adds a share of the "
                "noise. Pin them with --roster FILE, which may start empty"
            )
        self._budget.check(terms)
        if kept != terms:
            terms.save(self._home.terms)
            self._site = self._holdings = None

    def holdings(self) -> "Holdings":
        """Return the site's data, read under the kept terms."""
        from fedecg.deployment.site.holdings import Holdings
        from fedecg.deployment.terms import Terms

        if self._holdings is None:
            terms = Terms.load(self._home.terms)
            scores = self._choices.members(terms.models) == terms.models
            self._holdings = Holdings.load(self._choices.data, terms, scores=scores)
        if self._holdings.dataset.classes != self._holdings.terms.classes:
            raise Refusal("the run's classes are not those of the site's data")
        return self._holdings

    def site(self) -> Site:
        """Return the site, with its roster as it is pinned now."""
        home, choices = self._home, self._choices
        if self._site is None:
            terms = json.loads(home.terms.read_bytes())  # `Terms` would import SciPy
            honest = terms["recipe"].get("epsilon") and terms["recipe"]["honest_clients"]
            self._site = Site(
                home.identity,
                {},
                Policy(
                    min_cohort=choices.min_cohort, min_honest=honest or MIN_COHORT, run=terms["run"]
                ),
                FileLedger(home.ledger),
                choices.members(terms["models"]),
                lambda _: self.holdings().training(),
                home.memory,
                allows_plain=choices.allow_plain,
                vet=self._vet,
                confusions=self._confusions,
                on_trained=self._note_round,
                load_patients=lambda: self.holdings().training_patients(),
                spend=lambda: self._budget.charge(self.holdings().terms),
            )
        self._site.roster = home.roster()
        return self._site

    def _vet(self, task: "Task") -> None:
        terms = self.holdings().terms
        self._choices.check(terms)
        agreed = terms.recipe, terms.classes, terms.masked or task.scoring
        if (task.recipe, task.classes, task.masked) != agreed:
            raise Refusal("the task departs from the settings that the site accepted")
        if not 1 <= task.round <= terms.recipe.rounds:
            raise Refusal(f"the run has no round {task.round}")
        self._began = time.monotonic()

    def _confusions(self, vectors: Mapping[str, Floats]) -> Ints:
        if not len(self.holdings().held_out):
            raise Refusal("it holds no data out")
        return self.holdings().confusions(vectors)

    def _note_round(self, task: "Task") -> None:
        seconds = time.monotonic() - self._began
        self._progress.say(f"round {task.round}/{task.recipe.rounds}  trained in {seconds:.1f} s")

    def answer(self, subject: str, body: bytes) -> bytes:
        """Answer a briefing, or keep the final model."""
        if subject == BRIEFING:
            return self._introduce(body)
        if subject != MODEL:
            raise InputError(f"The coordinator sent a '{subject[:40]}'. Check both versions.")
        try:
            safetensors.deserialize(body)
        except safetensors.SafetensorError:
            raise InputError("The coordinator sent a damaged model, which was not kept.") from None
        write_atomically(self._home.model, body)
        return b"kept"

    def _introduce(self, body: bytes) -> bytes:
        from fedecg.deployment.terms import Briefing, Introduction

        identity = self._home.identity
        own = Introduction(name=identity.name, public_key=identity.public_key.hex())
        try:
            if (theirs := json.loads(body).get("release")) != release():
                raise Refusal(mismatch(theirs, release()))
            briefing = Briefing.model_validate_json(body)
            self.accept(briefing.terms)
            for name, key in self._home.meet(briefing.roster).items():
                self._progress.say(f"New peer {name}, with fingerprint {fingerprint(key)}")
            holdings = self.holdings()
        except Refusal as refusal:
            self._progress.warn(f"Standing by: {refusal}.")
            own.refusal = str(refusal)[:500]
        else:
            own.members, own.min_cohort = self.site().members, self.site().policy.smallest_cohort()
            own.scores = len(holdings.held_out) > 0
            own.synthetic = holdings.dataset.name == "synthetic"
        return own.to_bytes()

    def report_failure(self, error: Exception) -> None:
        """Tell the operator what the coordinator is not told."""
        known = isinstance(error, InputError)
        detail = str(error) if known else "".join(traceback.format_exception(error))
        self._progress.warn(f"A request could not be answered: {detail}")
