"""From sources to the examples of each task, and from predictions to its scores."""

from dataclasses import replace

import numpy as np
import pytest
import wfdb

from fedecg.config import parse_settings
from fedecg.data import mitdb
from fedecg.data.annotated import AnnotatedRecord
from fedecg.data.beats import match_beats, prepare_beats
from fedecg.data.examples import PatientRecord, Source
from fedecg.data.recording import Recording
from fedecg.data.sources import load_dataset
from fedecg.data.synthetic import synthesize
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.run.plan import make_plan
from fedecg.run.scores.breakdowns import break_down
from fedecg.run.scores.metrics import Predictions, score
from fedecg.signal.filters import Filters


def record(symbols, rhythms=(("(N", 0),)):
    beats = 250 * np.arange(1, len(symbols) + 1)
    recording = Recording(synthesize("NSR", 12, 250, 0).signal_mv, 250)
    notes, starts = map(np.array, zip(*rhythms, strict=True))
    return AnnotatedRecord("r", recording, beats, np.array(list(symbols)), starts, notes)


def test_a_beat_is_matched_once_and_within_150_ms():
    found, annotated = np.array([95, 110, 300, 516, 715]), np.array([100, 500, 700])
    assert match_beats(found, annotated, 100).tolist() == [0, -1, -1, -1, 2]
    assert match_beats(found, annotated[:0], 100).tolist() == [-1] * 5


def test_missed_and_false_beats_are_kept_for_scoring_and_never_train():
    # The V is missed, 620 is false, the paced beat has no class, and 2600 lies in flutter.
    task = replace(TASKS["aami"], detect=lambda *_: np.array([250, 505, 620, 1000, 1250, 2600]))
    annotated = record("NAV/L", [("(N", 0), ("(VFL", 2000)])
    items = [PatientRecord(annotated, name, name) for name in "abcd"]
    dataset = prepare_beats(Source("ward", list, records=lambda: items), Filters(), task)
    assert dataset.windows.labels.tolist() == [0, 1, 0] * 4
    assert set(dataset.left_out.values()) == {4}

    plan = make_plan(dataset, parse_settings({"task": "aami", "clients": 3}))
    assert plan.test.labels.tolist() == [0, 1, 0, -1, 2]
    assert np.isnan(plan.test.signals).any(axis=1).tolist() == [False] * 4 + [True]
    assert [client.windows.labels.tolist() for client in plan.clients] == [[0, 1, 0]] * 3


def test_missed_and_false_beats_count_as_errors():
    outputs = np.array([[1, 0], [0, 1], [0, 1], [0, 0], [0, 1.0]])
    patients = np.array(["100", "100", "202", "202", "202"])
    predictions = Predictions(("N", "V"), np.array([0, 1, 1, 1, -1]), outputs, {}, patients)
    test = score(predictions)
    assert (test["confusion"], test["missed"], test["false"]) == ([[1, 0], [0, 2]], [0, 1], [0, 1])
    assert test["accuracy"] == pytest.approx(3 / 5)
    for key in ("sensitivity", "precision", "f1"):
        assert test["per_class"]["V"][key] == pytest.approx(2 / 3)
    result = {
        "task": "aami",
        "data": "mitdb",
        "train_patients": ["201"],
        "same_person": {"202": "201"},
    }
    assert break_down(result, predictions)["without_202"]["accuracy"] == 1
    assert "without_202" not in break_down(result | {"train_patients": ["203"]}, predictions)


def test_scores_by_confidence_and_by_recording():
    first = np.array([0.995, 0.92, 0.4, 0.3, 0.82])
    outputs, names = np.column_stack([first, 1 - first]), np.array(list("aaabb"))
    predictions = Predictions(("x", "y"), np.array([0, 0, 0, 1, 1]), outputs, {}, names, names)
    found = break_down({"task": "watch", "data": "ward", "train_patients": []}, predictions)
    assert [row["accepted"] for row in found["rejection"]] == [1, 0.6, 0.4, 0.4, 0.2, 0.2]
    assert [row["accuracy"] for row in found["rejection"]][:3] == [0.6, 2 / 3, 1]
    assert found["recordings"]["confusion"] == [[1, 0], [1, 0]]


def test_a_frame_is_normal_between_two_normal_beats_in_sinus_rhythm():
    names = TASKS["rr-frames"].name_beats(record("NNVNNN", [("(N", 0), ("(AFIB", 1400)]))
    assert (names == "normal").tolist() == [True, True, False, False, True, False]


def test_aami_tests_on_ds2_and_validates_within_ds1():
    folds = TASKS["aami"].mitdb_folds
    assert set(mitdb.RECORDS) - set(folds) == {"102", "104", "107", "217"}
    assert sum(fold == 0 for fold in folds.values()) == 22
    assert folds["202"] == folds["232"] == 0 != folds["201"]


def write_challenge(folder):
    for number, places in enumerate([("training/A00", "validation"), ("training/A01",)] * 2):
        signal = synthesize("NSR", 10, 300, number).signal_mv[:, None]
        for place in places:
            (folder / place).mkdir(parents=True, exist_ok=True)
            header = {"fs": 300, "units": ["mV"], "sig_name": ["ECG"], "fmt": ["16"]}
            wfdb.wrsamp(f"A0000{number}", p_signal=signal, write_dir=str(folder / place), **header)
    for name, labels in (("-v3", "NA~O"), ("-v0", "NNNN"), ("-original", "OOOO"), ("", "AAAA")):
        rows = (f"A0{n % 2}/A0000{n},{label}\n" for n, label in enumerate(labels))
        (folder / "training" / f"REFERENCE{name}.csv").write_text("".join(rows))
    (folder / "validation" / "REFERENCE-v3.csv").write_text("A00000,N\nA00002,~\n")


def test_the_whole_challenge_loads_under_its_newest_labels_and_without_twins(tmp_path):
    write_challenge(tmp_path)
    for folder in (tmp_path, tmp_path / "training"):
        dataset = load_dataset(str(folder), Filters(), "watch")
        assert dataset.windows.patients.tolist() == ["A00000", "A00001", "A00002"]
        assert [dataset.classes[i] for i in dataset.windows.labels] == ["NSR", "AFIB", "NOISE"]
        assert dataset.left_out == {"other": 1}
    with pytest.raises(InputError, match="no label for each beat, which the task aami needs"):
        load_dataset(str(tmp_path), Filters(), "aami")


def test_each_task_has_its_own_cache_entry():
    first, other, again = (
        load_dataset("synthetic:5", Filters(), task) for task in ("aami", "beats4", "aami")
    )
    assert set(first.windows.labels) >= {0, 1, 2}
    assert set(other.windows.labels) == {0, 1, 2, 3}
    np.testing.assert_equal(vars(first.windows), vars(again.windows))
    np.testing.assert_equal(vars(first.unmatched), vars(again.unmatched))


def test_class_limit_draws_the_same_number_of_each():
    dataset = load_dataset("synthetic:5", Filters(), "rr-frames")
    table = {"task": "rr-frames", "split": "window", "partition": "iid", "class_limit": 40}
    plan = make_plan(dataset, parse_settings(table))
    assert np.bincount(plan.test.labels).tolist() == [10, 10]
    assert sum(len(client.windows) for client in plan.clients) == 60
