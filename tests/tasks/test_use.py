"""Each task from training to `classify` and `export`, on the synthetic cohort."""

import json
from functools import cache, partial

import numpy as np
import pytest
import wfdb

import fedecg
from fedecg.data.beats import match_beats
from fedecg.data.recording import Leads
from fedecg.data.sources import load_dataset
from fedecg.data.synthetic.varied import draw_episode, draw_varied_patient
from fedecg.data.tasks import TASKS
from fedecg.inference.beats import label_beats
from fedecg.inference.export import export_model
from fedecg.models.file import MODEL_FILE, load_ensemble, save_ensemble
from fedecg.models.network import build_network, layout_of
from fedecg.report.batch import Outputs
from fedecg.run.defaults import resolve
from fedecg.strategies.fedavg import NOTHING
from fedecg.training.initial import describe_model
from fedecg.training.local import LocalTrainer, Start
from tests.sharing import made_once

DATA, FS_HZ = "synthetic:10", 128
NEW_TASKS = [name for name, task in TASKS.items() if name != "rhythm" and not task.leads]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    def train(task, folder):
        settings = resolve({"task": task, "data": DATA, "local_steps": 60, "batch_size": 32})
        dataset, (member,) = load_dataset(DATA, settings.filters, task), settings.models
        description = describe_model(settings, dataset.classes, dataset.name)
        network = build_network(member, description.blueprint)
        layout, windows = layout_of(network), dataset.windows
        start = layout.flatten({k: v.numpy() for k, v in network.state_dict().items()})
        trainer = LocalTrainer(
            "a", windows.signals, windows.labels, len(dataset.classes), (member,), settings.recipe()
        )
        outcome = trainer.train(1, {member: Start(start, NOTHING, None)})[member]
        change, _, statistics, _ = layout.unpack_mean(outcome.update, start)
        weights = layout.unflatten(np.append(start[: len(change)] + change, statistics))
        save_ensemble(folder / MODEL_FILE, description, {member: weights})

    @cache
    def file_of(task):
        """Return the model file of one client's round, with the task's own settings."""
        return made_once(task, partial(train, task), tmp_path_factory.mktemp(task)) / MODEL_FILE

    return file_of


def episode(kind, seconds=30):
    rng = np.random.default_rng(3)
    return draw_episode(rng, draw_varied_patient(rng, "N"), kind, seconds, FS_HZ)


def test_a_masked_run_labels_the_beats_of_a_new_patient(tmp_path):
    run = fedecg.simulate(task="aami", data=DATA, clients=3, rounds=4, out=tmp_path, workers=1)
    assert run.result["aggregation"] == "secure"
    assert run.result["test"]["classes"] == ["N", "S", "V", "F"]
    assert run.result["test"]["per_class"]["N"]["f1"] > 0.9
    assert "Beats by true class" in (tmp_path / "report.html").read_text()

    trace = episode("ventricular", 60)
    beats = fedecg.load_model(run).classify(-200 * trace.signal_mv, FS_HZ).beats
    matches = match_beats(np.array([b.time * FS_HZ for b in beats]), trace.beats, FS_HZ)
    pairs = [(trace.symbols[m], b.label) for m, b in zip(matches, beats, strict=True) if m >= 0]
    assert pairs.count(("V", "V")) >= 0.8 * trace.symbols.count("V") > 0
    assert pairs.count(("N", "N")) >= 0.9 * trace.symbols.count("N")


@pytest.mark.parametrize("task", NEW_TASKS)
def test_the_exported_model_agrees_with_classify(task, trained, tmp_path):
    export_model(trained(task), {"onnx": tmp_path / "model.onnx"})
    import onnxruntime  # only now is its telemetry off

    model, signal = fedecg.load_model(trained(task)), episode("ventricular").signal_mv
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (outputs,) = session.run(None, model.onnx_inputs(signal, FS_HZ))
    result = json.loads(json.dumps(model.classify(signal, FS_HZ).to_dict(), allow_nan=False))
    labelled = result["windows" if task == "watch" else "beats"]
    given = [(own, row) for own, row in zip(labelled, outputs, strict=True) if own["confidence"]]
    assert given
    for own, row in given:
        assert own["label"] == TASKS[task].classes[row.argmax()]
        assert own["confidence"] == pytest.approx(row.max(), abs=1e-3)


def test_a_gap_is_unreadable_and_unsure_beats_are_rejected(trained):
    model, signal = fedecg.load_model(trained("beats19")), episode("ventricular").signal_mv
    signal[12 * FS_HZ : 17 * FS_HZ] = np.nan
    usual = model.classify(signal, FS_HZ)
    assert [(w.start, w.end) for w in usual.windows if w.label == "unreadable"] == [(12, 17)]
    assert not [beat for beat in usual.beats if 12 <= beat.time < 17]
    least = float(np.median([beat.confidence for beat in usual.beats])) + 5e-5
    strict = model.classify(signal, FS_HZ, min_confidence=least)
    expected = [b.label if b.confidence > least else "uncertain" for b in usual.beats]
    assert [beat.label for beat in strict.beats] == expected
    assert model.classify(np.zeros(20 * FS_HZ), FS_HZ).label == "unreadable"
    with pytest.raises(fedecg.InputError, match="Give 0 to 1"):
        model.classify(signal, FS_HZ, min_confidence=99)


def test_beat_labels_reach_the_page_and_the_annotations(trained, tmp_path):
    model, signal = fedecg.load_model(trained("beats4")), episode("ventricular").signal_mv
    result = model.classify(signal, FS_HZ)
    outputs = Outputs([], tmp_path / "page.html", None, tmp_path)
    outputs.add(result, Leads({"II": signal}, FS_HZ), model)
    outputs.finish()
    symbols = [s for s in wfdb.rdann(str(tmp_path / "None"), "fedecg").symbol if s != '"']
    wanted = {"N": "N", "LBBB": "L", "RBBB": "R", "PVC": "V"}
    assert symbols == [wanted[beat.label] for beat in result.beats]
    assert (tmp_path / "page.html").read_text().count('class="beat"') == len(result.beats)


def test_a_watch_model_names_noise_but_not_a_flat_line(trained):
    model = fedecg.load_model(trained("watch"))
    result = model.classify(np.append(episode("noise").signal_mv, np.full(1280, np.nan)), FS_HZ)
    assert [window.label for window in result.windows] == [*["NOISE"] * 3, "unreadable"]
    assert (result.label, result.heart_rate, result.beats) == ("NOISE", None, ())
    assert model.classify(np.zeros(20 * FS_HZ), FS_HZ).label == "unreadable"
    with pytest.raises(fedecg.InputError, match="labels 10 s windows and not beats"):
        label_beats(load_ensemble(trained("watch")), np.zeros(500), FS_HZ, np.array([100]))


def test_the_default_aami_run_keeps_its_scores_on_ds2(real_data, tmp_path):
    run = fedecg.simulate(task="aami", data=real_data / "mitdb", out=tmp_path, workers=1)
    test = run.result["test"]
    assert len(run.result["train_patients"]) == len(run.result["test_patients"]) == 22
    assert [test["per_class"][name]["windows"] for name in "SVF"] == [1837, 3221, 388]
    for scores in (test["per_class"], test["without_202"]["per_class"]):
        assert scores["V"]["f1"] >= 0.92
        assert scores["S"]["f1"] >= 0.65
