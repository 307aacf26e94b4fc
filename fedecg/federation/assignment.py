"""All that clients are told to work from in a round. It loads SciPy, which masking steps avoid.

Every client of a round is sent the same assignment, and masks are bound to its digest. What differs
by client is in its table, so each sees what the others were told.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

from fedecg.config import Recipe
from fedecg.federation.checks import Check
from fedecg.secagg.context import Context
from fedecg.secagg.errors import require
from fedecg.secagg.graph import Policy

Label = Annotated[str, StringConstraints(pattern="^[0-9a-f]{0,32}$")]  # it goes in a file's name


def hash_of(content: bytes) -> str:
    """Return what an assignment names bytes by."""
    return sha256(content).hexdigest()


class Row(BaseModel):
    """Clients that train the same members, each from the memory with the same label, or none.

    `residuals` labels what they carry over from an upload in 16-bit lanes. Peers that know of no
    such lanes must read and hash the same row, so it is unwritten when empty.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    names: tuple[str, ...]
    since: dict[str, Label]
    residuals: dict[str, Label] = Field(default={}, exclude_if=lambda labels: not labels)

    def past(self, member: str) -> tuple[str | None, str]:
        """Return the labels of all that its clients bring to a member's update."""
        return self.since.get(member), self.residuals.get(member, "")


def tabulate(
    since: Mapping[str, Mapping[str, str]], residuals: Mapping[str, Mapping[str, str]] = {}
) -> tuple[Row, ...]:
    """Return the table of each client's label for each member. `residuals` go by member first."""
    alike = defaultdict(list)
    for name, labels in sorted(since.items()):  # a repeat of the round needs the same digest
        carried = tuple((m, own) for m in labels if (own := residuals.get(m, {}).get(name)))
        alike[tuple(labels.items()), carried].append(name)
    return tuple(
        Row(names=tuple(names), since=dict(memories), residuals=dict(carried))
        for (memories, carried), names in alike.items()
    )


class Assignment(BaseModel):
    """To train, or with `scoring`, to score the round's model on held-out data.

    `terms` are those that real sites accepted, and empty in a simulation. `models` has the hash of
    each member's, and `synthetic` that of the windows that phones were sent.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    recipe: Recipe
    classes: tuple[str, ...]
    round: int
    masked: bool
    scoring: bool = False
    terms: str = ""
    models: dict[str, str] = {}
    synthetic: str = ""
    table: tuple[Row, ...] = ()

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        names = [name for row in self.table for name in row.names]
        if len(set(names)) < len(names):
            raise ValueError("the table has two rows for one client")
        return self

    @property
    def last(self) -> bool:
        """Whether the run ends with this round."""
        return self.round == self.recipe.rounds

    def digest(self, member: str) -> bytes:
        """Return the hash that masks are bound to: clients with different ones sum to noise."""
        parts = (self.model_dump_json().encode(), member.encode())
        return sha256(b"".join(sha256(part).digest() for part in parts)).digest()

    def row_of(self, name: str) -> dict[str, str]:
        """Return the members that a client trains, with the label of its memory of each."""
        return next((row.since for row in self.table if name in row.names), {})

    def past_of(self, name: str, member: str) -> tuple[str | None, str]:
        """Return the labels of a client's memory of a member, and of its residual."""
        return next((row.past(member) for row in self.table if name in row.names), (None, ""))

    def label_after(self, member: str, since: str) -> str:
        """Return the label of the memory that this round leaves. A real one names all its past."""
        if not self.terms:
            return str(self.round)
        return hash_of(self.digest(member) + since.encode())[:32]

    def starts_alike(self, name: str, told: Context, policy: Policy) -> bool:
        """Tell whether every sum that could hold a client also holds enough that start as it does.

        A server that gave the others a memory that stills them would get one update as the sum.
        """
        own = self.past_of(name, told.member)
        equals = {n for row in self.table if row.past(told.member) == own for n in row.names}
        group = told.group_of(told.positions[name])
        hides = len(group) >= policy.min_honest + policy.colluders(len(told.cohort))
        return equals.issuperset(group if hides else told.cohort)


@dataclass(frozen=True)
class Lesson:
    """One client's part of an assignment. Nothing else of a request reaches training or scoring."""

    assignment: Assignment
    models: dict[str, bytes]
    since: dict[str, str]

    @classmethod
    def of(
        cls, assignment: Assignment, name: str, members: tuple[str, ...], sent: Mapping[str, bytes]
    ) -> "Lesson":
        """Return it, once the models that were `sent` prove to be those that the digest covers."""
        since = assignment.row_of(name)
        models = {m: sent.get(m, b"") for m in members if m in assignment.models}
        # Members share their batches, so a shorter list would change the others' updates.
        require(models and since.keys() == models.keys(), Check.ROW)
        require(all(hash_of(v) == assignment.models[m] for m, v in models.items()), Check.MODELS)
        return cls(assignment, models, since)
