"""A real site's side of the ClientApp. Masking steps load neither its data nor torch."""

import json
import traceback
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import safetensors

from fedecg.deployment.records import BRIEFING, MODEL, SYNTHETIC, fingerprint, mismatch, release
from fedecg.deployment.site.budget import Budget
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.home import Home
from fedecg.deployment.site.pace import Pace, Work
from fedecg.deployment.site.real import RealSite
from fedecg.errors import InputError
from fedecg.federation.site import Site
from fedecg.pieces import Piece
from fedecg.progress import Progress
from fedecg.secagg.errors import Refusal
from fedecg.secagg.ledger import FileLedger
from fedecg.storage import write_atomically

if TYPE_CHECKING:
    from fedecg.config import Table
    from fedecg.deployment.site.holdings import Holdings
    from fedecg.deployment.site.protection import Protection
    from fedecg.deployment.terms import Terms


class Participant:
    """It answers from its home and its choices. A message can only ask."""

    def __init__(self, home: Home, choices: Choices, progress: Progress) -> None:
        self.home, self.choices, self.progress = home, choices, progress
        self.budget = Budget(Path(choices.budget or home.budget).expanduser(), choices)
        self._site: Site | None = None
        self._holdings: Holdings | None = None
        self._covered: Holdings | None = None
        self._told: Protection | None = None
        self._offered: Mapping[str, str] = {}

    def accept(self, terms: "Terms") -> None:
        """Keep a run's terms, or refuse them. Once kept, they cannot change."""
        self.choices.check(terms)
        kept = type(terms).load(self.home.terms) if self.home.terms.exists() else None
        if self.home.owner.run not in (None, terms.run):
            raise Refusal("the run is not the one that the site was invited to")
        if kept and kept.run == terms.run and not terms.continues(kept):
            raise Refusal("the run's settings have changed since the site joined it")
        if self.choices.epsilon and not self.home.pins.exists():
            raise Refusal(
                "the site's --epsilon holds only among real peers, since each adds a share of the "
                "noise. Pin them with --pin or --roster FILE"
            )
        self.budget.check(terms)
        if not kept or kept != terms or "group_size" not in kept.model_fields_set:
            terms.save(self.home.terms)
            self._site = self._holdings = None

    def terms(self) -> "Terms":
        """Return the kept terms, without reading the data."""
        from fedecg.deployment.terms import Terms

        return self._holdings.terms if self._holdings else Terms.load(self.home.terms)

    def holdings(self) -> "Holdings":
        """Return the site's data, read under the kept terms."""
        from fedecg.deployment.site.holdings import Holdings

        if self._holdings is None:
            terms = self.terms()
            scores = self.choices.members(terms.models) == terms.models
            self._holdings = Holdings.load(
                self.choices.data, terms, scores=scores, vocabulary=self.choices.vocabulary
            )
        if self._holdings.dataset.classes != self._holdings.terms.classes:
            raise Refusal("the run's classes are not those of the site's data")
        return self._holdings

    def check_cover(self) -> None:
        """Refuse to train on too few examples. Only the operator hears how many there are."""
        from fedecg.deployment.site.cover import lack_of_cover

        holdings = self.holdings()
        if self._covered is not holdings:
            terms, fewest = holdings.terms, self.choices.min_examples
            if lack := lack_of_cover(holdings.training(), len(terms.classes), terms.recipe, fewest):
                self.progress.warn(f"An update could reveal this site's examples. {lack}")
                raise Refusal(
                    "an update would come from too few of the site's examples to hide them. "
                    "The site can add data, or accept that with --min-examples"
                )
            self._covered = holdings

    def get_ready(self) -> None:
        """Read and check the data, in hidden time. Under `flwr run` each process has to."""
        if self._covered is None or self._covered is not self._holdings:
            with self.hiding("preparing"):
                self.check_cover()

    def hiding(self, work: Work) -> AbstractContextManager[None]:
        """In a private run, make the block take a time that the data does not decide."""
        if not self._stored_terms()["recipe"].get("epsilon"):
            return nullcontext()
        return Pace(self.home.pace, self.choices.reply_time, self.progress).hiding(work)

    def site(self) -> Site:
        """Return the site, with its roster as it is pinned now, and the policy that follows."""
        home, choices, terms = self.home, self.choices, self._stored_terms()
        policy = choices.policy(
            run=terms["run"],
            honest=terms["recipe"].get("epsilon") and terms["recipe"]["honest_clients"],
            group_size=terms.get("group_size", 1),
            peers=home.count_peers(),
            pinned=home.pins.exists(),
        )
        self._site = self._site or RealSite(
            identity=home.identity,
            roster={},
            policy=policy,
            ledger=FileLedger(home.ledger),
            members=choices.members(terms["models"]),
            folder=home.memory,
            plugins=tuple(map(Piece.at, choices.plugin)),
            allows_plain=choices.allow_plain,
            owner=self,
        )
        self._site.roster, self._site.policy = home.roster(), policy
        return self._site

    def rest(self) -> None:
        """Let go of the examples that were made ready for training."""
        self._site = None

    def _stored_terms(self) -> "Table":
        return dict(json.loads(self.home.terms.read_bytes()))  # `Terms` would import SciPy

    def tell_protection(self) -> None:
        """Say what the site is protected against, at first and whenever that has changed."""
        from fedecg.deployment.site.protection import protection

        found = protection(self.holdings().terms, self.choices, self.home)
        if found != self._told:
            self._told = found
            self.progress.say(found.now, "bold")
            if found.next:
                self.progress.say(f"For more: {found.next}")

    def answer(self, subject: str, body: bytes) -> bytes:
        """Answer a briefing, check the phones' synthetic windows, or keep the final model."""
        if subject == BRIEFING:
            return self._introduce(body)
        if subject == SYNTHETIC:
            return self._check_synthetic(body)
        if subject != MODEL:
            raise InputError(f"The coordinator sent a '{subject[:40]}'. Check both versions.")
        try:
            safetensors.deserialize(body)
        except safetensors.SafetensorError:
            raise InputError("The coordinator sent a damaged model, which was not kept.") from None
        write_atomically(self.home.model, body)
        return b"kept"

    def _check_synthetic(self, packed: bytes) -> bytes:
        """Windows made to still the phones' updates would leave this site's bare in the sum."""
        from fedecg.federation.assignment import hash_of
        from fedecg.inference.packing import is_synthetic_pack

        if is_synthetic_pack(packed, self.terms().recipe.filters):
            write_atomically(self.home.synthetic, hash_of(packed))
        else:
            self.progress.warn(
                "The phones' synthetic windows are not those that this site makes, so it sits out "
                "rounds with phones. Compare versions of fedecg and NumPy with the coordinator."
            )
        return b"seen"

    def knows_synthetic(self, digest: str) -> bool:
        """Tell whether this is the hash of windows that the site has checked, or makes itself."""
        checked = self.home.synthetic
        return (checked.exists() and checked.read_text() == digest) or (
            digest == self.terms().synthetic_hash()
        )

    def _introduce(self, body: bytes) -> bytes:
        from fedecg.deployment.terms import Briefing, Introduction

        identity = self.home.identity
        own = Introduction(name=identity.name, public_key=identity.public_key.hex())
        try:
            if (theirs := json.loads(body).get("release")) != release():
                raise Refusal(mismatch(theirs, release()))
            briefing = Briefing.model_validate_json(body)
            self.accept(briefing.terms)
            self._meet(briefing.roster)
            self.get_ready()
        except Refusal as refusal:
            self.progress.warn(f"Standing by: {refusal}.")
            own.refusal = str(refusal)[:500]
        else:
            self.tell_protection()
            holdings, site = self.holdings(), self.site()
            own.members, own.min_cohort = site.members, site.policy.smallest_cohort()
            own.colluding, own.security_bits = site.policy.colluding, site.policy.security_bits
            own.exclusive = site.policy.exclusive
            own.scores = len(holdings.held_out) > 0
            own.synthetic = holdings.dataset.name == "synthetic"
        return own.to_bytes()

    def _meet(self, roster: Mapping[str, str]) -> None:
        from fedecg.deployment.site.protection import pinning_step

        try:
            for name, key in self.home.meet(roster).items():
                self.progress.say(f"New peer {name}, with fingerprint {fingerprint(key)}")
        finally:
            if (offered := self.home.offered()) != self._offered and len(offered) > 1:
                self._offered = offered
                self.progress.say(self.home.code_line())
                if self.home.strangers(offered):
                    self.progress.say(pinning_step(self.home))

    def report_failure(self, error: Exception) -> None:
        """Tell the operator what the coordinator is not told."""
        known = isinstance(error, InputError)
        detail = str(error) if known else "".join(traceback.format_exception(error))
        self.progress.warn(f"A request could not be answered: {detail}")
