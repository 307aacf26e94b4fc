"""What a site decides for itself, and the terms that it therefore refuses."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fedecg.errors import InputError, suggest
from fedecg.models.members import MEMBERS, check_member
from fedecg.pieces import Piece
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import MIN_COHORT, Policy

if TYPE_CHECKING:
    from fedecg.deployment.terms import Terms

REPLY_S = 15.0
_MOST_NOTCHES = 8
_UNSEARCHABLE_BITS = (
    128  # no search over cohorts or names finds an unsafe ring, so it needs no beacon
)


class Choices(BaseModel):
    """Each is a flag of `fedecg join`. No message can change one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    data: str | tuple[str, ...] = Field(min_length=1)
    vocabulary: str | None = None
    models: tuple[str, ...] = tuple(MEMBERS)
    plugin: tuple[str, ...] = ()
    threads: int = Field(1, ge=1, le=1024)
    min_cohort: int = Field(3, ge=3)
    min_group: int = Field(1, ge=1)
    trust_peers: int | None = Field(None, ge=MIN_COHORT - 1)
    min_examples: int = Field(64, ge=1)
    max_examples: int = Field(100_000, ge=1)
    max_batch: int = Field(64, ge=2)
    alone: bool = True
    allow_plain: bool = False
    allow_large: bool = False
    allow_residuals: bool = False
    epsilon: float | None = Field(None, gt=0)
    delta: float = Field(1e-5, gt=0, le=0.01)
    privacy_unit: Literal["client", "patient"] = "client"
    budget: str | None = Field(None, min_length=1)
    reply_time: float = Field(REPLY_S, gt=0, le=36_000)

    @field_validator("models", mode="before")
    @classmethod
    def _check_members(cls, given: Any) -> list[str]:
        names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
        for name in names:
            check_member(name)
        return names

    @field_validator("plugin", mode="before")
    @classmethod
    def _split_paths(cls, given: object) -> object:
        return given.split(",") if isinstance(given, str) else given

    def members(self, asked: tuple[str, ...] | list[str]) -> tuple[str, ...]:
        """Return those of a run's members that this site trains, in the run's order."""
        return tuple(dict.fromkeys(member for member in asked if member in self.models))

    def policy(
        self, *, run: str, honest: int | None, group_size: int, peers: int, pinned: bool = False
    ) -> Policy:
        """Return what the site holds each sum to. `honest` clients share a private run's noise.

        With `trust_peers`, all of its other `peers` may collude, and be seated in any cohort.
        """
        policy = Policy(
            min_cohort=self.min_cohort,
            min_honest=honest or MIN_COHORT,
            group_size=max(group_size, self.min_group),
            pinned=pinned,
            exclusive=pinned and not honest,  # a private peer's noise is new in each upload
            run=run,
        )
        if self.trust_peers is None:
            return policy
        awaited = self.trust_peers + 1 if peers < self.trust_peers else 0
        return replace(
            policy,
            min_cohort=max(self.min_cohort, awaited),
            corrupt=0,
            colluding=max(peers - self.trust_peers, 0),
            security_bits=_UNSEARCHABLE_BITS,
        )

    def check(self, terms: "Terms") -> None:
        """Refuse terms that would expose or exhaust this site, and name the flag that allows it."""
        recipe = terms.recipe
        examples = recipe.local_steps * recipe.batch_size
        most = recipe.local_steps * recipe.largest_batch
        # Members that take leads train on strips, of which four make a window.
        batch = max(recipe.batch_size, recipe.largest_batch // (4 if recipe.the_task.leads else 1))
        if recipe.the_task.unit == "beat":  # a beat is under a quarter of a window
            batch, most = batch // 4, most // 4
        synthetic_share = recipe.synthetic_share or 0.0
        own = round(examples * (1 - synthetic_share))
        for refused, reason, flag in (
            (not self.members(terms.models), "has no member that this site trains", "--models"),
            (not (terms.masked or self.allow_plain), "does not mask updates", "--allow-plain"),
            (
                examples < self.min_examples,
                f"makes an update from only {examples} windows, which could reveal them",
                "--min-examples",
            ),
            (
                synthetic_share > 0.5 and own < self.min_examples,
                f"draws only {own} of its {examples} windows from this site, "
                "which could reveal them",
                "--min-examples",
            ),
            (
                terms.group_size < self.min_group,
                f"has no fixed groups of {self.min_group} or more",
                "--min-group",
            ),
            (
                recipe.epsilon
                and (recipe.honest_clients or 0) > (self.trust_peers or math.inf) + 1,
                f"shares its noise among {recipe.honest_clients} honest sites",
                "--trust-peers",
            ),
            (most > self.max_examples, f"draws {most:,} windows a round", "--max-examples"),
            (batch > self.max_batch, f"has batches of {batch}", "--max-batch"),
            (
                recipe.size != "compact" and not self.allow_large,
                "trains full-size networks, which take gigabytes",
                "--allow-large",
            ),
            (
                recipe.lane_bits == 16 and not self.allow_residuals,
                "has 16-bit lanes, by which a coordinator could carry an update into a later sum",
                "--allow-residuals",
            ),
        ):
            if refused:
                raise Refusal(f"the run {reason}. The site can accept that with {flag}")
        try:
            recipe.trusting([Piece.at(path) for path in self.plugin])
        except InputError as error:
            raise Refusal(str(error).rstrip(".")) from None
        if self.epsilon and not recipe.epsilon:
            raise Refusal("the run has no differential privacy, which the site's --epsilon needs")
        if self.epsilon and (recipe.privacy_unit, self.privacy_unit) == ("patient", "client"):
            raise Refusal(
                "the run protects each patient, not the site as a whole. "
                "The site can accept that with --privacy-unit patient"
            )
        if recipe.epsilon and (terms.held_out or not terms.masked):
            raise Refusal("the run asks for scores or plain updates, which escape its epsilon")
        if len(recipe.filters.mains_hz) > _MOST_NOTCHES:
            raise Refusal(f"the run has more than {_MOST_NOTCHES} mains filters")

    def limit_threads(self) -> None:
        """Hold the numerical libraries to `threads`, whether or not they are loaded yet."""
        from threadpoolctl import threadpool_limits

        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ[f"{library}_NUM_THREADS"] = str(self.threads)
        threadpool_limits(self.threads)


def parse_choices(table: Mapping[str, Any]) -> Choices:
    """Return checked choices. Keys may be spelt as flags are, with dashes."""
    try:
        return Choices.model_validate({k.replace("-", "_"): v for k, v in table.items()})
    except ValidationError as error:
        fault = error.errors()[0]
        key, cause = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ").rstrip(".")
        if fault["type"] == "extra_forbidden":
            cause = f"unknown. {suggest(key, Choices.model_fields)}"
        raise InputError(f"--{key.replace('_', '-')}: {cause}") from None
