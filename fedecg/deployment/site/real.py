"""The `Site` of a real participant, which does not take the coordinator's word."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fedecg.federation.checks import Check
from fedecg.federation.site import Site
from fedecg.secagg.context import Context
from fedecg.secagg.errors import Refusal, require
from fedecg.signal.arrays import Floats, Ints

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
        terms = self.owner.holdings().terms
        self.owner.choices.check(terms)
        agreed = terms.recipe, terms.classes, terms.masked or assignment.scoring
        require((assignment.recipe, assignment.classes, assignment.masked) == agreed, Check.TERMS)
        require(terms.are(assignment.terms), Check.TERMS)
        require(1 <= assignment.round <= terms.recipe.rounds, Check.ROUND)
        if assignment.synthetic:
            require(assignment.synthetic == terms.synthetic_hash(), Check.SYNTHETIC)
        for told in () if assignment.scoring else exchanges.values():
            require(assignment.starts_alike(self.identity.name, told, self.policy), Check.HISTORY)
        self.owner.check_cover()

    def spend(self) -> None:
        owner = self.owner
        owner.budget.charge(owner.holdings().terms, pinned=owner.home.pins.exists())

    def confusions(self, vectors: Mapping[str, Floats]) -> Ints:
        if not len(self.owner.holdings().held_out):
            raise Refusal("it holds no data out")
        return self.owner.holdings().confusions(vectors)

    def train(self, lesson: "Lesson") -> tuple[dict[str, Floats], int]:
        with self.owner.hiding("training"):
            began = time.monotonic()
            trained = super().train(lesson)
            count = f"{lesson.assignment.round}/{lesson.assignment.recipe.rounds}"
            self.owner.progress.say(f"round {count}  trained in {time.monotonic() - began:.1f} s")
        return trained
