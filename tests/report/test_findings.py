"""Scores of several findings a window agree with scikit-learn, and leave unknown labels out."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn import metrics

from fedecg.errors import InputError
from fedecg.run.scores.bootstrap import draw_patients
from fedecg.run.scores.breakdowns import break_down
from fedecg.run.scores.gains import drop_counts, score_against, score_sites
from fedecg.run.scores.histograms import SummedCounts, count_outputs, counts_length
from fedecg.run.scores.metrics import headline, score
from fedecg.run.scores.ranking import choose_thresholds, macro_auc
from fedecg.run.scores.resampled import Resampled
from tests.report.helpers import SITES, findings, made_up

FINDINGS = findings()


def known(predictions, column):
    rows = predictions.truth[:, column] >= 0
    return predictions.truth[rows, column], predictions.probabilities[rows, column]


@pytest.mark.parametrize("decimals", [1, 9])
def test_scores_agree_with_scikit_learn_on_the_known_labels(decimals):
    predictions = replace(FINDINGS, probabilities=FINDINGS.probabilities.round(decimals))
    test = score(predictions)
    for column, (name, found) in enumerate(test["per_class"].items()):
        truth, said = known(predictions, column)
        calls = said > predictions.thresholds[column]
        expected = {
            "auc": metrics.roc_auc_score(truth, said),
            "average_precision": metrics.average_precision_score(truth, said),
            "f1": metrics.f1_score(truth, calls),
            "precision": metrics.precision_score(truth, calls),
            "sensitivity": metrics.recall_score(truth, calls),
            "specificity": metrics.recall_score(1 - truth, ~calls),
            "windows": truth.sum(),
            "threshold": predictions.thresholds[column],
        }
        assert {key: found[key] for key in expected} == pytest.approx(expected)
        assert test["intervals"]["auc"][name][0] < found["auc"]
    areas = [found["auc"] for found in test["per_class"].values()]
    assert test["macro_auc"] == pytest.approx(np.mean(areas))
    assert test["macro_auc"] == pytest.approx(
        macro_auc(predictions.truth, predictions.probabilities)
    )
    brief = headline(predictions.truth, predictions.probabilities, predictions.thresholds)
    assert brief == {key: test[key] for key in brief}


def test_a_window_is_right_when_all_its_known_labels_are():
    whole = findings(unknown=0)
    calls = whole.probabilities > whole.thresholds
    assert score(whole)["accuracy"] == pytest.approx(metrics.accuracy_score(whole.truth, calls))


def test_what_is_said_of_an_unknown_label_changes_nothing():
    other = np.where(FINDINGS.truth < 0, 1 - FINDINGS.probabilities, FINDINGS.probabilities)
    assert score(replace(FINDINGS, probabilities=other)) == score(FINDINGS)


@pytest.mark.parametrize("label", [-1, 0, 1])
def test_a_macro_score_leaves_out_a_class_with_one_side_and_says_so(label):
    truth = FINDINGS.truth.copy()
    truth[:, 0] = label
    test = score(replace(FINDINGS, truth=truth))
    _, *others = test["per_class"].values()
    assert (test["classes_scored"], test["per_class"]["C0"]["auc"]) == (4, None)
    assert test["macro_f1"] == pytest.approx(np.mean([own["f1"] for own in others]))
    assert test["macro_auc"] == pytest.approx(np.mean([own["auc"] for own in others]))
    assert json.loads(json.dumps(test, allow_nan=False)) == test


def test_with_no_known_label_there_is_no_score():
    test = score(replace(FINDINGS, truth=np.full_like(FINDINGS.truth, -1)))
    assert (test["macro_auc"], test["accuracy"], test["classes_scored"]) == (None, None, 0)
    json.dumps(test, allow_nan=False)


def test_a_resample_scores_as_if_its_patients_were_repeated():
    patients, patient = np.unique(FINDINGS.patients, return_inverse=True)
    draws, found = draw_patients(len(patients)), Resampled.of(FINDINGS)
    for row in (1, 2000):
        drawn = FINDINGS[np.repeat(np.arange(len(patient)), draws[row, patient].astype(int))]
        expected = headline(drawn.truth, drawn.probabilities, drawn.thresholds)
        assert found.macro_auc[row] == pytest.approx(expected["macro_auc"])
        assert found.macro_f1[row] == pytest.approx(expected["macro_f1"])


def test_many_rare_classes_still_give_an_interval():
    test = score(findings(classes=71, members="a"))
    low, high = test["intervals"]["macro_auc"]
    assert sum(own["patients"] == 1 for own in test["per_class"].values()) > 10
    assert low < test["macro_auc"] < high < low + 0.05


def test_a_threshold_has_the_best_f1_that_any_has():
    for column, threshold in enumerate(choose_thresholds(FINDINGS.truth, FINDINGS.probabilities)):
        truth, said = known(FINDINGS, column)
        precision, recall, _ = metrics.precision_recall_curve(truth, said)
        best = np.max(2 * precision * recall / np.maximum(precision + recall, 1e-9))
        assert metrics.f1_score(truth, said > threshold) == pytest.approx(best)


def test_a_class_that_validation_hardly_saw_is_called_above_a_half():
    truth = np.array([[1, 0, -1, 1, 1], [0, 0, -1, 1, 1], [0, 0, -1, 1, 1], [0, 0, -1, 1, 0]])
    said = np.tile([[0.2], [0.1], [0.1], [0.1]], 5)
    said[:, 4] = 0.3
    assert choose_thresholds(truth, said).tolist() == [0.5] * 5


def test_a_few_windows_cannot_set_a_threshold_far_below_how_common_the_class_is():
    truth, said = np.repeat([[0], [1]], [9, 3], axis=0), np.linspace(0, 0.011, 12)[:, None]
    assert choose_thresholds(truth, said) == pytest.approx([0.2])
    many = truth.repeat(10, axis=0), said.repeat(10, axis=0)
    assert choose_thresholds(*many) == pytest.approx([0.0085])


def test_calibration_measures_how_far_probabilities_are_from_coming_true():
    truth = np.array([[1, 0], [1, 0], [0, 0], [0, -1]], np.int8)
    said = np.tile([0.95, 0.15], (4, 1))
    found = score(
        replace(
            FINDINGS[np.arange(4)],
            classes=("a", "b"),
            truth=truth,
            probabilities=said,
            members={},
            thresholds=None,
        )
    )["calibration"]
    assert [list(part.values()) for part in found["bins"]] == [
        pytest.approx([0.15, 0, 3]),
        pytest.approx([0.95, 0.5, 4]),
    ]
    assert found["error"] == pytest.approx((3 * 0.15 + 4 * 0.45) / 7)
    assert found["brier"] == pytest.approx(
        metrics.brier_score_loss(truth[truth >= 0], said[truth >= 0])
    )


def test_groups_leave_out_windows_of_unknown_sex_or_age():
    groups = break_down({"task": "findings"}, FINDINGS)["groups"]
    women, age = FINDINGS[FINDINGS.traits["sex"] == "female"], FINDINGS.traits["age"]
    assert list(groups["sex"]) == ["female", "male"]
    assert groups["sex"]["female"]["macro_auc"] == score(women)["macro_auc"]
    assert sum(band["windows"] for band in groups["age"].values()) == np.isfinite(age).sum()
    assert not break_down({"task": "findings"}, replace(FINDINGS, traits={"age": age * np.nan}))


def test_a_gain_is_paired_so_it_is_clear_where_intervals_overlap():
    federated = score(FINDINGS)
    other = score_against(Resampled.of(FINDINGS), findings(skill=2.2))
    assert other["intervals"]["macro_auc"][1] > federated["intervals"]["macro_auc"][0]
    assert other["gain"]["value"] == pytest.approx(federated["macro_auc"] - other["macro_auc"])
    assert other["gain"]["interval"][0] > 0


def test_a_site_is_scored_on_its_own_patients_beside_its_own_model():
    alone = {f"alone/{name}": findings(n, skill=1 + n / 2) for n, name in enumerate(SITES)}
    site = score_sites(replace(FINDINGS, others=alone))["site-1"]
    rows = FINDINGS.traits["client"] == "site-1"
    for block, predictions in [(site, FINDINGS), (site["alone"], alone["alone/site-1"])]:
        assert block["macro_auc"] == score(predictions[rows])["macro_auc"]


@pytest.mark.parametrize("predictions", [FINDINGS, made_up()])
def test_a_block_without_counts_has_no_whole_number_but_that_of_its_classes(predictions):
    block, numbers = score(replace(predictions, members={})), []
    drop_counts(block)
    json.loads(json.dumps(block), parse_int=numbers.append)
    assert numbers == [str(len(predictions.classes))]


@pytest.mark.parametrize("whole", [findings(classes=20, patients=1000), made_up()])
def test_summed_histograms_score_as_the_windows_themselves_do(whole):
    site, shape = np.arange(len(whole.truth)) % 3, (whole.classes, list(whole.members))
    total = sum(count_outputs(whole[site == number]) for number in range(3))
    assert len(total) == counts_length(*map(len, shape), whole.multilabel)
    found, test = (
        SummedCounts(total, *shape, whole.multilabel).score(whole.thresholds),
        score(whole),
    )
    for key in ("accuracy", "macro_f1", "sensitivity", "classes_scored", "windows", "confusion"):
        assert found.get(key) == test.get(key)
    assert found["macro_auc"] == pytest.approx(test["macro_auc"], abs=0.001)
    assert found["calibration"]["brier"] == pytest.approx(test["calibration"]["brier"], abs=0.001)
    for name, member in test["members"].items():
        assert found["members"][name]["macro_auc"] == pytest.approx(member["macro_auc"], abs=0.001)


@pytest.mark.parametrize(
    "change", [lambda c: c[1:], lambda c: -c, lambda c: 0 * c, lambda c: c + 1]
)
def test_counts_that_no_windows_could_give_are_refused(change):
    with pytest.raises(InputError, match="counts"):
        SummedCounts(
            change(count_outputs(FINDINGS)), FINDINGS.classes, list(FINDINGS.members), True
        )
