"""The keys of `Settings` as arguments, so that an editor completes and checks them."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypedDict

from fedecg.data.tasks import Task
from fedecg.signal.filters import Filters

if TYPE_CHECKING:
    from fedecg.run.callbacks import Callback
    from fedecg.strategies.fedavg import Strategy
    from fedecg.training.attacks import Attack

_Path = str | PathLike[str]
_Function = str | Callable[..., object]  # a built-in name, `file.py:Name`, or the object


class Options(TypedDict, total=False):
    """docs/configuration.md gives each one's meaning, limits and default."""

    format: int

    data: object  # a name, a folder, `Recordings`, a torch Dataset, a function, or a list
    vocabulary: _Path | None
    task: str | Task
    classes: str | Sequence[str] | None
    leads: str | Sequence[str] | None
    multilabel: bool | None
    split: Literal["patient", "window"]
    fold: int | Literal["all", "none"]
    folds: int
    validation_fold: int | None
    validation: bool
    validation_share: float
    patience: int
    class_limit: int | None
    copy_before_split: bool
    filters: Filters | Mapping[str, float | Sequence[float]]
    seed: int
    metrics: _Function | Sequence[_Function]
    callbacks: "_Function | Callback | Sequence[_Function | Callback]"

    clients: int
    partition: _Function
    rounds: int
    clients_per_round: int | None
    group_size: int
    dropout: float
    aggregation: Literal["secure", "plain"]
    strategy: "str | Strategy | type[Strategy]"
    proximal_mu: float
    server_learning_rate: float | None
    server_momentum: float
    baseline: Literal["pooled", "alone"] | None
    only_client: int | None
    attack: "str | Attack | type[Attack] | None"
    attackers: int | None
    clean_run: bool
    defence: str | None
    screening: bool

    epsilon: float | None
    delta: float
    privacy_unit: Literal["client", "patient"]
    patient_update: Literal["training", "gradient"] | None
    clip: float | None
    honest_clients: int | None
    patients_per_client: float

    models: _Function | Sequence[_Function]
    client_models: Mapping[str, Sequence[_Function]]
    compare: bool
    init: _Path | None
    size: Literal["compact", "thesis"]
    norm: Literal["batch", "group"]
    pretrain_steps: int | None
    imagenet_weights: _Path | None
    loss: _Function
    local_steps: int
    local_epochs: float
    batch_size: int
    optimiser: _Function
    learning_rate: float
    schedule: Literal["cosine", "linear", "constant"]
    frozen_share: float
    weight_decay: float
    precision: Literal["float32", "bfloat16"]
    balance: Literal["pursuit", "duplicate", "none"]
    class_size: int
    disguise: bool
    synthetic_share: float | None
