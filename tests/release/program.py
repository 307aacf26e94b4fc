"""A program written against the release: every public name, argument and attribute."""

import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fedecg
from fedecg import Classification, InputError, Model, Run, View, load_model, load_view, simulate
from fedecg.secagg import Aggregate, AggregationError, secure_mean

OWN = "pieces.py:Small"

# Every key of the configuration, as a keyword. None leaves a key at its default.
settings = tomllib.loads(Path("finished/fedadam/config.toml").read_text())
settings |= dict.fromkeys(["epsilon", "clip", "honest_clients", "baseline", "only_client"])
settings |= dict.fromkeys(["validation_fold", "class_limit", "clients_per_round"])
settings |= dict.fromkeys(["imagenet_weights", "server_learning_rate"])
run = simulate(config=None, out=Path("again"), resume=False, workers=1, progress=True, **settings)
assert isinstance(run, Run)
assert (run.folder, os.fspath(run)) == (Path("again"), "again")
assert run.result == json.loads(Path("again/result.json").read_text())
assert (run.accuracy, run.macro_f1) == tuple(
    run.result["test"][k] for k in ("accuracy", "macro_f1")
)
stored = simulate("rhythm/config.toml", out="rhythm", resume=True)
assert stored.result == json.loads(Path("rhythm/result.json").read_text())
with pytest.raises(InputError, match="rounds") as caught:
    simulate(rounds=0)
assert isinstance(caught.value, ValueError)

signal = np.loadtxt("ecg.csv", skiprows=1)
with pytest.raises(InputError, match="plugin"):
    load_model(run)
ours, theirs = load_model(run, plugins=[OWN]), load_model(path="finished/fedadam", plugins=OWN)
assert ours.classes == theirs.classes == ("NSR", "AFIB", "PVC", "LBBB")
model = load_model("rhythm/model.safetensors")
found = model.classify(signal, 100)
assert isinstance(model, Model) and isinstance(found, Classification)
assert (found.file, found.recording, found.lead, found.fs, found.seconds) == (*[None] * 3, 100, 30)
assert found.heart_rate == pytest.approx(75.6, abs=0.5)
assert found.label == found.to_dict()["label"]
assert any("ynthetic" in caution for caution in found.cautions)
window, beat = found.windows[0], found.beats[0]
assert (window.start, window.end, window.label, window.reason) == (0, 10, "NSR", None)
assert window.confidence == pytest.approx(0.94, abs=0.02)
assert (beat.time, beat.label, beat.confidence) == (pytest.approx(0.18, abs=0.02), None, None)
assert model.classify(signal=list(signal), fs=100, min_confidence=0.99).label == "uncertain"
inputs = model.onnx_inputs(signal=signal, fs=100)
assert (inputs["windows"].shape, inputs["features"].shape) == ((3, 1280), (3, 431))
assert len(load_model("aami").onnx_inputs(signal, 100)["beat"]) == len(found.beats)

plain, masked = (load_view(path=f"audit/views/{mode}.safetensors") for mode in ("plain", "masked"))
assert isinstance(plain, View)
assert (plain.round, plain.mode, load_view("audit/views/dp.safetensors").mode) == (1, "plain", "dp")
assert masked.included[OWN] == ["client-0", "client-1", "client-2"]
assert masked.messages[0]["steps"][OWN].startswith(b"fedecg")
assert {message["kind"] for message in plain.messages} == {"request", "reply"}
assert plain.task and plain.layers[OWN]["0.weight"] == [6, 1, 15]
assert plain.by_layer(member=OWN, vector=plain.models[OWN])["5.weight"].shape == (4, 12)
uploads = list(plain.uploads[OWN].values())
weights = [plain.weights[OWN][client] for client in plain.uploads[OWN]]
np.testing.assert_allclose(np.average(uploads, 0, weights), masked.means[OWN], atol=1e-6)

summed = fedecg.secagg.secure_mean(uploads, weights)
np.testing.assert_allclose(summed.mean, plain.means[OWN], atol=1e-6)
updates = [[1.0], [2.0], [4.0], [9.0], [7.0]]
summed = secure_mean(
    updates=updates, weights=[1, 1, 2, 5, 1], neighbours=4, threshold=3, dropouts={3: 2, 4: 0}
)
assert isinstance(summed, Aggregate)
assert (summed.mean.tolist(), summed.total.tolist(), summed.weight) == ([2.75], [11], 4)
assert (summed.included, summed.next_scale) == ([0, 1, 2], None)
assert 0 < summed.error_bound < 1e-6
with pytest.raises(AggregationError):
    secure_mean(updates, [1] * 5, None, None, {0: 0, 1: 0, 2: 0})
