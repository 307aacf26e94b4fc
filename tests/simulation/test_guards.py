"""Faulty settings, folders and caches. Nothing here trains."""

import errno
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fedecg.config import Recipe, Settings, parse_settings
from fedecg.data.windows import RHYTHM_CLASSES, Dataset, Windows
from fedecg.errors import InputError
from fedecg.models import imagenet
from fedecg.pieces import import_object
from fedecg.progress import show_progress
from fedecg.report.example import page_of
from fedecg.run import results
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.defaults import resolve
from fedecg.run.engine import Engine
from fedecg.run.folder import RunFolder, claim
from fedecg.run.plan import make_plan
from fedecg.run.scores.predictions import Predictions
from fedecg.simulation import launch, nested
from fedecg.simulation.comparing import compare_folders
from fedecg.simulation.summary import summary_rows, unused_settings
from fedecg.simulation.sweep import run_sweep
from fedecg.training.entries import make_once
from fedecg.training.pretraining import pretrained_weights
from fedecg.training.synthetic import cache_entry
from tests.simulation.commands import CNN, write_config


@pytest.fixture
def progress():
    with show_progress(quiet=True) as shown:
        yield shown


@pytest.fixture
def dataset():
    rows = np.arange(24)
    signals = np.random.default_rng(0).normal(size=(24, 1280)).astype(np.float32)
    windows = Windows(signals, rows % 4, rows.astype(str), rows.astype(str), np.zeros(24))
    return Dataset("ward", RHYTHM_CLASSES, windows, {}, {}, {})


def finished_run(path):
    folder, truth = RunFolder(path), np.arange(4)
    path.mkdir()
    Predictions(RHYTHM_CLASSES, truth, np.eye(4), {}, truth.astype(str)).save(folder.predictions)
    folder.finish(results.describe_settings(Settings(), "ward", RHYTHM_CLASSES) | {"test": {}})
    return folder


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"partition": "idd"}, "Did you mean 'iid'?"),
        ({"folds": 2, "validation_fold": 1}, "3 folds or more"),
        ({"grid": {"seed": [0, 1]}}, "fedecg sweep"),
    ],
)
def test_settings_are_refused_before_any_work(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_settings(table)


@pytest.mark.parametrize("data", ["~no-such-user/ward", "x" * 300], ids=["user", "long"])
def test_a_path_that_cannot_be_looked_up_is_left_to_the_reader(data):
    assert parse_settings({"data": data}).data == data


@pytest.mark.parametrize("path", ["./own_model:TinyCnn", ":TinyCnn"])
def test_an_import_path_needs_a_module(path):
    with pytest.raises(InputError, match="names no module"):
        import_object(path)


def test_outputs_do_not_claim_what_a_run_leaves_out(dataset):
    assert unused_settings(Settings(strategy="fedprox", proximal_mu=0.1, dropout=0.1)) == []
    assert unused_settings(Settings(proximal_mu=0.1)) == ["proximal_mu"]
    pooled = Settings(baseline="pooled", strategy="fedprox", dropout=0.1)
    assert unused_settings(pooled) == ["strategy", "dropout"]
    assert results.describe_settings(pooled, "ward", RHYTHM_CLASSES)["strategy"] == "fedavg"
    own = Settings(models=(CNN,), pretrain_steps=10)
    assert "not pre-trained" in summary_rows(own, make_plan(dataset, own), Path())["Members"]


def test_a_folder_with_the_users_own_config_is_not_a_run(tmp_path):
    config = write_config(tmp_path / "config.toml")
    with pytest.raises(InputError, match="holds other files"):
        launch.simulate(config, out=tmp_path, resume=True)
    assert list(tmp_path.iterdir()) == [config]


def test_finishing_removes_only_the_clients_memories(tmp_path):
    folder = RunFolder(tmp_path)
    memory, users = folder.clients / "client-0" / "abc-1.f32", folder.clients / "ward" / "100.dat"
    for path in (memory, users):
        path.parent.mkdir(parents=True)
        path.touch()
    folder.finish({})
    assert set(folder.clients.rglob("*")) == {users, users.parent}


def test_a_sweep_spares_the_users_own_sweep_file(tmp_path, progress):
    own = write_config(tmp_path / "sweep.toml", seed=7)
    other = write_config(tmp_path / "other.toml", data="nowhere")
    with pytest.raises(InputError, match="holds other files"):
        run_sweep(other, tmp_path, {}, 1, progress)
    assert "seed = 7" in own.read_text()

    for data in ("nowhere", "nor-here"):  # a refused sweep leaves its folder free
        with pytest.raises(InputError, match=data):
            run_sweep(write_config(other, data=data), tmp_path / "out", {}, 1, progress)


@pytest.mark.parametrize("name", ["file", "file/run", "x" * 300], ids=["file", "in file", "long"])
def test_an_out_that_cannot_be_a_folder_is_named(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        launch.simulate(out=tmp_path / name, resume=True)


def test_a_full_disk_leaves_a_run_to_resume(tmp_path):
    with pytest.raises(InputError, match="disk is full"), claim(tmp_path, Settings(), resume=False):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert RunFolder(tmp_path).holds_run()


def test_folds_are_not_resumed_on_other_data(tmp_path, dataset, progress, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(nested, "run_single", interrupt)
    changed = replace(dataset, windows=dataset.windows[np.arange(1, 24)])
    for data, outcome in [
        (dataset, pytest.raises(KeyboardInterrupt)),
        (changed, pytest.raises(InputError, match="data has changed")),
        (dataset, pytest.raises(KeyboardInterrupt)),
    ]:
        monkeypatch.setattr(nested, "dataset_of", lambda *_, data=data: data)
        with outcome:
            launch.run_in(tmp_path, Settings(fold="all"), resume=True, workers=1, progress=progress)


@pytest.mark.parametrize("fold", ["all", "none"])
def test_clients_alone_are_combined(tmp_path, dataset, monkeypatch, fold):
    """Training is replaced by right answers. The data lacks a class, and members differ."""

    def answer(settings, plan, folder, *_):
        test, (client,) = plan.test, plan.clients
        right = np.eye(4)[test.labels]
        members = dict.fromkeys(client.members, right)
        found = None
        if len(test):
            found = Predictions(RHYTHM_CLASSES, test.labels, right, members, test.patients)
        lines = [{"round": 1, "loss": 1.0, "members": {}}]
        state, facts = Checkpoint("", {}, lines=lines), results.facts_of(plan, settings)
        result = results.describe_run(settings, state, facts, 1.0)
        results.write(folder, settings, result, lines, found, page_of(settings))

    three = replace(dataset, windows=dataset.windows[dataset.windows.labels < 3])
    monkeypatch.setattr(nested, "dataset_of", lambda *_: three)
    monkeypatch.setattr(nested, "run_single", answer)
    keys = {"baseline": "alone", "clients": 2, "folds": 2, "models": "ann-v1,ann-v2"}
    keys["client_models"] = {"0": ["ann-v1"], "1": ["ann-v2"]}
    run = launch.simulate(out=tmp_path, fold=fold, **keys)
    assert run.macro_f1 == (1 if fold == "all" else None)
    assert len(run.result["train_patients"]) == 18
    assert not list(tmp_path.rglob(".fingerprint"))
    if fold == "all":
        assert compare_folders([tmp_path], tmp_path / "page.html", None).groups[0].members == {}


def test_a_run_is_not_resumed_with_other_layers(tmp_path, progress):
    settings, folder = Settings(models=(CNN,)), RunFolder(tmp_path)
    Checkpoint("same", {CNN: np.zeros(3, np.float32)}).save(folder.checkpoint)
    with pytest.raises(InputError, match="have changed"):
        Engine(settings, "ward", "same", folder, 1, progress)


def test_a_run_resumes_without_weights_that_were_fetched_since(tmp_path, monkeypatch):
    monkeypatch.setattr(imagenet, "cached_weights", lambda: None)
    with claim(tmp_path, resolve({"size": "thesis"}), resume=False) as folder:
        folder.finish({"test": None})
    monkeypatch.setattr(imagenet, "cached_weights", lambda: "mobilenet.pth")
    assert launch.simulate(out=tmp_path, resume=True).accuracy is None


def test_damaged_rounds_and_a_folder_for_a_page_are_named(tmp_path):
    folder = finished_run(tmp_path / "run")
    folder.rounds.write_text('{"round": 1')
    with pytest.raises(InputError, match="is damaged"):
        folder.read_rounds()
    with pytest.raises(InputError, match="is a folder"):
        compare_folders([folder.path], Path(), None)


def test_an_unusable_cache_stops_only_pretraining(tmp_path, monkeypatch, progress):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "file"))
    assert make_once(cache_entry("a test"), lambda: {"a": np.ones(2)})["a"].tolist() == [1, 1]
    with pytest.raises(InputError, match="FEDECG_CACHE"):
        pretrained_weights(["rhythm-net"], Recipe(), 10, 1, progress)
