"""What federating gained reaches the run's page, the terminal, a site's page and comparisons."""

import csv
import io
import re
from copy import deepcopy
from dataclasses import replace

import pytest

from fedecg.report.comparison import compare
from fedecg.report.comparison_views import comparison_csv, comparison_rows, render_comparison
from fedecg.report.lanes import chart_sites, round_ticks
from fedecg.report.rounds import panels_of
from fedecg.report.run import render_run
from fedecg.report.run_text import describe_run
from fedecg.report.site import render_site
from fedecg.run.scores.breakdowns import break_down
from fedecg.run.scores.gains import add_gains
from fedecg.run.scores.histograms import SummedCounts, count_outputs
from fedecg.run.scores.metrics import score
from fedecg.run.scores.resampled import Resampled
from tests.report.helpers import (
    MARKUP,
    SITES,
    Page,
    findings,
    from_calls,
    result_of,
    rounds_of,
    run_of,
)

FINDINGS = findings()


@pytest.fixture(scope="module")
def result():
    others = {"initial": findings(3, skill=0.1), "pooled": findings(1)}
    others |= {f"alone/{site}": findings(2, skill=1.5) for site in SITES}
    result = result_of(FINDINGS, task="findings")
    result["test"] |= break_down(result, FINDINGS) | {"metrics": {MARKUP: 0.625}}
    add_gains(result, Resampled.of(replace(FINDINGS, others=others)))
    return result


def test_the_page_opens_with_each_site_alone_federated_and_pooled(result):
    html = render_run(result, rounds_of(metrics={MARKUP: 0.5}), FINDINGS, None)
    opening, _, rest = Page(html).text.partition("Before round 1")
    own, _, everyone = opening.partition("On everyone’s patients")
    lanes = "Alone {macro_auc:.3f} Federated {0:.3f} Pooled {1[macro_auc]:.3f}"
    site, baselines = result["by_site"]["site-2"], result["baselines"]
    assert lanes.format(site["macro_auc"], site["pooled"], **site["alone"]) in own
    assert f"{site['alone']['gain']['value']:+.3f}" in own
    alone = baselines["alone"]["site-2"]
    assert lanes.format(result["test"]["macro_auc"], baselines["pooled"], **alone) in everyone
    assert all(words in rest for words in ("Class by site", "Female", "75 and over", "Brier"))
    assert f"{MARKUP}0.625" in rest
    assert "<script" not in html


def test_under_a_budget_the_page_has_no_counts_by_site():
    privacy = {"epsilon": 3, "delta": 1e-5, "unit": "patient"}
    result = result_of(FINDINGS, task="findings", privacy=privacy, clients=[])
    add_gains(result, Resampled.of(FINDINGS))
    page = Page(render_run(result, [], None, None))
    areas = [f"{site['per_class']['C0']['auc']:.3f}" for site in result["by_site"].values()]
    assert ["C0", *areas] in page.rows
    assert not re.search(r"\d patient", page.text.partition("By site")[2])


def test_the_curve_starts_with_the_model_before_round_1(result):
    panels = dict(panels_of(result, rounds_of(2, macro_auc=0.8, metrics={"own": 2}), {}))
    assert panels["Macro-AUC"][-1].values == {0: result["initial"]["macro_auc"], 1: 0.8, 2: 0.8}
    assert panels["own"][-1].values == {1: 2, 2: 2}


def test_the_terminal_has_the_same_figures(result):
    parts, site = list(describe_run(result)), result["by_site"]["site-0"]
    figures = [f"{block['macro_auc']:.3f}" for block in (site["alone"], site, site["pooled"])]
    assert ["site-0", *figures] in [row[:4] for part in parts for row in part]
    assert f"Overall: macro-AUC {result['test']['macro_auc']:.3f}" in parts[1]
    assert parts[1].endswith("over 5 of 5 classes")


def test_of_many_sites_those_that_gain_most_and_least_are_shown(result):
    alone = {f"s{n}": deepcopy(result["baselines"]["pooled"]) for n in range(30)}
    for number, block in enumerate(alone.values()):
        block["gain"]["value"] = number * 7 % 30 / 100
    chart = chart_sites(
        result | {"by_site": {}, "baselines": result["baselines"] | {"alone": alone}}
    )
    (rows,) = chart.panels.values()
    assert [round(100 * row.gain["value"]) for row in rows] == [
        *range(29, 23, -1),
        *range(5, -1, -1),
    ]
    assert chart.hidden == 18


def test_many_sites_of_one_patient_are_not_charted(result):
    def chart(patients):
        site = result["by_site"]["site-0"] | {"patients_scored": patients}
        sites = {f"s{number}": site for number in range(30)}
        return chart_sites(result | {"by_site": sites, "baselines": None})

    assert chart(1) is None
    assert chart(20).hidden == 18


@pytest.mark.parametrize("scores", [[0, 1], [1], [0], [0.499, 0.951], [0.9, 0.94], [0.149, 0.96]])
def test_an_axis_takes_in_its_scores_and_stays_within_0_and_1(scores):
    low, *_, high = round_ticks(scores)
    assert 0 <= low <= min(scores) <= max(scores) <= high <= 1


def test_a_macro_score_says_which_classes_it_leaves_out():
    page = Page(render_run(result_of(from_calls([0, 1], [0, 1], "ab")), [], None, None))
    assert "cover 2 of 4 classes. The test set cannot score PVC and LBBB." in page.text


def test_71_classes_leave_few_rows_open_and_lose_none():
    many = findings(classes=71, patients=200, members="a")
    result = result_of(many, task="statements", clients=[])
    html = render_run(result, [], many, None)
    scored = {name for name, own in result["test"]["per_class"].items() if own["windows"]}
    assert len(Page(html.partition("<details>")[0]).rows) == 13
    assert {row[0] for row in Page(html).rows[1:]} - {"Class"} == scored
    assert len(next(describe_run(result))) == 21


def test_summed_histograms_give_a_page_with_curves():
    summed = SummedCounts(count_outputs(FINDINGS), FINDINGS.classes, list(FINDINGS.members), True)
    result = result_of(FINDINGS, task="findings", test=summed.score(FINDINGS.thresholds))
    page = Page(render_run(result, [], summed, None))
    assert len(page.images) == 3
    assert f"Macro-AUC{result['test']['macro_auc']:.3f}" in page.text


@pytest.mark.parametrize("final", [FINDINGS, from_calls([0, 1, 1], [0, 1, 0], "abc")])
def test_a_site_sees_the_final_model_beside_the_initial_one_and_its_own(final):
    worse = replace(final, probabilities=final.probabilities[::-1])
    key = "macro_auc" if final.multilabel else "macro_f1"
    html, low, high = render_site(MARKUP, final, worse, final), score(worse)[key], score(final)[key]
    assert f"Initial {low:.3f} Alone {high:.3f} Federated {high:.3f}" in Page(html).text
    assert "Federated minus alone: +0.000" in Page(html).text
    assert "<script" not in html
    assert "Alone" not in Page(render_site("a", final, None, None)).text


def test_runs_of_findings_are_ranked_and_paired_by_macro_auc():
    worse, unthresholded = findings(skill=2), replace(FINDINGS, thresholds=[1] * 5)
    comparison = compare([run_of(worse), run_of(unthresholded, strategy="fedprox")])
    best, other = csv.DictReader(io.StringIO(comparison_csv(comparison)))
    test = score(FINDINGS)
    assert float(best["macro_f1"]) < float(other["macro_f1"])
    assert float(best["macro_auc"]) == pytest.approx(test["macro_auc"], abs=1e-6)
    assert float(best["auc.C1"]) == pytest.approx(test["per_class"]["C1"]["auc"], abs=1e-6)
    assert float(other["macro_auc_gap_high"]) < 0
    assert comparison_rows(comparison)[0][3] == "Macro-AUC (95%)"
    assert "C4" in [row[0] for row in Page(render_comparison(comparison)).rows]
