"""A real site's side of the ClientApp. Masking steps load neither its data nor torch."""

import json
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import safetensors

from fedecg.deployment.records import BRIEFING, MODEL, fingerprint, mismatch, release
from fedecg.deployment.site.budget import Budget
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.home import Home
from fedecg.errors import InputError
from fedecg.federation.messages import Request
from fedecg.federation.site import Site
from fedecg.pieces import Piece
from fedecg.progress import Progress
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import MIN_COHORT, Policy
from fedecg.secagg.ledger import FileLedger
from fedecg.signal.arrays import Floats, Ints
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.data.windows import Windows
    from fedecg.deployment.site.holdings import Holdings
    from fedecg.deployment.terms import Terms
    from fedecg.federation.assignment import Assignment


class Participant:
    """It answers from its home and its choices. A message can only ask."""

    def __init__(self, home: Home, choices: Choices, progress: Progress) -> None:
        self._home, self.choices, self.progress = home, choices, progress
        self.budget = Budget(Path(choices.budget or home.budget).expanduser(), choices)
        self._site: Site | None = None
        self._holdings: Holdings | None = None

    def accept(self, terms: "Terms") -> None:
        """Keep a run's terms, or refuse them. Once kept, they cannot change."""
        self.choices.check(terms)
        kept = type(terms).load(self._home.terms) if self._home.terms.exists() else None
        if self._home.owner.run not in (None, terms.run):
            raise Refusal("the run is not the one that the site was invited to")
        if kept and kept.run == terms.run and kept != terms:
            raise Refusal("the run's settings have changed since the site joined it")
        if self.choices.epsilon and not self._home.pins.exists():
            raise Refusal(
                "the site's --epsilon holds only among real peers, since each adds a share of the "
                "noise. Pin them with --roster FILE, which may start empty"
            )
        self.budget.check(terms)
        if kept != terms:
            terms.save(self._home.terms)
            self._site = self._holdings = None

    def holdings(self) -> "Holdings":
        """Return the site's data, read under the kept terms."""
        from fedecg.deployment.site.holdings import Holdings
        from fedecg.deployment.terms import Terms

        if self._holdings is None:
            terms = Terms.load(self._home.terms)
            scores = self.choices.members(terms.models) == terms.models
            self._holdings = Holdings.load(
                self.choices.data, terms, scores=scores, vocabulary=self.choices.vocabulary
            )
        if self._holdings.dataset.classes != self._holdings.terms.classes:
            raise Refusal("the run's classes are not those of the site's data")
        return self._holdings

    def site(self) -> Site:
        """Return the site, with its roster as it is pinned now."""
        home, choices = self._home, self.choices
        if self._site is None:
            terms = json.loads(home.terms.read_bytes())  # `Terms` would import SciPy
            honest = terms["recipe"].get("epsilon") and terms["recipe"]["honest_clients"]
            self._site = _RealSite(
                identity=home.identity,
                roster={},
                policy=Policy(
                    min_cohort=choices.min_cohort, min_honest=honest or MIN_COHORT, run=terms["run"]
                ),
                ledger=FileLedger(home.ledger),
                members=choices.members(terms["models"]),
                folder=home.memory,
                plugins=tuple(map(Piece.at, choices.plugin)),
                allows_plain=choices.allow_plain,
                owner=self,
            )
        self._site.roster = home.roster()
        return self._site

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
                self.progress.say(f"New peer {name}, with fingerprint {fingerprint(key)}")
            holdings = self.holdings()
        except Refusal as refusal:
            self.progress.warn(f"Standing by: {refusal}.")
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
        self.progress.warn(f"A request could not be answered: {detail}")


@dataclass(kw_only=True)
class _RealSite(Site):
    """Its data, limits and budget are those of its `owner`."""

    owner: Participant

    def windows(self) -> "Windows":
        return self.owner.holdings().training()

    def vet(self, assignment: "Assignment") -> None:
        terms = self.owner.holdings().terms
        self.owner.choices.check(terms)
        agreed = terms.recipe, terms.classes, terms.masked or assignment.scoring
        if (assignment.recipe, assignment.classes, assignment.masked) != agreed:
            raise Refusal("the task departs from the settings that the site accepted")
        if not 1 <= assignment.round <= terms.recipe.rounds:
            raise Refusal(f"the run has no round {assignment.round}")

    def spend(self) -> None:
        self.owner.budget.charge(self.owner.holdings().terms)

    def confusions(self, vectors: Mapping[str, Floats]) -> Ints:
        if not len(self.owner.holdings().held_out):
            raise Refusal("it holds no data out")
        return self.owner.holdings().confusions(vectors)

    def train(self, request: Request, assignment: "Assignment") -> tuple[dict[str, Floats], int]:
        began = time.monotonic()
        trained = super().train(request, assignment)
        count = f"{assignment.round}/{assignment.recipe.rounds}"
        self.owner.progress.say(f"round {count}  trained in {time.monotonic() - began:.1f} s")
        return trained
