"""The run page shows the result it was given, for every kind of run."""

import base64
import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from fedecg.report.rounds import panels_of
from fedecg.report.run import Illustration, render_run
from tests.report.helpers import MARKUP, Page, clients, from_calls, made_up, result_of, rounds_of

PREDICTIONS = made_up()
WAVE = np.sin(np.arange(1280) / 9)
EXAMPLE = Illustration(
    "PVC", WAVE.repeat(3), WAVE, 0.8 * WAVE, np.outer([1, 2], WAVE), np.array([9, 3])
)


def page_of(predictions=PREDICTIONS, rounds=(), **changes):
    return Page(render_run(result_of(predictions, **changes), list(rounds), None, None))


def figure_text(uri):
    return " ".join(ElementTree.fromstring(base64.b64decode(uri.partition(",")[2])).itertext())


def test_the_page_is_whole_self_contained_and_repeatable():
    result = result_of(PREDICTIONS, kept_round=2)
    html = render_run(result, rounds_of(), PREDICTIONS, EXAMPLE)
    assert html == render_run(json.loads(json.dumps(result)), rounds_of(), PREDICTIONS, EXAMPLE)
    page = Page(html)
    assert not page.links
    assert all(image.startswith("data:") for image in page.images)
    *by_round, roc, precision, calibration, window = map(figure_text, page.images)
    assert ["Round" in figure for figure in by_round] == [True] * 3
    assert "specificity" in roc
    assert "Precision" in precision
    assert "Probability" in calibration
    assert all(stage in window for stage in ("Raw", "Filtered", "Augmented", "Scalogram"))
    assert f"AFIB {result['test']['per_class']['AFIB']['auc']:.3f}" in page.text
    assert "round 2, whose model was kept" in page.text
    assert "training.rate0.01" in page.text
    assert page.text.count("not a medical device") == 1


def test_tables_hold_the_right_numbers():
    rows = page_of(from_calls([0, 0, 0, 0, 1, 1], [0, 1, 1, 1, 1, 1], "aaaabb")).rows
    assert ["NSR", "1 25.0%", "3 75.0%", "0 0.0%", "0 0.0%"] in rows
    assert ["AFIB", "1", "2", "1.000", "–", "0.250", "0.400", "0.571", "0.625"] in rows
    assert ["LBBB", "0", "0", *"––––––"] in rows
    assert ["a", "4", "0.250", "3", "", "NSR read as AFIB × 3"] in rows
    assert ["client-1", "1", "2", "101", "–", "34", "26", ""] in rows
    assert ["Clients that hold the class", "2", "2", "2", "3", ""] in rows


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": "synthetic"}, "Synthetic data"),
        ({"split": "window"}, "Test patients were also trained on"),
        ({"leaking": True}, "Copies were made before splitting"),
        ({"scored_on": "validation"}, "The test set was not scored"),
        ({"aggregation": "plain"}, "the server saw each update"),
        ({"baseline": "pooled"}, "Pooled baseline"),
    ],
)
def test_what_qualifies_the_scores_comes_before_them(changes, words):
    assert words in page_of(**changes).text.partition("Macro-F1")[0]
    assert words not in page_of().text


def test_a_run_without_a_test_set_shows_its_loss():
    rounds = [line | {"members": {}} for line in rounds_of(1, accuracy=None, macro_f1=None)]
    page = page_of(rounds=rounds, fold="none", scored=False)
    assert len(page.images) == 1
    assert "Training loss" in page.text
    assert "Accuracy" not in page.text


def test_a_run_without_copies_shows_no_augmented_window():
    html = render_run(result_of(PREDICTIONS), [], None, replace(EXAMPLE, augmented=None))
    assert "Augmented" not in figure_text(*Page(html).images)


def test_all_folds_link_to_their_pages():
    folds = [{"fold": k, "accuracy": 0.9, "macro_f1": 0.8, "test_patients": ["7"]} for k in (0, 1)]
    result = result_of(PREDICTIONS, fold="all", folds=folds)
    del result["clients"]
    page = Page(render_run(result, rounds_of(fold=0) + rounds_of(fold=1), None, None))
    assert page.links == ["fold-0/report.html", "fold-1/report.html"]
    assert ["Fold 1", "0.800", "0.900", "1 (7)"] in page.rows


def test_the_mean_over_folds_ends_where_one_of_them_stopped():
    rounds = rounds_of(2, fold=0, accuracy=0.5) + rounds_of(3, fold=1, accuracy=1.0)
    assert dict(panels_of({"test": None}, rounds, {}))["Accuracy"][-1].values == {1: 0.75, 2: 0.75}


def test_a_flawless_run_says_so():
    assert "No window was misread" in page_of(from_calls([0, 1], [0, 1], "ab")).text


def test_a_thousand_patients_and_clients_make_a_small_page_whose_sums_hold():
    alone = [{"name": f"c{i}", "accuracy": 0.5, "macro_f1": i / 1000} for i in range(1000)]
    predictions = made_up(patients=range(1000), windows=2)
    result = result_of(predictions, clients=clients(1000), baseline="alone", alone=alone)
    html = render_run(result, [], predictions, None)
    rows = Page(html).rows
    assert len(html) < 200_000
    assert len(rows) < 110
    assert ["975 others", "1,950"] in [row[:2] for row in rows]
    assert ["c999", "0.999", "0.500"] in rows
    assert ["c0", "0.000", "0.500"] in rows


def test_names_stay_text():
    predictions = made_up(classes=(MARKUP, "b"), members=[MARKUP])
    predictions = replace(predictions, patients=np.char.add(MARKUP, predictions.patients))
    named = [client | {"name": MARKUP, "members": [MARKUP]} for client in clients(3)]
    result = result_of(predictions, data=MARKUP, clients=named, settings={MARKUP: MARKUP})
    rounds = rounds_of(members=[MARKUP], abandoned={MARKUP: MARKUP})
    html = render_run(result, rounds, predictions, replace(EXAMPLE, label=MARKUP))
    assert "<script" not in html
    assert f"Round 2, {MARKUP}: {MARKUP}" in Page(html).text
