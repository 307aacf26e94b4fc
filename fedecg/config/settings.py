"""Everything that decides a run, and the checks on it."""

from collections.abc import Mapping
from typing import Annotated, Literal, Unpack

import tomli_w
from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic_core import ErrorDetails

from fedecg.config.given import check_data, check_defence, check_partition, completed, several
from fedecg.config.options import Options
from fedecg.config.recipe import SMALLEST_COHORT, Recipe, checked_by
from fedecg.config.tables import Table
from fedecg.data.given import PTBXL_FOLDS
from fedecg.data.partitions import BY_TRAIT
from fedecg.data.tasks import BeatTask
from fedecg.errors import InputError, suggest
from fedecg.models.members import DEFAULT_MEMBERS, MEMBER, MEMBERS, check_member
from fedecg.pieces import ATTACK, CALLBACK, METRIC, Piece
from fedecg.secagg.encoding import MAX_NARROW_COHORT
from fedecg.signal.filters import Filters

FORMAT = 1
# A sweep names its runs after a hash of their files, which later keys must leave as they were.
_UNWRITTEN_AT_DEFAULT = (
    *("loss", "metrics", "callbacks", "validation"),
    *("compare", "screening", "clean_run"),
)


_Members = Annotated[tuple[str, ...], checked_by(several(MEMBER))]


class Settings(Recipe):
    """Everything that decides a run, checked and frozen. Each setting is a keyword argument.

    Raises `InputError` about the first fault.

    >>> Settings(clients=10, strategy="fedprox").rounds
    20
    """

    format: int = FORMAT
    data: Annotated[str | tuple[str, ...], checked_by(check_data)] = "synthetic"
    vocabulary: str | None = Field(default=None, min_length=1)
    split: Literal["patient", "window"] = "patient"
    fold: int | Literal["all", "none"] = 0
    folds: int = Field(default=4, ge=2, le=100)
    validation_fold: int | None = Field(default=None, ge=0)
    copy_before_split: bool = False
    class_limit: int | None = Field(default=None, ge=1)
    partition: Annotated[str, checked_by(check_partition)] = "patient"
    clients: int = Field(default=6, ge=1, le=10_000)
    clients_per_round: int | None = Field(default=None, ge=1)
    group_size: int = Field(default=1, ge=1)
    patients_per_client: float = Field(default=10, ge=1)
    dropout: float = Field(default=0.0, ge=0, lt=1)
    aggregation: Literal["secure", "plain"] = "secure"
    models: _Members = DEFAULT_MEMBERS
    client_models: dict[str, _Members] = Field(default_factory=dict)
    pretrain_steps: int | None = Field(default=None, ge=0, le=1_000_000)
    imagenet_weights: str | None = None
    server_learning_rate: float | None = Field(default=None, gt=0)
    server_momentum: float = Field(default=0.9, ge=0, lt=1)
    patience: int = Field(default=0, ge=0)
    validation_share: float = Field(default=0.2, gt=0, lt=1)
    baseline: Literal["pooled", "alone"] | None = None
    only_client: int | None = Field(default=None, ge=0)
    compare: bool = False
    init: str | None = Field(default=None, min_length=1)
    validation: bool = False
    attack: Annotated[str, checked_by(ATTACK.check)] | None = None
    attackers: int | None = Field(default=None, ge=1)
    defence: Annotated[str, checked_by(check_defence)] | None = None
    screening: bool = True
    clean_run: bool = True
    metrics: Annotated[tuple[str, ...], checked_by(several(METRIC))] = ()
    callbacks: Annotated[tuple[str, ...], checked_by(several(CALLBACK))] = ()

    def __init__(self, /, **settings: Unpack[Options]) -> None:
        try:
            super().__init__(**completed(settings))
        except ValidationError as error:
            raise InputError(_explain(error.errors()[0])) from None

    @field_validator("format")
    @classmethod
    def _check_format(cls, found: int) -> int:
        if found != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}; upgrade fedecg")
        return found

    @field_validator("fold", mode="before")
    @classmethod
    def _check_fold(cls, fold: object) -> object:
        if fold not in ("all", "none") and not str(fold).isdecimal():
            raise ValueError("give a fold's number, 'all' or 'none'")
        return fold

    @field_validator("client_models")
    @classmethod
    def _name_as_in_models(
        cls, chosen: dict[str, tuple[str, ...]], so_far: ValidationInfo
    ) -> dict[str, tuple[str, ...]]:
        """Objects that share a name are numbered by their place, which differs between lists."""

        def key(name: str) -> int | None:
            return id(vars(name)["target"]) if "target" in getattr(name, "__dict__", ()) else None

        names = {key(name): name for name in so_far.data.get("models", ()) if key(name)}
        return {client: tuple(names.get(key(n), n) for n in own) for client, own in chosen.items()}

    @model_validator(mode="after")
    def _check_members(self) -> "Settings":
        if not self.models:
            raise ValueError("models names no member")
        kind = isinstance(self.the_task, BeatTask), bool(self.the_task.leads)
        for name in self.models:
            if not check_member(name).fits(*kind) and name in MEMBERS:
                fitting = ", ".join(other for other in MEMBERS if MEMBERS[other].fits(*kind))
                raise ValueError(f"{name} does not fit the task {self.task}. Choose from {fitting}")
            if self.models.count(name) > 1:
                raise ValueError(f"models names '{name}' twice")
        for client, names in self.client_models.items():
            if not names or set(names) - set(self.models):
                raise ValueError(
                    f"client_models must give client {client} some of {', '.join(self.models)}"
                )
        return self

    @model_validator(mode="after")
    def _check_known_cohorts(self) -> "Settings":
        return self if self.data_decides_clients else self._check_cohorts()

    def _check_cohorts(self) -> "Settings":
        for client in self.client_models.keys() - map(str, range(self.clients)):
            raise ValueError(
                f"client_models names client '{client}'; they run from 0 to {self.clients - 1}"
            )
        if (self.clients_per_round or 0) > self.clients:
            raise ValueError(f"clients_per_round is more than the {self.clients} clients")
        if self.only_client is not None and (
            self.baseline != "alone" or self.only_client >= self.clients
        ):
            raise ValueError(
                f"only_client needs baseline = 'alone', and to be under {self.clients}"
            )
        if self.group_size > self.clients or (self.clients_per_round or 0) % self.group_size:
            raise ValueError("group_size must be at most clients, and divide clients_per_round")
        if self.attackers and not self.attack:
            raise ValueError("attackers needs an attack. Pass --attack, e.g. --attack flip-labels")
        if self.attack and (self.attackers or 1) > self.clients:
            raise ValueError(f"attackers is more than the {self.clients} clients")
        for name in self.models:
            cohort = self.cohort_size(name)
            if cohort == 0:
                raise ValueError(f"no client trains {name}. Take it out of models")
            if self.masked and cohort < SMALLEST_COHORT:
                raise ValueError(
                    f"only {cohort} of the clients would train {name} in a round, and a sum over "
                    f"fewer than {SMALLEST_COHORT} exposes them. Use more clients, or pass "
                    "--aggregation plain"
                )
            if self.lane_bits == 16 and cohort > MAX_NARROW_COHORT:
                raise ValueError(
                    f"{cohort:,} clients would train {name} in a round, and 16-bit lanes resolve "
                    f"the sum of {MAX_NARROW_COHORT:,} at most. Pass --clients-per-round, or "
                    "leave out --lane-bits"
                )
        return self

    @model_validator(mode="after")
    def _check_lanes(self) -> "Settings":
        if self.lane_bits == 16 and self.aggregation == "plain":
            raise ValueError("lane_bits = 16 is for masked uploads. Leave out --aggregation plain")
        return self

    @model_validator(mode="after")
    def _check_groups_for_defence(self) -> "Settings":
        if self.defence and self.clients_per_round and self.clients_per_round < 3 * self.group_size:
            raise ValueError(f"a defence needs clients_per_round of {3 * self.group_size} or more")
        if not (self.defence and self.masked):
            return self
        if self.group_size < max(SMALLEST_COHORT, self.honest_clients or 0):
            raise ValueError(
                f"under masks, a defence works on the sums of fixed groups, so group_size must be "
                f"{max(SMALLEST_COHORT, self.honest_clients or 0)} or more"
            )
        if not self.data_decides_clients and self.clients < 3 * self.group_size:
            raise ValueError(
                f"under masks, a defence needs three groups of {self.group_size} to compare. "
                f"Pass --clients {3 * self.group_size} or --aggregation plain"
            )
        return self

    @model_validator(mode="after")
    def _check_split(self) -> "Settings":
        for key, fold in (("fold", self.fold), ("validation_fold", self.validation_fold)):
            is_tenth = fold == self.folds == PTBXL_FOLDS  # PTB-XL's own name for fold 0
            if isinstance(fold, int) and fold >= self.folds and not is_tenth:
                raise ValueError(f"there is no {key} {fold}. Choose from 0 to {self.folds - 1}")
        if self.validation_fold is not None and (
            isinstance(self.fold, str) or (self.fold - self.validation_fold) % self.folds == 0
        ):
            raise ValueError("validation_fold needs fold to be the number of another fold")
        if self.validation_fold is not None and self.folds < 3:
            raise ValueError("validation_fold needs 3 folds or more, to leave one to train on")
        if self.copy_before_split and self.split != "window":
            raise ValueError("copy_before_split needs split = 'window'")
        if self.copy_before_split and (self.the_task.leads or self.the_task.multilabel):
            raise ValueError("copy_before_split needs a task with one lead and one class a window")
        return self

    @model_validator(mode="after")
    def _check_comparison(self) -> "Settings":
        if self.compare and self.baseline:
            raise ValueError("compare trains both baselines itself. Leave out --baseline")
        if self.compare and self.fold == "none":
            raise ValueError("compare needs a test set, and fold = 'none' leaves none")
        return self

    @model_validator(mode="after")
    def _check_privacy(self) -> "Settings":
        whole = self.partition == "patient" or self.data_decides_clients  # the plan checks a user's
        if self.epsilon and not self.masked:
            raise ValueError(
                "epsilon needs masks, since each client adds only a share of the noise. "
                "Leave out --aggregation plain and --baseline"
            )
        if self.epsilon and self.copy_before_split:
            raise ValueError("epsilon cannot go with copy_before_split, which mixes clients' data")
        if self.epsilon and self.privacy_unit == "patient" and not whole:
            raise ValueError(
                "privacy_unit = 'patient' needs each patient at one client. Use --partition patient"
            )
        if self.epsilon and self.privacy_unit == "patient" and self.split != "patient":
            raise ValueError(
                "privacy_unit = 'patient' cannot go with a window split, which scores the "
                "protected patients with no noise. Use --split patient"
            )
        return self

    @property
    def sources(self) -> tuple[str, ...]:
        """What `data` names, whether that is one source or several."""
        return (self.data,) if isinstance(self.data, str) else self.data

    @property
    def data_decides_clients(self) -> bool:
        """Whether the partition makes as many clients as it finds, whatever `clients` says."""
        return self.partition in BY_TRAIT or isinstance(self.partition, Piece)

    def with_clients(self, clients: int) -> "Settings":
        """Return these settings with the number of clients that the data gave, checked."""
        try:
            return self.model_copy(update={"clients": clients})._check_cohorts()
        except ValueError as error:
            raise InputError(f"{str(error)[0].upper()}{str(error)[1:]}.") from None

    @property
    def units_per_client(self) -> float:
        """How many protected units the server takes a client to hold. It is never told."""
        return self.patients_per_client if self.privacy_unit == "patient" else 1

    def cohort_size(self, member: str) -> int:
        """Return how many clients may train a member in one round."""
        cohort = sum(member in self.members_of(client) for client in range(self.clients))
        return min(cohort, self.clients_per_round or cohort)

    @property
    def masked(self) -> bool:
        """A baseline has one client, and so nothing to hide its update among."""
        return self.aggregation == "secure" and self.baseline is None

    @property
    def uploads(self) -> str:
        """What clients send, in a run's summary."""
        if not self.masked:
            return "plain updates, no masks"
        return "masked updates" + " in 16-bit lanes" * (self.lane_bits == 16)

    def members_of(self, client: int) -> tuple[str, ...]:
        """Return the members that a client trains."""
        chosen = self.client_models.get(str(client), self.models)
        return tuple(name for name in self.models if name in chosen)

    def recipe(self) -> Recipe:
        """Return the part of the settings that clients are sent."""
        return Recipe(**{key: getattr(self, key) for key in Recipe.model_fields})

    def own_pieces(self) -> dict[str, Piece]:
        """Return the user's code in these settings, each under its key and its name."""
        names = [(key, getattr(self, key) or "") for key in ("partition", "attack")]
        names += super().own_pieces().items()
        names += [(k, n) for k in ("models", "metrics", "callbacks") for n in getattr(self, k)]
        return {f"{key} = {name}": name for key, name in names if isinstance(name, Piece)}

    def given(self) -> Table:
        """Return the keys that were set, with the objects behind their names."""
        return {key: getattr(self, key) for key in self.model_fields_set}

    def as_table(self) -> Table:
        """Return the settings as TOML or JSON values; those not in use are left out."""
        table = self.model_dump(mode="json", exclude_none=True)
        # A callback decides no weights, so a run can be repeated or resumed without its object.
        table["callbacks"] = [str(n) for n in self.callbacks if not Piece.at(n).given]
        usual = self.the_task.settings  # left out, a 0 would come back as the task's default
        for key in ("local_epochs", "frozen_share"):
            if not (table[key] or usual.get(key)):
                del table[key]
        for key in _UNWRITTEN_AT_DEFAULT:
            if table[key] == [] or table[key] == type(self).model_fields[key].default:
                del table[key]
        return table

    def as_toml(self) -> str:
        """Return a file that repeats the run."""
        return tomli_w.dumps({"format": self.format} | self.as_table())


def parse_settings(table: Mapping[str, object]) -> Settings:
    """Return checked settings from keys that no type checker has seen."""
    return Settings(**table)  # type: ignore[arg-type]


def _explain(fault: ErrorDetails) -> str:
    place = [str(part) for part in fault["loc"]]
    key, cause = ".".join(place), fault["msg"].removeprefix("Value error, ").rstrip(".")
    if key in ("grid", "variant"):
        return f"'{key}' belongs to a sweep. Run the file with: fedecg sweep FILE --out DIR"
    if fault["type"] == "extra_forbidden":
        known = Filters.model_fields if len(place) > 1 else Settings.model_fields
        return f"Unknown setting '{key}'. {suggest(place[-1], known)}"
    if not place or isinstance(fault.get("ctx", {}).get("error"), InputError):
        return cause if cause.endswith(("?", ".")) else f"{cause}."
    return f"{key} cannot be {fault['input']!r}: {cause.replace('Input should', 'it should')}."
