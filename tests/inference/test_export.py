import json
import os
import sys

import numpy as np
import pytest
import torch

import fedecg
from fedecg.data.synthetic import synthesize
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.inference import export  # noqa: F401  # before onnxruntime, whose telemetry it turns off
from fedecg.inference.graph import view_module
from fedecg.models.file import load_ensemble
from fedecg.models.network import build_network, get_weights
from fedecg.models.views import VIEWS
from tests.inference.helpers import describe, save_model
from tests.inference.rhythms import sinus
from tests.signal.hearts import FS_HZ

onnxruntime = pytest.importorskip("onnxruntime")

OWN_MEMBER = """
from torch import nn

class Net(nn.Linear):
    view = "signal"

    def __init__(self, classes):
        super().__init__(1280, classes)

    def forward(self, signal):
        return super().forward({})
"""


@pytest.fixture(scope="module")
def inputs(full_model_path):
    traces = [synthesize(r, 10, FS_HZ, seed) for r in RHYTHM_CLASSES for seed in range(10)]
    signal = np.concatenate([*(trace.signal_mv for trace in traces), np.zeros(10 * FS_HZ)])
    return fedecg.load_model(full_model_path).onnx_inputs(signal, FS_HZ)


def answers(path, inputs):
    session = onnxruntime.InferenceSession(path)
    return session.run(None, {port.name: inputs[port.name] for port in session.get_inputs()})[0]


def own_answers(model_path, inputs):
    ensemble = load_ensemble(model_path)
    members = ensemble.ask_members(ensemble.make_views(inputs["windows"]))
    return members | {"all": ensemble.combine(members)}


def test_onnx_gives_the_same_labels_and_int8_nearly(run, full_model_path, inputs, tmp_path):
    plain, small = tmp_path / "model.onnx", tmp_path / "int8.onnx"
    status, out, _ = run("export", full_model_path, "--onnx", plain, "--int8", small)
    expected = own_answers(full_model_path, inputs)["all"]
    assert (status, "Input windows, float32 (batch, 1280)" in out) == (0, True)
    np.testing.assert_allclose(answers(plain, inputs), expected, atol=1e-4)
    np.testing.assert_allclose(answers(small, inputs), expected, atol=0.03)
    assert np.mean(answers(small, inputs).argmax(axis=1) == expected.argmax(axis=1)) > 0.97
    assert small.stat().st_size < 0.4 * plain.stat().st_size

    for path in (plain, small):
        facts = onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map
        assert json.loads(facts["fedecg.classes"]) == list(RHYTHM_CLASSES)
        assert list(json.loads(facts["fedecg.inputs"])) == ["windows", "features"]
        assert "synthetic" in facts["fedecg.cautions"]


@pytest.mark.parametrize(("member", "port"), [("ann-v1", "windows"), ("rhythm-net", "features")])
def test_a_subset_takes_only_what_it_needs(run, full_model_path, inputs, tmp_path, member, port):
    run("export", full_model_path, "--onnx", tmp_path / "one.onnx", "--models", member)
    few = {name: rows[:5] for name, rows in inputs.items()}
    found = answers(tmp_path / "one.onnx", {port: few[port]})
    np.testing.assert_allclose(found, own_answers(full_model_path, few)[member], atol=1e-4)


def test_full_size_and_group_norm(run, inputs, tmp_path):
    member, kind = "ann-v1", {"size": "thesis", "norm": "group"}
    weights = get_weights(build_network(member, describe([member], **kind).blueprint))
    run("export", save_model(tmp_path, {member: weights}, **kind), "--onnx", tmp_path / "big.onnx")
    one = {"windows": inputs["windows"][:1]}
    expected = own_answers(tmp_path, one)["all"]
    np.testing.assert_allclose(answers(tmp_path / "big.onnx", one), expected, atol=1e-4)


@pytest.mark.parametrize(
    "view",
    [name for name, view in VIEWS.items() if not (view.slow or view.strips or name == "beat")],
)
def test_the_graph_makes_the_views_that_training_does(inputs, view):
    windows = inputs["windows"][-3:]
    found = view_module(view)(torch.from_numpy(windows)).numpy()
    np.testing.assert_allclose(found, VIEWS[view].make(windows), atol=1e-3)


def test_onnx_inputs_are_the_windows_that_classify_sees(run, model, model_path, tmp_path):
    run("export", model_path, "--onnx", tmp_path / "model.onnx")
    signal = sinus(30, 512.508)[:-1]
    found = answers(tmp_path / "model.onnx", model.onnx_inputs(signal, 512.508)).max(axis=1)
    expected = [window.confidence for window in model.classify(signal, 512.508).windows]
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("forward", "status"), [("signal[:, 0]", 0), ("signal[:, 0].renorm(2, 0, 1.0).lgamma()", 2)]
)
def test_a_member_of_ones_own(run, tmp_path, forward, status):
    (tmp_path / "own.py").write_text(OWN_MEMBER.format(forward))
    member = f"{tmp_path}/own.py:Net"
    save_model(tmp_path, {member: get_weights(build_network(member, describe([member]).blueprint))})
    command = ("export", tmp_path, "--onnx", tmp_path / "own.onnx")
    assert f"pass --plugin {member}" in run(*command)[2]
    assert run(*command, "--plugin", member)[0] == status
    assert (tmp_path / "own.onnx").exists() == (status == 0)


def test_refusals(run, model_path, tmp_path, monkeypatch):
    def message(*flags):
        status, _, err = run("export", model_path, *flags)
        assert status == 2
        return err

    target = tmp_path / "model.onnx"
    assert "Pass --onnx" in message()
    assert "Did you mean 'rhythm-net'?" in message("--onnx", target, "--models", "rythm-net")
    assert "already uses" in message("--onnx", target, "--int8", target)
    assert "not an earlier result" in message("--onnx", model_path / "model.safetensors")
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "pip install 'fedecg[onnx]'" in message("--onnx", target)
    assert not target.exists()


def test_onnxruntime_is_told_not_to_report_home():
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
