"""Models of several leads and findings: what they are shown, what they say, and their export."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import fedecg
from fedecg.data.readers.leads import STANDARD_LEADS
from fedecg.data.sources import load_dataset
from fedecg.data.synthetic import hospitals
from fedecg.data.tasks import TASKS, task_named
from fedecg.inference.classification import Window
from fedecg.inference.export import export_model
from fedecg.inference.findings import call_findings, label_findings, of_recording, steadied
from fedecg.inference.graph import view_module
from fedecg.models.file import load_ensemble
from fedecg.models.network import build_network, get_weights
from fedecg.models.views import VIEWS
from fedecg.monitor.labels import make_labeller
from fedecg.signal.filters import Filters
from tests.inference.helpers import describe, save_model
from tests.report.helpers import Page

FS_HZ = hospitals.FS_HZ
FINDINGS = TASKS["findings"].classes


def model_of(folder, task="findings", members=("resnet",), **changes):
    """Its weights are random, so its thresholds decide what it finds."""
    changes = {"task": task, "classes": TASKS[task].classes if task in TASKS else ()} | changes
    blueprint = describe(members, **changes).blueprint
    weights = {member: get_weights(build_network(member, blueprint)) for member in members}
    return save_model(folder, weights, **changes)


@pytest.fixture(scope="module")
def ecg():
    (excerpt,) = next(iter(hospitals.describe(1).recordings())).read()
    return excerpt.leads.signals


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    thresholds = tuple(float(name not in ("NSR", "PVC", "LBBB")) for name in FINDINGS)
    return model_of(tmp_path_factory.mktemp("run"), thresholds=thresholds)


@pytest.fixture(scope="module")
def model(folder):
    return fedecg.load_model(folder)


@pytest.fixture
def file(ecg, tmp_path):
    table = pd.DataFrame({f"{name} (mV)": samples for name, samples in ecg.items()})
    table.to_csv(tmp_path / "ecg.csv", index=False)
    return tmp_path / "ecg.csv"


def test_a_model_is_shown_what_training_would_show_it(model, folder, ecg):
    ecg = ecg | {"V3": np.where(np.arange(len(ecg["V3"])) < 3 * FS_HZ, np.nan, ecg["V3"])}
    data = fedecg.Recordings(
        np.array([list(ecg.values())]), FS_HZ, np.ones((1, 11), int), ["a"], leads=STANDARD_LEADS
    )
    trained_on = load_dataset(data, Filters(), "findings").windows.signals[:]
    shown = model.onnx_inputs(ecg, FS_HZ)["windows"]
    np.testing.assert_allclose(shown, trained_on, atol=0.003)
    assert not shown[0, STANDARD_LEADS.index("V3")].any()
    ensemble, result = load_ensemble(folder), model.classify(ecg, FS_HZ)
    (expected,) = ensemble.combine(ensemble.answer(shown))
    assert result.findings == pytest.approx(dict(zip(FINDINGS, expected, strict=True)), abs=1e-5)
    assert (result.label, result.found) == ("LBBB", ("LBBB", "PVC", "NSR"))


def test_leads_may_come_in_any_shape_and_order(model, ecg):
    rows, expected = np.array(list(ecg.values())), model.onnx_inputs(ecg, FS_HZ)["windows"]
    eight = {name.lower(): ecg[name] for name in ("I", "II", *STANDARD_LEADS[6:])}
    for signal, leads in [
        (rows, None),
        (rows.T, None),
        (rows[::-1], STANDARD_LEADS[::-1]),
        (pd.DataFrame(ecg | {"note": "calm"}), None),
    ]:
        assert np.array_equal(model.onnx_inputs(signal, FS_HZ, leads=leads)["windows"], expected)
    assert model.classify(eight, FS_HZ).leads == STANDARD_LEADS
    assert model.classify(ecg["II"], FS_HZ) == model.classify(ecg, FS_HZ, leads="II")


@pytest.mark.parametrize(
    ("signal", "leads", "cause"),
    [
        (np.ones((3, 5000)), None, "has 3 leads. Say which"),
        (np.ones((3, 5000)), ["I", "II"], "3 leads, and `leads` names 2"),
        (np.ones((2, 5000)), ["II", "MLII"], "one lead twice"),
        ({"I": np.ones(5000), "II": np.ones(6000)}, None, "differ in length"),
        ({"a": np.ones(5000), "b": np.ones(5000)}, None, "is named as a lead"),
        ({"I": np.ones(5000)}, ["V1"], "has no V1"),
        ({"I": np.ones(50)}, None, "too short"),
        ({}, None, "0 leads"),
    ],
)
def test_leads_that_cannot_be_told_apart_are_refused(model, signal, leads, cause):
    with pytest.raises(fedecg.InputError, match=cause):
        model.classify(signal, 500, leads=leads)


def test_only_what_no_lead_shows_is_unreadable(model, ecg):
    long = {name: np.tile(ecg[name], 4) for name in ("II", "V5")}
    whole = model.classify(long, FS_HZ)
    long["II"][: 20 * FS_HZ] = long["V5"][15 * FS_HZ : 30 * FS_HZ] = np.nan
    result = model.classify(long, FS_HZ)
    (lost,) = (window for window in result.windows if window.label == "unreadable")
    assert (lost.start, lost.end) == pytest.approx((15, 20), abs=0.6)
    assert len(result.beats) == pytest.approx(len(whole.beats) * 35 / 40, abs=2)


def test_findings_are_given_while_anything_is_readable(model, ecg):
    broken = np.where(np.arange(len(ecg["II"])) < 3 * FS_HZ, np.nan, ecg["II"])
    result, flat = (model.classify(lead, FS_HZ) for lead in (broken, 0 * ecg["II"]))
    assert (result.label, list(result.findings)) == ("uncertain", list(FINDINGS))
    assert (flat.label, flat.to_dict()["findings"]) == ("unreadable", None)
    unsure = model.classify(ecg, FS_HZ, min_confidence=1)
    assert (unsure.label, len(unsure.findings)) == ("uncertain", 11)


@pytest.mark.parametrize(
    ("task", "given", "changes", "found"),
    [
        ("findings", {"NSR": 0.99, "PAC": 0.9, "AFIB": 0.6}, {}, ("AFIB", "PAC", "NSR")),
        ("findings", {"NSR": 0.9, "AFIB": 0.6}, {"untaught": ("AFIB",)}, ("NSR",)),
        ("diagnosis", {"NORM": 0.99, "MI": 0.6, "CD": 0.7}, {}, ("CD", "MI", "NORM")),
        ("diagnosis", {"MI": 0.3, "CD": 0.7}, {"thresholds": (0.5, 0.2, 0.5, 0.7, 0.5)}, ("MI",)),
    ],
)
def test_the_label_is_the_first_finding_above_its_threshold(task, given, changes, found):
    classes = TASKS[task].classes
    description = describe(["resnet"], task=task, classes=classes, **changes)
    assert call_findings(description, np.array([given.get(c, 0) for c in classes]), 0) == found


def test_a_recording_is_normal_only_if_most_of_it_is():
    windows = [Window(0, 10, "NSR"), Window(10, 20, "AFIB"), Window(20, 30, "NSR")]
    assert label_findings(["NSR"], windows) == "NSR"
    assert label_findings(["NSR"], windows[:2]) == "uncertain"


def test_a_finding_that_comes_and_goes_is_not_averaged_away():
    description = describe(["resnet"], task="findings", classes=FINDINGS)
    day, afib, slow = np.zeros((8640, 11)), FINDINGS.index("AFIB"), FINDINGS.index("SBRAD")
    day[:720, [afib, slow]] = 0.9
    pooled = of_recording(description, day, np.full(len(day), 10.0))
    assert pooled[[afib, slow]] == pytest.approx([0.9, 0.9 / 12])
    week = np.pad(day, ((0, 6 * len(day)), (0, 0)))
    assert of_recording(description, week, np.full(len(week), 10.0))[afib] == pytest.approx(0.9)
    assert of_recording(description, day[719:722], np.full(3, 10.0))[afib] == pytest.approx(0.3)


def test_one_window_of_fibrillation_is_no_episode():
    description = describe(["resnet"], task="findings", classes=FINDINGS)
    answers = np.outer([0, 0, 1, 0, 0, 1, 1, 0, 1, 1], np.ones(11))
    steady = steadied(description, answers)
    assert steady[:, FINDINGS.index("AFIB")].tolist() == [0] * 5 + [1] * 5
    assert np.array_equal(steady[:, FINDINGS.index("PVC")], answers[:, 0])


def test_the_monitor_shows_a_model_of_findings_its_lead(model, folder, ecg):
    recent = SimpleNamespace(signal=ecg["V5"], fs_hz=FS_HZ, readable_from=0, start=0)
    verdict = make_labeller(load_ensemble(folder), lead="V5")(recent, 0)
    (window,) = model.classify(ecg, FS_HZ, leads="V5").windows
    assert (verdict.label, verdict.confidence) == ("LBBB", window.confidence)


def test_the_command_uses_every_shared_lead_unless_one_is_named(run, folder, file, tmp_path):
    flags = "classify", folder, file, "--fs", FS_HZ
    every, one = (json.loads(run(*flags, "--json", *more)[1]) for more in ([], ["--lead", "v1"]))
    assert (every["leads"], one["leads"]) == (list(STANDARD_LEADS), ["V1"])
    assert every["findings"] != one["findings"]
    assert every["windows"][0]["found"] == every["found"] == ["LBBB", "PVC", "NSR"]
    status, text, _ = run(*flags, "--html", tmp_path / "page.html")
    assert (status, "12 leads" in text, "left bundle branch block" in text) == (0, True, True)
    html = (tmp_path / "page.html").read_text("utf-8")
    assert html.count('class="label lead"') == 12
    assert ["LBBB left bundle branch block", f"{every['findings']['LBBB']:.3f}", ""] in Page(
        html
    ).rows


def test_a_task_of_one_class_on_some_leads(run, file, ecg, tmp_path):
    own = {"classes": ("a", "b", "c"), "leads": ("V1", "V2"), "multilabel": False}
    model = fedecg.load_model(model_of(tmp_path, "ward", **own))
    result = model.classify({"V1": ecg["V1"] * 1000, "I": ecg["I"]}, FS_HZ)
    assert (result.leads, "findings" in result.to_dict()) == (("V1",), False)
    assert [c.partition(":")[0] for c in result.cautions[1:]] == [
        "Missing leads",
        "Not in millivolts",
    ]
    status, _, error = run("classify", tmp_path, file, "--fs", FS_HZ, "--lead", "II")
    assert (status, "has the leads II, and the model takes V1" in error) == (2, True)
    with pytest.raises(fedecg.InputError, match="monitor follows one lead"):
        make_labeller(load_ensemble(tmp_path))


def test_findings_on_any_one_lead(ecg, tmp_path):
    own = {"classes": ("a", "b"), "leads": (), "multilabel": True, "thresholds": (1, 0)}
    result = fedecg.load_model(model_of(tmp_path, "ward", ["ann-v1"], **own)).classify(ecg, FS_HZ)
    assert (result.label, list(result.findings), result.leads) == ("b", ["a", "b"], None)


@pytest.mark.parametrize(
    "view", ["signal", "scalogram", "image", "upright", "strip", "strip-scalogram"]
)
def test_the_graph_makes_each_view_of_leads_as_training_does(view):
    windows = np.random.default_rng(0).normal(0, 3, (2, 3, 1280)).astype(np.float32)
    windows[1, 1] = 0
    made = view_module(view, 3)(torch.from_numpy(windows))
    np.testing.assert_allclose(made, VIEWS[view].make(windows), atol=2e-3)


def test_the_exported_model_finds_what_classify_does(ecg, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    model_of(tmp_path, "diagnosis", ["resnet"], thresholds=(0.25,) * 5)
    files = {kind: tmp_path / f"{kind}.onnx" for kind in ("onnx", "int8")}
    assert "(batch, 12, 1280)" in "".join(export_model(tmp_path, files))
    model = fedecg.load_model(tmp_path)
    expected = list(model.classify(ecg, FS_HZ).findings.values())
    for path, slack in zip(files.values(), (1e-4, 0.02), strict=True):
        session = onnxruntime.InferenceSession(path)
        assert session.run(None, model.onnx_inputs(ecg, FS_HZ))[0][0] == pytest.approx(
            expected, abs=slack
        )
    facts = session.get_modelmeta().custom_metadata_map
    assert json.loads(facts["fedecg.thresholds"]) == model.thresholds
    assert tuple(json.loads(facts["fedecg.leads"])) == task_named("diagnosis").leads
