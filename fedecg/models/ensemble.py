"""The global model: members that vote, with what is needed to use them.

Members' log-probabilities, or log-odds for findings, are averaged by their votes.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, WrapValidator, model_validator
from scipy.special import expit, softmax

from fedecg.data.tasks import Task, task_named
from fedecg.data.tasks.kinds import MOST_CLASSES
from fedecg.data.windows import Signals
from fedecg.models.layers import Blueprint
from fedecg.models.network import (
    Weights,
    as_input,
    build_network,
    get_weights,
    layout_of,
    logits_of,
    set_weights,
    view_of,
)
from fedecg.models.views import VIEWS
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import Filters

BATCH = 64

Vectors = Mapping[str, Floats]  # each member's weights, as its layout orders them
# pydantic would make a plain string of a `Piece`, and so lose the object behind it.
_MemberName = Annotated[str, WrapValidator(lambda name, check: check(name) and name)]


class Description(BaseModel):
    """All of a model but its weights. `votes` gives each member's say; `data` is its source.

    In a multilabel task, `calibration` has a slope and an offset for each class, which turn the
    members' log-odds into true ones. A class is called above its entry in `thresholds`, or else
    above 0.5. `untaught` are the classes that no training example was known to have.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    task: str
    classes: tuple[str, ...] = Field(min_length=1, max_length=MOST_CLASSES)
    size: str = Field(pattern="^(compact|thesis)$")
    norm: str = Field(pattern="^(batch|group)$")
    votes: dict[_MemberName, PositiveFloat] = Field(min_length=1)
    filters: Filters
    data: str
    split: str
    leads: tuple[str, ...] | None = None  # these two are given where the task is not a built-in one
    multilabel: bool | None = None
    calibration: tuple[tuple[PositiveFloat, float], ...] | None = None
    thresholds: tuple[Annotated[float, Field(ge=0, le=1)], ...] | None = None
    untaught: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _check_thresholds(self) -> "Description":
        for name, values in (("threshold", self.thresholds), ("calibration", self.calibration)):
            if values is not None and len(values) != len(self.classes):
                raise ValueError(f"it should have a {name} for each class")
        return self

    @property
    def the_task(self) -> Task:
        return task_named(self.task, self.classes, self.leads, self.multilabel)

    @property
    def blueprint(self) -> Blueprint:
        task = self.the_task
        return Blueprint(len(self.classes), self.size, self.norm, task.width, len(task.leads))


class Ensemble:
    """Members' log-probabilities, or log-odds in a multilabel task, averaged by their votes."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self._multilabel = description.the_task.multilabel
        self.networks = {
            member: build_network(member, description.blueprint).eval()
            for member in description.votes
        }
        self.layouts = {member: layout_of(network) for member, network in self.networks.items()}

    def load(self, weights: Mapping[str, Weights]) -> None:
        """Give each member its weights."""
        for member, network in self.networks.items():
            set_weights(network, weights[member])

    def holding(self, vectors: Vectors) -> "Ensemble":
        """Return the ensemble, now with these weights."""
        self.load({m: layout.unflatten(vectors[m]) for m, layout in self.layouts.items()})
        return self

    def weights(self) -> dict[str, Weights]:
        """Return a copy of each member's weights."""
        return {member: get_weights(network) for member, network in self.networks.items()}

    def make_views(self, windows: Floats) -> dict[str, Floats]:
        """Return cleaned windows, or beats, in every view that a member takes."""
        windows = windows[..., : self.description.blueprint.width]  # without a beat's second view
        return {
            view: VIEWS[view].make(windows) for view in set(map(view_of, self.networks.values()))
        }

    def ask_members(self, views: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return each member's probabilities for one batch."""
        inputs = {view: as_input(batch) for view, batch in views.items()}
        classes = len(self.description.classes)
        with torch.inference_mode():
            logits = {
                member: logits_of(member, network, inputs[view_of(network)], classes)
                for member, network in self.networks.items()
            }
            squash = torch.sigmoid if self._multilabel else partial(torch.softmax, dim=1)
            return {member: squash(own.float()).cpu().numpy() for member, own in logits.items()}

    def answer(self, windows: Signals, batch: int = BATCH) -> dict[str, Floats]:
        """Return each member's probabilities for any number of cleaned windows."""
        batches = (windows[start : start + batch] for start in range(0, len(windows), batch))
        return join_batches([self.ask_members(self.make_views(own)) for own in batches])

    def combine(self, members: Mapping[str, Floats]) -> Floats:
        """Return the ensemble's probabilities from its members'."""
        return vote(members, self.description.votes, self._multilabel, self.description.calibration)


def as_logits(probabilities: Floats, multilabel: bool) -> Floats:
    """Return what votes average. No member is taken to be quite certain."""
    logs = np.log(np.maximum(probabilities, 1e-12))
    return logs - np.log(np.maximum(1 - probabilities, 1e-7)) if multilabel else logs


def vote(
    members: Mapping[str, Floats],
    votes: Mapping[str, float],
    multilabel: bool,
    calibration: Sequence[tuple[float, float]] | None = None,
) -> Floats:
    """Return the probabilities that members come to with these votes."""
    logits = [as_logits(members[member], multilabel) for member in votes]
    mean = np.average(logits, axis=0, weights=list(votes.values()))
    if calibration:
        slopes, offsets = np.transpose(calibration)
        mean = slopes * mean + offsets
    return expit(mean) if multilabel else softmax(mean, axis=1)


def join_batches(batches: list[dict[str, Floats]]) -> dict[str, Floats]:
    """Return the members' answers to several batches as one."""
    return {member: np.concatenate([batch[member] for batch in batches]) for member in batches[0]}
