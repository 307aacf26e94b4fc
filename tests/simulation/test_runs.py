import json

import numpy as np
import pytest

import fedecg
from fedecg.config import Settings
from fedecg.data.readers import read_recordings
from fedecg.data.sources import load_dataset
from fedecg.data.synthetic import write_cohort
from fedecg.models.file import load_ensemble
from fedecg.run.folder import RunFolder, locked
from fedecg.run.plan import as_trained, make_plan
from fedecg.signal.filters import Filters
from tests.simulation import commands
from tests.simulation.commands import CNN, SMALL, write_config


@pytest.fixture(scope="module")
def default_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "default"
    return out, commands.fedecg("simulate", "--rounds", 4, "--out", out)


def test_the_default_run_learns_and_leaves_its_folder(default_run):
    out, done = default_run
    names = {path.name for path in out.glob("[!.]*")}
    assert names == {
        "config.toml",
        "rounds.jsonl",
        "result.json",
        "model.safetensors",
        "report.html",
        "predictions.npz",
    }
    result, lines = RunFolder(out).read_result(), RunFolder(out).read_rounds()
    assert (result["format"], result["data"], result["aggregation"]) == (1, "synthetic", "secure")
    assert not set(result["train_patients"]) & set(result["test_patients"])
    assert result["test"]["classes"] == ["NSR", "AFIB", "PVC", "LBBB"]
    assert result["test"]["accuracy"] == lines[-1]["accuracy"] > 0.6
    best = max(own["macro_f1"] for own in result["test"]["members"].values())
    assert result["test"]["macro_f1"] > best - 0.01
    assert list(lines[0]["members"]) == list(load_ensemble(out).networks) == list(Settings().models)
    assert "round 4/4" in done.stderr
    for output in (done.stdout, done.stderr, (out / "report.html").read_text("utf-8")):
        assert "synthetic" in output.lower()


def test_a_run_is_never_overwritten(default_run, tmp_path):
    out, _ = default_run
    before = {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(fedecg.InputError, match="already holds a run"):
        fedecg.simulate(out=out)
    with pytest.raises(fedecg.InputError, match="started with seed = 0, not 1"):
        fedecg.simulate(out=out, resume=True, seed=1)
    assert fedecg.simulate(out=out, resume=True).accuracy > 0.6
    assert {path: path.read_bytes() for path in out.iterdir()} == before

    (tmp_path / "thesis.tex").touch()
    with pytest.raises(fedecg.InputError, match="holds other files"):
        fedecg.simulate(out=tmp_path, resume=True)
    with locked(tmp_path / "busy"), pytest.raises(fedecg.InputError, match="another process"):
        fedecg.simulate(out=tmp_path / "busy")


@pytest.mark.parametrize(
    ("harm", "keys", "cause"),
    [
        (lambda d: (d / "s0001.dat").write_bytes(b"\0" * 999), {}, "s0001"),
        (lambda d: (d / "s0002.atr").unlink(), {}, "s0002"),
        (lambda d: None, {"clients": 7}, "patients"),
        (lambda d: None, {"partition": "dirichlet"}, "dirichlet"),
    ],
)
def test_bad_data_is_refused_and_leaves_no_folder(tmp_path, harm, keys, cause):
    write_cohort(tmp_path / "data", 8)
    harm(tmp_path / "data")
    with pytest.raises(fedecg.InputError, match=cause):
        fedecg.simulate(data=tmp_path / "data", out=tmp_path / "run", **keys)
    assert not (tmp_path / "run").exists()


def test_a_run_that_only_diverges_gives_no_model(tmp_path):
    config = write_config(tmp_path / "run.toml", learning_rate=1e30)
    done = commands.fedecg("simulate", config, "--out", tmp_path / "run", status=2)
    assert done.stderr.count("client-0 was left out") == 1
    assert "Every round was abandoned" in done.stderr
    assert not (tmp_path / "run" / "model.safetensors").exists()


def test_early_stopping_keeps_the_best_validation_round(tmp_path):
    keys = SMALL | {"data": "synthetic:20", "rounds": 40, "patience": 2}
    run = fedecg.simulate(out=tmp_path, workers=1, **keys)
    result, lines = run.result, RunFolder(tmp_path).read_rounds()
    best = int(np.argmax([line["validation"]["macro_f1"] for line in lines]))
    assert (result["kept_round"], len(lines)) == (best + 1, best + 3)
    assert run.macro_f1 == lines[best]["macro_f1"]
    held_out = set(result["validation_patients"])
    assert held_out
    assert not held_out & {*result["train_patients"], *result["test_patients"]}


def test_all_folds_are_pooled_and_a_folds_config_repeats_it(tmp_path):
    result = fedecg.simulate(out=tmp_path / "all", fold="all", folds=2, workers=1, **SMALL).result
    folds = [RunFolder(tmp_path / "all" / f"fold-{fold}") for fold in (0, 1)]
    confusions = [fold.read_result()["test"]["confusion"] for fold in folds]
    assert result["test"]["confusion"] == np.sum(confusions, axis=0).tolist()
    assert len(result["test_patients"]) == 12
    with pytest.raises(fedecg.InputError, match="fold-0"):
        load_ensemble(tmp_path / "all")

    again = fedecg.simulate(folds[1].config, out=tmp_path / "again")
    models = [(path / "model.safetensors").read_bytes() for path in (again.folder, folds[1].path)]
    assert models[0] == models[1]


def test_clients_can_train_alone(tmp_path):
    result = fedecg.simulate(out=tmp_path, **(SMALL | {"clients": 2, "baseline": "alone"})).result
    assert [each["name"] for each in result["alone"]] == ["client-0", "client-1"]
    assert result["test"]["accuracy"] == pytest.approx(
        np.mean([e["accuracy"] for e in result["alone"]])
    )
    first, second = (RunFolder(tmp_path / f"client-{n}").read_result() for n in (0, 1))
    assert not set(first["train_patients"]) & set(second["train_patients"])


def test_fold_none_trains_on_everyone(tmp_path):
    run = fedecg.simulate(out=tmp_path, fold="none", workers=1, **SMALL)
    assert (run.accuracy, run.result["test_patients"]) == (None, [])
    assert len(run.result["train_patients"]) == 12
    assert list(load_ensemble(tmp_path, [CNN]).networks) == [CNN]


def test_plans_keep_what_they_promise():
    dataset = load_dataset("synthetic:12", Filters())
    usual = make_plan(dataset, Settings(clients=3))
    inner = make_plan(dataset, Settings(clients=3, validation_fold=1))
    seen = {p for part in (inner.test, *(c.windows for c in inner.clients)) for p in part.patients}
    assert not seen & set(usual.test.patients)

    settings = Settings(clients=3, baseline="pooled")
    (pooled,) = make_plan(dataset, settings).clients
    assert len(pooled.windows) == sum(len(client.windows) for client in usual.clients)
    assert as_trained(settings).local_steps == 3 * settings.local_steps

    leaking = make_plan(dataset, Settings(split="window", copy_before_split=True, class_size=120))
    assert np.bincount(leaking.dataset.windows.labels).tolist() == [120] * 4


def test_a_short_run_on_mit_bih(real_data, more_inputs, tmp_path):
    """Pre-training and rehearsal included, on patients that the model has never seen."""
    run = fedecg.simulate(data=real_data / "mitdb", out=tmp_path, models="rhythm-net", rounds=5)
    assert run.result["data"] == "mitdb"
    assert "109" in run.result["test_patients"]
    assert run.macro_f1 > 0.8
    assert json.loads((tmp_path / "result.json").read_text()) == run.result
    for name in ("fast_regular_sinus", "slow_sampling_with_hum", "atrial_premature_beat"):
        (recording,) = read_recordings(more_inputs / f"{name}.csv")
        result = fedecg.load_model(run).classify(recording.signal, recording.fs_hz)
        assert {window.label for window in result.windows} <= {"NSR", "uncertain"}, name


def test_rounds_alone_learn_mit_bih(real_data, tmp_path):
    """From random weights and with no synthetic ECG, so that only working rounds can pass."""
    keys = {"pretrain_steps": 0, "synthetic_share": 0, "balance": "none", "disguise": False}
    keys |= {"models": "rhythm-net", "class_limit": 100, "clients": 3, "partition": "iid"}
    run = fedecg.simulate(data=real_data / "mitdb", out=tmp_path, workers=1, rounds=8, **keys)
    assert run.result["initial"]["macro_f1"] < 0.3
    assert run.macro_f1 > 0.7


def test_a_private_run_states_its_epsilon_and_keeps_counts_out(tmp_path):
    keys = SMALL | {"epsilon": 5, "privacy_unit": "patient"}
    run = fedecg.simulate(out=tmp_path, workers=1, **keys)
    spent = [line["epsilon"] for line in RunFolder(tmp_path).read_rounds()]
    assert spent[0] < spent[1] < spent[2] == run.result["privacy"]["epsilon"] <= 5
    assert run.result["clients"] == []
    assert "ε = 5 at δ = 1e-05 for each patient" in (tmp_path / "report.html").read_text("utf-8")
    (tmp_path / "result.json").unlink()
    with pytest.raises(fedecg.InputError, match="count of the privacy budget"):
        fedecg.simulate(out=tmp_path, resume=True)
