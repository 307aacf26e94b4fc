"""The real libraries, on local files. Each run is interrupted once and resumed."""

import json
import os

import pytest

import fedecg
from tests.pieces.test_resume import interrupt


def tracked(simulate, out, tracker):
    with pytest.raises(KeyboardInterrupt):
        simulate(out=out, rounds=3, callbacks=[tracker, interrupt])
    run = simulate(out=out, rounds=3, callbacks=[tracker], resume=True)
    lines = map(json.loads, (run.folder / "rounds.jsonl").read_text().splitlines())
    return [(line["round"], pytest.approx(line["loss"])) for line in lines]


def test_tensorboard_has_every_round(simulate, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    losses = tracked(simulate, tmp_path / "run", "tensorboard")
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    assert [(event.step, event.value) for event in events.Scalars("loss")] == losses


def test_mlflow_has_every_round_in_one_run(simulate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uri = f"sqlite:///{tmp_path}/tracking.db"
    losses = tracked(simulate, tmp_path / "run", fedecg.MLflow(uri))
    import mlflow
    from mlflow.telemetry import get_telemetry_client

    client = mlflow.MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name("fedecg").experiment_id])
    assert (run.info.status, run.data.params["rounds"]) == ("FINISHED", "3")
    assert [(m.step, m.value) for m in client.get_metric_history(run.info.run_id, "loss")] == losses
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true" and get_telemetry_client() is None
