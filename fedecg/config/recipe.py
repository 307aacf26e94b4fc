"""The settings that clients are sent."""

from collections.abc import Callable, Collection
from typing import Annotated, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    WrapValidator,
    model_validator,
)

from fedecg.data.tasks import BeatTask, Task, task_named
from fedecg.errors import InputError
from fedecg.pieces import LOSS, OPTIMISER, STRATEGY, Piece, is_own
from fedecg.pieces.loading import short_name, standing_for
from fedecg.signal.filters import Filters

SMALLEST_COHORT = 3
_LARGEST_GROWN_BATCH = 256
_PIECES = ("strategy", "optimiser", "loss")


def checked_by(check: Callable[[object], object]) -> WrapValidator:
    """Keep what `check` returns. pydantic would make a plain string of a `Piece`."""

    def validate(given: object, usual: Callable[[object], object]) -> object:
        usual(checked := check(given))
        return checked

    return WrapValidator(validate)


def _check_optimiser(given: object) -> str:
    """A site finds code by its name, which a lambda must not share with a loss that is one too."""
    nameless = getattr(given, "__name__", "") == "<lambda>"
    return Piece.of(given, "-optimiser") if nameless else OPTIMISER.check(given)


class Recipe(BaseModel):
    """The settings that clients are sent, since they decide how an update is made."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    task: str = Field(default="rhythm", pattern="^[^:]+$")  # never code, wherever it came from
    classes: tuple[str, ...] | None = None
    leads: tuple[str, ...] | None = None
    multilabel: bool | None = None
    size: Literal["compact", "thesis"] = "compact"
    norm: Literal["batch", "group"] = "batch"
    rounds: int = Field(default=20, ge=1, le=100_000)
    seed: int = Field(default=0, ge=0, lt=2**32)
    strategy: Annotated[str, checked_by(STRATEGY.check)] = "fedavg"
    proximal_mu: float = Field(default=0.01, ge=0)
    local_steps: int = Field(default=10, ge=1, le=1_000_000)
    local_epochs: float = Field(default=0.0, ge=0, le=1000)
    batch_size: int = Field(default=32, ge=2, le=4096)
    optimiser: Annotated[str, checked_by(_check_optimiser)] = "adamw"
    loss: Annotated[str, checked_by(LOSS.check)] = "balanced"
    learning_rate: float = Field(default=0.002, gt=0)
    schedule: Literal["cosine", "linear", "constant"] = "cosine"
    frozen_share: float = Field(default=0.0, ge=0, le=1)
    weight_decay: float = Field(default=0.02, ge=0)
    precision: Literal["float32", "bfloat16"] = "float32"
    # Unwritten at 32, so that peers that do not know the key still read and hash the same terms.
    lane_bits: Literal[16, 32] = Field(default=32, exclude_if=lambda bits: bits == 32)
    balance: Literal["pursuit", "duplicate", "none"] = "pursuit"
    class_size: int = Field(default=0, ge=0, le=100_000)
    disguise: bool = True
    synthetic_share: float | None = Field(default=None, ge=0, le=0.9)
    filters: Filters = Filters()
    epsilon: float | None = Field(default=None, ge=0.05, le=1000)
    delta: float = Field(default=1e-5, ge=1e-12, le=0.01)
    privacy_unit: Literal["client", "patient"] = "client"
    patient_update: Literal["training", "gradient"] | None = None
    clip: float | None = Field(default=None, ge=1e-9, le=1e6)
    honest_clients: int | None = Field(default=None, ge=SMALLEST_COHORT, le=1_000_000)

    @model_validator(mode="after")
    def _check_task(self) -> "Recipe":
        if isinstance(self.the_task, BeatTask) and self.balance == "pursuit":
            raise ValueError("balance = 'pursuit' copies only windows. Use 'duplicate' or 'none'")
        if self.the_task.leads or self.the_task.multilabel:
            for key in ("synthetic_share", "pretrain_steps", "copy_before_split"):
                if getattr(self, key, None):  # the last two are keys of `Settings`
                    raise ValueError(f"{key} serves only tasks of one lead and one class a window")
        return self

    @model_validator(mode="after")
    def _check_memory(self) -> "Recipe":
        if self.epsilon and self.strategy in ("scaffold", "fedbn"):
            raise ValueError(
                f"epsilon cannot go with {self.strategy}, whose clients carry data over between "
                "rounds. Choose another --strategy"
            )
        if self.epsilon and self.lane_bits == 16:
            raise ValueError(
                "epsilon cannot go with lane_bits = 16: its noise must be summed exactly, and a "
                "client would carry rounding errors over between rounds. Leave out --lane-bits"
            )
        return self

    @property
    def the_task(self) -> Task:
        """The task that `task`, `classes`, `leads` and `multilabel` describe."""
        return task_named(self.task, self.classes, self.leads, self.multilabel)

    @property
    def largest_batch(self) -> int:
        """How far `local_epochs` may grow a batch. Full-size networks have no memory to spare."""
        grows = self.local_epochs and self.size == "compact"
        return max(self.batch_size, _LARGEST_GROWN_BATCH if grows else 0)

    @property
    def sends_gradients(self) -> bool:
        """Whether a round is one gradient of every patient, in place of local training."""
        chosen = (self.privacy_unit, self.patient_update) == ("patient", "gradient")
        return bool(self.epsilon) and chosen

    def own_pieces(self) -> dict[str, Piece]:
        """Return the user's code that a client would run, by the key that names it."""
        names = {key: getattr(self, key) for key in _PIECES}
        return {key: Piece.at(name) for key, name in names.items() if is_own(name)}

    def trusting(self, trusted: Collection[Piece]) -> Self:
        """Return a peer's recipe with the code in `trusted` behind its names, and no other."""
        found = {}
        for key, name in self.own_pieces().items():
            found[key] = standing_for(name, trusted)
            if found[key] is None:
                raise InputError(
                    f"the run's {key} is {short_name(name)[:80]}, which is not built in. The site "
                    f"can accept that with --plugin FILE.py:{short_name(name)[:80]}"
                )
        return self.model_copy(update=found)
