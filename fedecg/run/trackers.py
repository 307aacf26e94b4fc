"""Callbacks that send each round's numbers to TensorBoard or MLflow. Both are extras."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType

from fedecg.errors import InputError
from fedecg.run.callbacks import Callback, Round
from fedecg.run.folder import Run
from fedecg.storage import writing


def _numbers(scores: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, float]]:
    """Yield the numbers in nested scores, under names that both tools take."""
    for key, value in scores.items():
        name = prefix + "".join(c if c.isalnum() or c in "_-" else "_" for c in key)
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{name}/")
        elif isinstance(value, int | float) and name != "round":
            yield name, float(value)


def _require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"The callback {extra} needs an extra. In fedecg's folder: pip install '.[{extra}]'"
        ) from None


class TensorBoard(Callback):
    """Writes event files to `tensorboard/` in the run's folder, or under `folder` by run."""

    def __init__(self, folder: str | PathLike[str] | None = None) -> None:
        self._folder = folder
        self._library = _require("torch.utils.tensorboard", "tensorboard")

    def on_start(self, round: Round) -> None:
        place = round.folder / "tensorboard"
        if self._folder is not None:
            inner = (
                round.folder.parent.name if (round.folder.parent / "config.toml").exists() else ""
            )
            place = Path(self._folder, inner, round.folder.name)
        with writing(place):  # what an interrupted round wrote is dropped
            self._writer = self._library.SummaryWriter(place, purge_step=round.number + 1)

    def on_round(self, round: Round) -> None:
        for name, value in _numbers(round.line):
            self._writer.add_scalar(name, value, round.number)
        self._writer.flush()

    def on_finish(self, run: Run) -> None:
        self._writer.close()


class MLflow(Callback):
    """Logs settings and rounds to `uri`: by default MLFLOW_TRACKING_URI, or else ./mlflow.db.

    A resumed run goes on in the same MLflow run. MLflow's telemetry is switched off.
    """

    def __init__(self, uri: str | None = None, experiment: str = "fedecg") -> None:
        os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
        self._library, self._experiment = _require("mlflow", "mlflow"), experiment
        self._uri = (
            uri or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path.cwd()}/mlflow.db"
        )

    def on_start(self, round: Round) -> None:
        client = self._client = self._library.MlflowClient(self._uri)
        found = client.get_experiment_by_name(self._experiment)
        experiment = found.experiment_id if found else client.create_experiment(self._experiment)
        tags = {"fedecg.folder": str(round.folder.resolve())}
        earlier = client.search_runs([experiment]) if round.number else []
        run = next((each for each in earlier if tags.items() <= each.data.tags.items()), None)
        self._id = (run or client.create_run(experiment, None, tags, round.folder.name)).info.run_id
        settings = {} if run else round.settings.as_table()
        texts = {key: v if isinstance(v, str) else json.dumps(v) for key, v in settings.items()}
        client.log_batch(self._id, params=[self._library.entities.Param(*t) for t in texts.items()])

    def on_round(self, round: Round) -> None:
        now_ms, metric = int(time.time() * 1000), self._library.entities.Metric
        numbers = [metric(*number, now_ms, round.number) for number in _numbers(round.line)]
        self._client.log_batch(self._id, metrics=numbers)

    def on_finish(self, run: Run) -> None:
        self._client.set_terminated(self._id)
