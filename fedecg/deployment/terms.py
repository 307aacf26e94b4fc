"""What a coordinator asks of its sites, and what a site says back. Neither holds any data."""

from hashlib import sha256
from typing import Literal

from pydantic import Field, ValidationError

from fedecg.config import Recipe
from fedecg.deployment.records import Name, PublicKey, Record
from fedecg.secagg.wire import VERSION

CHECK_IN_PATH = "/v1/check-in"
# A site that knows `lane_bits` says so in a header, as older coordinators allow no further key.
LANES_HEADER = "Fedecg-Lane-Bits"
MOST_SITES = 10_000


class Terms(Record):
    """They hold for a whole run. `held_out` is the share of its data that a site scores on."""

    run: str = Field(min_length=1, max_length=64)
    recipe: Recipe
    models: tuple[str, ...] = Field(min_length=1, max_length=60)
    classes: tuple[str, ...]
    masked: bool
    held_out: float = Field(ge=0, le=0.5)
    split: Literal["patient", "window"]
    group_size: int = Field(default=1, ge=1)

    def are(self, text: str) -> bool:
        """Tell whether these are the terms that an assignment quotes."""
        try:
            return self == Terms.model_validate_json(text)
        except ValidationError:
            return False

    def synthetic_pack(self) -> bytes:
        """Return the windows that phones are sent, as this machine makes them."""
        from fedecg.inference.packing import pack_synthetic  # it loads torch

        return pack_synthetic(self.recipe.filters)

    def synthetic_hash(self) -> str:
        """Return what an assignment names those windows by."""
        return sha256(self.synthetic_pack()).hexdigest()

    def continues(self, kept: "Terms") -> bool:
        """Tell whether these are the kept terms, which an earlier release stored with no groups."""
        known = "group_size" in kept.model_fields_set
        return self == (kept if known else kept.model_copy(update={"group_size": self.group_size}))


class CheckIn(Record):
    """A site's request to connect, which enrols it the first time."""

    release: str
    name: Name
    token: str
    link_key: str
    public_key: PublicKey


class Welcome(Record):
    """The answer to a `CheckIn`. `clock` is the coordinator's, in seconds since 1970.

    A site is `owed` the final model until it has kept it, and again after a rewind.
    """

    terms: Terms
    node_id: int
    clock: float
    owed: bool = False


class Briefing(Record):
    """What a connected site is told before it takes part, and again when a peer arrives."""

    release: str
    terms: Terms
    roster: dict[Name, PublicKey] = Field(max_length=MOST_SITES)


class Introduction(Record):
    """The answer to a `Briefing`, and all that a coordinator learns about one site.

    The fields from `min_cohort` to `exclusive` are of its `Policy`. With `takes_synthetic` it is
    a phone that trains on the coordinator's synthetic windows.
    """

    name: Name
    public_key: PublicKey
    members: tuple[str, ...] = Field(default=(), max_length=60)
    protocol: int = VERSION
    min_cohort: int = Field(default=3, ge=3)
    colluding: int = Field(default=0, ge=0, le=MOST_SITES)
    security_bits: int = Field(default=40, ge=20, le=256)
    exclusive: bool = False
    takes_synthetic: bool = False
    scores: bool = False
    synthetic: bool = False
    refusal: str = Field(default="", max_length=500)

    @property
    def obstacle(self) -> str:
        """Why the site cannot speak with this coordinator, if its protocol is another."""
        theirs = self.protocol if "protocol" in self.model_fields_set else 1
        if theirs == VERSION:
            return ""
        return (
            f"the coordinator speaks version {VERSION} of the masking protocol, and {self.name} "
            f"version {theirs}. {self.name if theirs < VERSION else 'The coordinator'} must upgrade"
        )
