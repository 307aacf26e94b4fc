"""The `Site` of a real participant, which does not take the coordinator's word."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fedecg.federation.checks import Check
from fedecg.federation.messages import unpack_model
from fedecg.federation.site import Site
from fedecg.secagg.context import Context
from fedecg.secagg.errors import Refusal, require
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:
    from fedecg.data.windows import Windows
    from fedecg.deployment.site.participant import Participant
    from fedecg.federation.assignment import Assignment, Lesson


@dataclass(kw_only=True)
class RealSite(Site):
    """Its data, limits and budget are those of its `owner`."""

    owner: "Participant"

    def windows(self) -> "Windows":
        return self.owner.holdings().training()

    def vet(self, assignment: "Assignment", exchanges: Mapping[str, Context]) -> None:
        terms = self.owner.terms()
        self.owner.choices.check(terms)
        agreed = terms.recipe, terms.classes, terms.masked or assignment.scoring
        require((assignment.recipe, assignment.classes, assignment.masked) == agreed, Check.TERMS)
        require(terms.are(assignment.terms), Check.TERMS)
        require(1 <= assignment.round <= terms.recipe.rounds, Check.ROUND)
        if assignment.synthetic:
            require(self.owner.knows_synthetic(assignment.synthetic), Check.SYNTHETIC)
        for told in () if assignment.scoring else exchanges.values():
            require(assignment.starts_alike(self.identity.name, told, self.policy), Check.HISTORY)
        self.owner.get_ready()

    def spend(self) -> None:
        owner = self.owner
        owner.budget.charge(owner.holdings().terms, pinned=owner.home.pins.exists())

    def score(self, lesson: "Lesson") -> tuple[Floats, int]:
        holdings = self.owner.holdings()
        if not lesson.models.keys() == lesson.assignment.models.keys() == {*holdings.terms.models}:
            raise Refusal("it does not score that model")
        if not len(holdings.held_out):
            raise Refusal("it holds no data out")
        sent = {member: unpack_model(model) for member, model in lesson.models.items()}
        vectors = {member: vector for member, (vector, _) in sent.items()}
        if not lesson.assignment.last:
            return holdings.round_values(vectors), len(holdings.test)
        start = {member: vector for member, (_, vector) in sent.items() if len(vector)}
        values = holdings.last_values(vectors, start)
        self._keep_start(start)
        return values.astype(float), 1

    def _keep_start(self, start: Mapping[str, Floats]) -> None:
        """Keep the model before round 1 for the site's own page, as the site first saw it."""
        if start and len(self.owner.holdings().held_out) and not self.owner.home.read_start():
            self.owner.home.keep_start(start)

    def train(self, lesson: "Lesson") -> tuple[dict[str, Floats], int]:
        with self.owner.hiding("training"):
            began = time.monotonic()
            trained = super().train(lesson)
            count = f"{lesson.assignment.round}/{lesson.assignment.recipe.rounds}"
            self.owner.progress.say(f"round {count}  trained in {time.monotonic() - began:.1f} s")
        if lesson.assignment.round == 1:
            self._keep_start({m: unpack_model(model)[0] for m, model in lesson.models.items()})
        return trained
