"""Scores agree with scikit-learn, and intervals treat the patient as the unit."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from sklearn import metrics

from fedecg.run.scores.bootstrap import draw_patients
from fedecg.run.scores.metrics import Predictions, headline, score
from fedecg.run.scores.resampled import Resampled
from tests.report.helpers import CLASSES, from_calls, made_up


def test_scores_agree_with_scikit_learn():
    predictions = made_up(patients=range(11))
    truth, outputs = predictions.truth, predictions.probabilities
    calls, test = outputs.argmax(axis=1), score(predictions)
    precision, recall, f1, windows = metrics.precision_recall_fscore_support(truth, calls)
    expected = {
        "precision": precision,
        "sensitivity": recall,
        "f1": f1,
        "windows": windows,
        "specificity": [metrics.recall_score(truth != c, calls != c) for c in range(4)],
        "auc": metrics.roc_auc_score(truth, outputs, multi_class="ovr", average=None),
        "average_precision": metrics.average_precision_score(truth, outputs, average=None),
        "patients": [3, 3, 3, 2],
    }
    for key, values in expected.items():
        assert [test["per_class"][name][key] for name in CLASSES] == pytest.approx(values)
    assert test["confusion"] == metrics.confusion_matrix(truth, calls).tolist()
    assert test["mean_auc"] == pytest.approx(expected["auc"].mean())
    overall = {"accuracy": metrics.accuracy_score(truth, calls), "macro_f1": f1.mean()}
    overall |= {"macro_auc": expected["auc"].mean(), "classes_scored": 4}
    assert headline(truth, outputs) == pytest.approx(overall)
    assert {key: test[key] for key in overall} == pytest.approx(overall)
    for name, member in predictions.members.items():
        assert test["members"][name]["macro_f1"] == pytest.approx(
            metrics.f1_score(truth, member.argmax(axis=1), average="macro")
        )


@pytest.mark.parametrize("decimals", [0, 1, 6])
def test_a_resample_scores_as_if_its_patients_were_repeated_even_with_ties(decimals):
    predictions = made_up(patients=range(40), windows=5)
    outputs = predictions.probabilities.round(decimals)
    patients, patient = np.unique(predictions.patients, return_inverse=True)
    draws = draw_patients(40)
    found = Resampled(replace(predictions, probabilities=outputs), patients, draws)
    for row in (1, 150, 2000):
        rows = np.repeat(np.arange(200), draws[row, patient].astype(int))
        truth, drawn = predictions.truth[rows], outputs[rows]
        assert found.macro_f1[row] == pytest.approx(headline(truth, drawn)["macro_f1"])
        assert found.auc[row] == pytest.approx(
            [metrics.roc_auc_score(truth == c, drawn[:, c]) for c in range(4)]
        )


def test_an_absent_class_is_null_and_left_out_of_the_means():
    predictions = from_calls([0, 0, 1, 1], [0, 3, 1, 1], "abab")
    test = score(predictions)
    assert test["macro_f1"] == pytest.approx((2 / 3 + 1) / 2)
    assert test["macro_f1"] == headline(predictions.truth, predictions.probabilities)["macro_f1"]
    assert test["mean_auc"] == pytest.approx((0.75 + 1) / 2)
    assert set(test["per_class"]["LBBB"].values()) == {None, 0}
    assert json.loads(json.dumps(test, allow_nan=False)) == test


def test_a_class_that_is_never_called_has_f1_zero_and_no_precision():
    scores = score(from_calls([0, 1], [0, 0], "ab"))["per_class"]["AFIB"]
    assert (scores["f1"], scores["precision"]) == (0, None)


def test_one_window_has_scores_but_no_auc_or_interval():
    test = score(from_calls([2], [2], "a"))
    assert (test["accuracy"], test["mean_auc"], test["intervals"]["accuracy"]) == (1, None, None)
    assert json.loads(json.dumps(test, allow_nan=False)) == test


def test_no_windows_have_no_headline():
    assert set(headline(np.zeros(0, int), np.zeros((0, 4))).values()) == {None, 0}


def test_each_patient_has_a_confusion_matrix_with_true_rows():
    test = score(from_calls([0, 1, 0], [1, 1, 0], "bab", classes=("N", "V")))
    assert test["patients"] == {
        "a": {"windows": 1, "accuracy": 1, "confusion": [[0, 0], [0, 1]]},
        "b": {"windows": 2, "accuracy": 0.5, "confusion": [[1, 1], [0, 0]]},
    }


def test_the_interval_is_binomial_when_patients_are_all_right_or_all_wrong():
    patient = np.repeat(np.arange(100), 10)
    test = score(from_calls(patient * 0, patient % 2, patient.astype(str)))
    assert test["intervals"]["accuracy"] == pytest.approx([0.40, 0.60], abs=0.011)


def test_more_windows_of_the_same_patients_narrow_no_interval():
    once = made_up()
    assert score(Predictions.concatenate([once] * 4))["intervals"] == score(once)["intervals"]


def test_leaving_out_the_only_patient_of_a_hard_class_does_not_lift_the_interval():
    intervals = score(from_calls([0, 0, 0, 0, 1], [0, 0, 0, 0, 2], "abcde"))["intervals"]
    assert intervals["macro_f1"] == [0.5, 0.5]
    assert intervals["sensitivity"] == {"NSR": [1, 1], "AFIB": None, "PVC": None, "LBBB": None}


def test_scoring_does_not_load_the_plotting_library():
    code = "import sys, fedecg.run.scores.metrics; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
