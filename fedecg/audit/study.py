"""What an audit is of, and how hard it tries. Every stage takes one `Study`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedecg.config import Settings, Table
from fedecg.data.tasks import BeatTask, Task
from fedecg.data.windows import FALSE_BEAT, Windows
from fedecg.pieces import Kind
from fedecg.run.defaults import resolve, with_clients

if TYPE_CHECKING:
    from fedecg.run.plan import Plan

FORMAT = 1
EPSILON = 8.0
FEATURE_MEMBER = "rhythm-net"
AUDIT_ATTACK = Kind("audit attack", {})

# The worst case, which a server could ask for: the update is the gradient of one clean window.
ONE_STEP: Table = {
    "local_steps": 1,
    "local_epochs": 0.0,
    "batch_size": 2,
    "optimiser": "sgd",
    "learning_rate": 0.1,
    "weight_decay": 0.0,
    "disguise": False,
    "balance": "none",
    "synthetic_share": 0.0,
    "precision": "float32",
}
_OF_THE_COHORT = (
    *("client_models", "clients_per_round", "group_size", "dropout", "partition"),
    *("honest_clients", "clip", "strategy", "server_learning_rate"),
)
_OF_PRIVACY = ("epsilon", "clip", "honest_clients")


@dataclass(frozen=True)
class Effort:
    """The sizes of the side experiments. The three main runs go by the settings alone."""

    targets: int = 24
    matched_targets: int = 6
    matching_steps: int = 200
    decoder_steps: int = 1500
    cohorts: tuple[int, ...] = (3, 6, 12, 24, 48)
    shadows: int = 60
    canary_runs: int = 80
    utility_cohorts: tuple[int, ...] = (10, 100, 1000)
    utility_rounds: int = 5
    utility_tests: int = 600
    utility_runs: int = 5
    epsilons: tuple[float, ...] = (1, 8, 64)


QUICK = Effort(
    targets=6,
    matched_targets=2,
    matching_steps=40,
    decoder_steps=500,
    cohorts=(3, 6, 12),
    shadows=20,
    canary_runs=6,
    utility_cohorts=(10, 100),
    utility_rounds=3,
    utility_tests=200,
    utility_runs=1,
    epsilons=(1, 8),
)


@dataclass(frozen=True)
class Study:
    """`table` holds the user's settings but those `changed`, and `folder` is where the audit goes.

    `attacks` gives the digest of each of the user's. `everywhere` holds settings of the cohort that
    the side experiments keep all the same.
    """

    table: Table
    effort: Effort
    folder: Path
    attacks: Mapping[str, str] = field(default_factory=dict)
    changed: tuple[str, ...] = ()
    everywhere: Table = field(default_factory=dict)

    def settings(self, mode: str) -> Settings:
        """Return the settings of the main run in a mode."""
        asked = in_mode(self.table, mode)
        return with_clients(asked, len(self.plan.clients)) if asked.data_decides_clients else asked

    def side(self, mode: str, **changes: object) -> Settings:
        """Return settings for one round of a cohort of the audit's choosing."""
        return in_mode(self.side_table(**changes), mode)

    def side_table(self, **changes: object) -> Table:
        """Return the same as a table, which leaves the mode open."""
        kept = {key: value for key, value in self.table.items() if key not in _OF_THE_COHORT}
        return kept | self.everywhere | {"rounds": 1} | changes

    @cached_property
    def plan(self) -> "Plan":
        from fedecg.run.plan import dataset_of, make_plan  # it loads torch

        settings = in_mode(self.table, "masked")
        return make_plan(dataset_of(settings), settings)

    def for_workers(self) -> "Study":
        """Return a copy that holds the windows in place of their source, which may be spent."""
        study = replace(
            self, table=self.table | {"data": self.settings("plain").as_table()["data"]}
        )
        vars(study)["plan"] = self.plan
        return study

    @cached_property
    def task(self) -> Task:
        return in_mode(self.table, "plain").the_task

    @property
    def classes(self) -> tuple[str, ...]:
        return self.task.classes

    @property
    def has_features(self) -> bool:
        """Whether `FEATURE_MEMBER` fits the task."""
        return not (self.task.leads or isinstance(self.task, BeatTask))

    @cached_property
    def test(self) -> Windows:
        """The windows of patients whom no client holds, without a detector's errors."""
        test = self.plan.test
        if self.plan.dataset.unmatched is None:
            return test
        return test[(test.labels != FALSE_BEAT) & np.isfinite(test.signals[:]).all(axis=1)]

    @cached_property
    def training(self) -> Windows:
        """The windows of the patients whom clients hold."""
        windows = self.plan.dataset.windows
        held = np.concatenate([client.windows.patients for client in self.plan.clients])
        return windows[np.isin(windows.patients, held)]

    def rng(self) -> np.random.Generator:
        """Return a generator that gives the same draws each time, so that modes can be paired."""
        return np.random.default_rng(self.table.get("seed", 0))


def in_mode(table: Table, mode: str) -> Settings:
    """Return checked settings for `plain`, `masked` or `dp`."""
    table = table | {"aggregation": "plain" if mode == "plain" else "secure"}
    if mode != "masked":
        table.pop("lane_bits", None)
    if mode != "dp":
        return resolve({key: value for key, value in table.items() if key not in _OF_PRIVACY})
    if "epsilon" not in table and table.get("norm") == "batch":
        del table["norm"]  # a run's file states this default, which --epsilon would have changed
    if table.get("strategy") in ("scaffold", "fedbn"):
        del table["strategy"]
    return resolve({"epsilon": EPSILON} | table)
