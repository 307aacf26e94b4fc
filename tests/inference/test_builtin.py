"""The model that comes with the package: its answers, and that it works wherever a model does."""

import json
import shutil

import numpy as np
import pytest
from scipy.signal import resample_poly, square

import fedecg
from fedecg.data.readers import read_recordings
from fedecg.data.sources import find_source, load_dataset
from fedecg.data.tasks.findings import TASK
from fedecg.inference.export import export_model
from fedecg.models import builtin
from fedecg.models.file import load_ensemble
from fedecg.monitor.labels import make_labeller
from fedecg.run.defaults import resolve
from fedecg.run.scores.ranking import macro_auc
from fedecg.run.tuning import _fitted
from fedecg.signal.filters import Filters
from fedecg.signal.quality import find_unreadable
from fedecg.training.initial import describe_model
from tests.inference import rhythms
from tests.report.helpers import Page

FS_HZ = 360


@pytest.fixture(scope="module")
def model():
    return fedecg.load_model("builtin")


@pytest.fixture(scope="module")
def holter(real_data):
    """Minutes of a record of MIT-BIH. Those used here are of the fold that the model never saw."""

    def read(record, start_min, end_min):
        (recording,) = read_recordings(real_data / "mitdb" / f"{record}.hea")
        return recording.signal[round(start_min * 60 * FS_HZ) : round(end_min * 60 * FS_HZ)]

    return read


def test_it_is_small_and_fully_taught(model):
    description = load_ensemble(builtin.FILE).description
    assert builtin.FILE.stat().st_size < 5e6
    assert (description.task, description.untaught) == ("findings", None)
    assert list(model.thresholds) == list(model.classes) and description.calibration


def test_a_run_of_ones_own_called_builtin_comes_first(model_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "builtin").mkdir()
    assert len(fedecg.load_model("builtin").classes) == 11
    shutil.copy(model_path / "model.safetensors", tmp_path / "builtin")
    assert len(fedecg.load_model("builtin").classes) == 4


@pytest.mark.parametrize(("record", "label"), [(103, "NSR"), (201, "AFIB"), (208, "PVC")])
def test_it_names_rhythms_of_unseen_patients_at_any_rate_and_either_way_up(
    model, holter, record, label
):
    signal = holter(record, 1, 2)
    result = model.classify(signal, FS_HZ)
    assert label in result.found and (label != "NSR" or result.found == ("NSR",))
    assert model.classify(-1000 * signal, FS_HZ).findings == pytest.approx(
        result.findings, abs=1e-3
    )
    assert label in model.classify(resample_poly(signal, 16, 45), 128).found


def test_wide_beats_that_the_quality_check_takes_for_noise_are_still_judged(model, real_data):
    source, _ = find_source(str(real_data / "ptbxl-sample"), TASK, False, print)
    excerpts = (excerpt for recording in source.recordings() for excerpt in recording.read())
    wide = [each.leads.signals["I"] for each in excerpts if "CLBBB" in each.codes]
    results = [model.classify(lead, 100) for lead in wide if find_unreadable(lead, 100)]
    assert results and np.mean([result.findings is not None for result in results]) > 0.5
    assert "LBBB" in {result.label for result in results}


def test_it_ranks_the_findings_of_another_hospital(real_data):
    windows = load_dataset(real_data / "chapman", Filters(), "findings").windows
    ensemble = load_ensemble(builtin.FILE)
    for leads, floor in ((slice(None), 0.97), (1, 0.94), (0, 0.93)):
        shown = np.zeros(windows.signals.shape, np.float32)
        shown[:, leads] = windows.signals[:][:, leads]
        said = ensemble.combine(ensemble.answer(shown))
        assert macro_auc(windows.labels[:, 1:], said[:, 1:]) > floor


def test_what_is_no_ecg_gets_no_finding(model):
    rng, times_s = np.random.default_rng(0), np.arange(30 * FS_HZ) / FS_HZ
    phase = 2 * np.pi * 1.2 * times_s
    signals = {
        "flat": 0 * times_s,
        "white": rng.normal(size=len(times_s)),
        "brown": rng.normal(size=len(times_s)).cumsum(),
        "sine": np.sin(phase),
        "square": square(phase),
        "pulses": square(phase, 0.2),
        "oximeter": np.sin(phase) + 0.5 * np.sin(2 * phase - 0.5) + 0.2 * np.sin(3 * phase - 1),
        "breathing": np.sin(phase / 5) + rng.normal(0, 0.02, len(times_s)),
    }
    results = {name: model.classify(signal, FS_HZ) for name, signal in signals.items()}
    assert {name: result.found for name, result in results.items() if result.found} == {}


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("fast_regular_sinus.csv", "STACH"),
        ("slow_sampling_with_hum.csv", "NSR"),
        ("atrial_premature_beat.csv", "PAC"),
    ],
)
def test_no_disease_is_made_up(run, more_inputs, name, right):
    answer = json.loads(run("classify", "builtin", more_inputs / name, "--json")[1])
    assert set(answer["found"]) <= {right, "NSR"}


def test_a_spell_of_fibrillation_has_an_episode_a_burden_and_a_strip(run, holter, tmp_path):
    signal = np.concatenate([holter(103, 0, 4), holter(201, 1, 2), holter(103, 4, 9)])
    np.save(file := tmp_path / "holter.npy", signal)
    flags = "classify", "builtin", file, "--fs", FS_HZ
    answer = json.loads(run(*flags, "--json")[1])
    (episode,) = (each for each in answer["episodes"] if each["label"] == "AFIB")
    assert (episode["start"], episode["end"]) == pytest.approx((240, 300), abs=10)
    assert episode["start"] <= episode["strip"] < episode["end"]
    assert (answer["label"], answer["burden"]["AFIB"]) == ("AFIB", pytest.approx(0.1, abs=0.02))
    _, text, _ = run(*flags, "--html", tmp_path / "page.html")
    assert "Burden" in text and "One lead" in text
    html = (tmp_path / "page.html").read_text("utf-8")
    (row,) = (row for row in Page(html).rows if row[0] == "AFIB atrial fibrillation")
    assert row[-1].startswith("strip") and "AFIB episode of" in html


def test_the_monitor_follows_a_lead_with_it(run, holter, tmp_path):
    np.save(file := tmp_path / "holter.npy", holter(201, 1, 1.6))
    status, out, _ = run("monitor", "builtin", file, "--fs", FS_HZ, "--speed", "inf")
    assert status == 0
    assert "AFIB" in {json.loads(line).get("label") for line in out.splitlines()}


def test_its_export_gives_the_same_probabilities(model, holter, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    export_model(builtin.FILE, {"onnx": (file := tmp_path / "builtin.onnx")})
    signal = holter(208, 1, 1 + 1 / 6)
    (found,) = onnxruntime.InferenceSession(file).run(None, model.onnx_inputs(signal, FS_HZ))
    assert found[0] == pytest.approx(
        list(model.classify(signal, FS_HZ).findings.values()), abs=1e-4
    )
    assert b"fedecg/models" not in file.read_bytes()


def test_a_run_starts_from_it_and_says_whom_it_has_seen(run, real_data, tmp_path):
    (tmp_path / "run.toml").write_text('rounds = 1\nlocal_steps = 1\nleads = ["I", "II"]\n')
    flags = tmp_path / "run.toml", "--data", real_data / "ptbxl-sample", "--init", "builtin"
    flags += "--task", "findings", "--clients", 3, "--workers", 1
    status, _, said = run("simulate", *flags, "--fold", 3, "--epsilon", 8, "--out", tmp_path / "a")
    said = " ".join(said.split())
    assert status == 0
    assert "trained or calibrated on up to" in said and "only the training after the start" in said
    assert "calibrated on" not in run("simulate", *flags, "--out", tmp_path / "b")[2]
    result = json.loads((tmp_path / "b" / "result.json").read_text())
    assert min(result[key]["macro_auc"] for key in ("initial", "test")) > 0.9
    assert load_ensemble(tmp_path / "b").description.untaught is None


def test_it_takes_leads_by_any_name_and_reports_those_that_it_used(model):
    ecg, flat = rhythms.sinus(10, FS_HZ), np.zeros(10 * FS_HZ)
    alone = model.classify(ecg, FS_HZ)
    for leads, used in (
        ({"ECG1": flat, "ECG2": ecg}, ("ECG2",)),
        ({"CM5": ecg, "V1": -ecg}, ("CM5", "V1")),
        ({"I": flat, "II": ecg, "V1": flat}, ("II",)),
    ):
        result = model.classify(leads, FS_HZ)
        assert (result.leads, result.findings) == (used, pytest.approx(alone.findings, abs=1e-4))
        assert result.cautions[0].startswith("One lead") == (len(used) == 1)
    assert make_labeller(load_ensemble(builtin.FILE), lead="CM5")


def test_sites_with_few_cases_keep_its_calibration_and_thresholds():
    full = load_ensemble(builtin.FILE).description
    start = describe_model(
        resolve({"init": "builtin", "task": "findings", "classes": ["PAC", "AFIB"]}),
        ("PAC", "AFIB"),
        "ward",
    )
    fitted = _fitted(start, np.zeros((40, 2), np.int8), np.full((40, 2), 0.1))
    rows = [full.classes.index(name) for name in start.classes]
    assert fitted == {key: tuple(getattr(full, key)[row] for row in rows) for key in fitted}
