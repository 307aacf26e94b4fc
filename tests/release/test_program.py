"""Programs and command lines written against the release. The other files use the other flags."""

import inspect
import re
import tomllib
from functools import reduce

import numpy as np
import pytest

import fedecg
from tests.release.checks import assert_same_run, json_lines, read_csv, read_json
from tests.release.commands import HERE, run

OWN = "pieces.py:Small"
SURFACE = read_json(HERE / "stored/surface.json")


def test_a_program_that_uses_every_public_name_trains_the_same_model(desk):
    run(desk, "program.py")
    assert_same_run(desk / "again", desk / "finished/fedadam")


@pytest.mark.parametrize("name", SURFACE["positional"])
def test_arguments_keep_their_places(name):
    before = SURFACE["positional"][name]
    now = inspect.signature(reduce(getattr, name.split("."), fedecg)).parameters.values()
    assert [p.name for p in now if p.kind is p.POSITIONAL_OR_KEYWORD][: len(before)] == before


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_help_lists_every_released_flag(tmp_path, command):
    listed = re.findall(r"--[\w-]+", run(tmp_path, "fedecg", command, "--help").stdout)
    assert {"--help", *SURFACE["flags"][command]} <= set(listed)


def test_the_version_is_shown(tmp_path):
    assert re.fullmatch(r"fedecg \d\S+\n", run(tmp_path, "fedecg", "--version").stdout)


def test_simulate_takes_its_settings_as_flags(desk):
    settings = {"task": "rhythm", "size": "compact", "clients": 4, "clients_per_round": 2}
    settings |= {"rounds": 1, "split": "window", "fold": 1, "partition": "dirichlet:5"}
    settings |= {"dropout": 0.1, "aggregation": "plain", "strategy": "fedprox", "seed": 7}
    settings |= {"privacy_unit": "patient", "baseline": "pooled", "patience": 2}
    flags = [word for key in settings for word in (f"--{key.replace('_', '-')}", settings[key])]
    flags += ["--data", "pieces.py:examples", "--models", OWN, "--workers", 1]
    run(desk, "fedecg", "simulate", "finished/fedbn/config.toml", *flags, "--out", "new")
    saved = tomllib.loads((desk / "new/config.toml").read_text())
    assert {key: saved[key] for key in settings} == settings
    assert read_json(desk / "new/result.json")["train_patients"][0] == "p0"

    line = ("fedecg", "simulate", "--out", "finished/private", "--resume", "--epsilon")
    assert "model.safetensors" in run(desk, *line, 8).stdout
    assert "epsilon" in run(desk, *line, 4, status=2).stderr


def test_classify_and_monitor_take_their_flags(desk):
    line = ("finished/fedadam", "ecg.csv", "--fs", 100, "--lead", "II", "--plugin", OWN)
    line += ("--min-confidence", 0.9)
    outputs = ("--json", "--html", "page.html", "--csv", "windows.csv", "--annotations", "marks")
    (found,) = json_lines(run(desk, "fedecg", "classify", *line, *outputs).stdout)
    assert (found["lead"], found["label"]) == ("II", "uncertain")
    assert [row["label"] for row in read_csv(desk / "windows.csv")] == ["uncertain"] * 3
    assert "ecg.csv" in (desk / "page.html").read_text("utf-8")
    assert list(desk.glob("marks/ecg.*"))

    page = ("--page", "--host", "127.0.0.1", "--port", 0, "--speed", 1000)
    monitor = run(desk, "fedecg", "monitor", *line, *page)
    assert "http://127.0.0.1:" in monitor.stderr
    assert {beat["label"] for beat in json_lines(monitor.stdout)} == {"uncertain"}


def test_a_stored_model_exports_to_what_the_release_predicted(desk, monkeypatch):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    files = ("--onnx", "model.onnx", "--int8", "small.onnx")
    run(desk, "fedecg", "export", "rhythm", *files, "--models", "rhythm-net", "--plugin", OWN)
    signal = np.loadtxt(desk / "ecg.csv", skiprows=1)
    inputs = fedecg.load_model(desk / "rhythm").onnx_inputs(signal, 100)
    expected = read_json(desk / "rhythm-classify.json")["windows"][0]["confidence"]
    for name in ("model.onnx", "small.onnx"):
        session = onnxruntime.InferenceSession(desk / name)
        (found,) = session.run(
            None, {port.name: inputs[port.name] for port in session.get_inputs()}
        )
        assert found[0, 0] == pytest.approx(expected, abs=0.02)
