"""Runs are grouped, pooled and averaged correctly, and unfair comparisons are flagged."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.report.comparison import compare
from fedecg.report.comparison_views import comparison_csv, comparison_rows, render_comparison
from fedecg.run.scores.metrics import Predictions, score
from tests.report.helpers import MARKUP, Page, from_calls, made_up, run_of


def fold_of(seed, fold, skill):
    return made_up(10 * seed + fold, patients=range(12 * fold, 12 * fold + 12), skill=skill)


def records(comparison):
    return list(csv.DictReader(io.StringIO(comparison_csv(comparison))))


@pytest.fixture(scope="module")
def sweep():
    return compare(
        [
            run_of(fold_of(seed, fold, skill), seed=seed, fold=fold, strategy=strategy)
            for strategy, skill in [("fedavg", 2.0), ("scaffold", 2.4)]
            for seed in range(3)
            for fold in range(2)
        ]
    )


def test_groups_are_named_by_what_differs_and_ranked(sweep):
    assert [group.label for group in sweep.groups] == ["strategy=scaffold", "strategy=fedavg"]
    assert [group.seeds for group in sweep.groups] == [[0, 1, 2]] * 2
    assert sweep.shared_settings == {"data": "mitdb", "split": "patient", "training.rate": "0.01"}
    assert not sweep.warnings + sweep.cautions


def test_folds_are_pooled_and_then_seeds_averaged(sweep):
    seeds = [score(Predictions.concatenate([fold_of(s, f, 2.0) for f in (0, 1)])) for s in range(3)]
    group = sweep.groups[1]
    for estimate, values in [
        (group.accuracy, [test["accuracy"] for test in seeds]),
        (group.macro_f1, [test["macro_f1"] for test in seeds]),
        (group.macro_auc, [test["mean_auc"] for test in seeds]),
        (group.recall["PVC"], [test["sensitivity"]["PVC"] for test in seeds]),
        (group.members["ann-v1"], [test["members"]["ann-v1"]["macro_f1"] for test in seeds]),
    ]:
        assert estimate.mean == pytest.approx(np.mean(values))
        assert estimate.spread == pytest.approx(np.std(values, ddof=1))
        assert estimate.interval[0] < estimate.mean < estimate.interval[1]


def test_seeds_share_their_resamples_so_repeats_narrow_nothing():
    (group,) = compare([run_of(made_up(), seed=seed) for seed in range(4)]).groups
    assert group.macro_f1.interval == pytest.approx(score(made_up())["intervals"]["macro_f1"])


def test_the_paired_gap_is_clear_where_intervals_overlap(sweep):
    best, other = sweep.groups
    assert best.macro_f1.interval[0] < other.macro_f1.interval[1]
    assert other.gap.mean == pytest.approx(other.macro_f1.mean - best.macro_f1.mean)
    assert other.gap.interval[1] < 0
    assert best.gap is None


def test_seed_and_fold_may_be_nested_in_the_settings():
    runs = [run_of(made_up(k), seed=k, settings={"run": {"seed": k, "fold": k}}) for k in (0, 1)]
    assert len(compare(runs).groups) == 1


def test_no_fold_counts_twice():
    whole, part = run_of(made_up(), "top", fold="all"), run_of(made_up(patients=[0]), "part")
    comparison = compare([part, whole, whole])
    assert comparison.groups[0].folders == [Path("top")]
    assert sorted(warning.split()[0] for warning in comparison.warnings) == ["part", "top"]


@pytest.mark.parametrize(
    ("other", "what"),
    [
        (run_of(made_up(), data="synthetic"), "data"),
        (run_of(made_up(), split="window"), "splits"),
        (run_of(made_up(), leaking=True), "splits"),
        (run_of(made_up(), scored_on="validation"), "splits"),
        (run_of(made_up(classes=("N", "V"), members="x")), "classes"),
        (run_of(made_up(patients=range(8)), strategy="fedprox"), "patients"),
        (run_of(made_up(patients=[0, *range(12)]), strategy="fedprox"), "windows"),
    ],
)
def test_groups_with_different_test_sets_get_a_warning_and_no_gap(other, what):
    comparison = compare([run_of(made_up(), "first"), other])
    (warning,) = comparison.warnings
    assert f"different {what}" in warning
    assert warning in Page(render_comparison(comparison)).text
    assert [record["macro_f1_gap"] for record in records(comparison)] == ["", ""]
    assert len({group.label for group in comparison.groups}) == 2


def test_the_train_alone_baseline_is_paired_though_it_repeats_each_window():
    alone = Predictions.concatenate([made_up(client, skill=1) for client in range(3)])
    comparison = compare([run_of(made_up()), run_of(alone, settings={"baseline": "alone"})])
    assert not comparison.warnings
    assert comparison.groups[1].gap.interval[1] < 0


def test_a_missing_fold_gets_a_warning():
    runs = [run_of(fold_of(s, f, 2), seed=s, fold=f) for s, f in [(0, 0), (0, 1), (1, 0)]]
    assert "Is a fold missing?" in compare(runs).warnings[0]


def test_a_caution_names_the_groups_that_it_applies_to():
    ((title, text),) = compare([run_of(made_up()), run_of(made_up(), split="window")]).cautions
    assert title == "Split by window"
    assert text.endswith("Applies to: split=window.")


def test_no_runs_are_refused():
    with pytest.raises(InputError, match="no runs"):
        compare([])


def test_every_view_gives_the_same_figures(sweep):
    best, page = sweep.groups[0], Page(render_comparison(sweep))
    mean, (low, high) = best.macro_f1.mean, best.macro_f1.interval
    columns = [float(records(sweep)[0][f"macro_f1{end}"]) for end in ("", "_low", "_high")]
    assert columns == pytest.approx([mean, low, high], abs=1e-6)
    assert float(records(sweep)[1]["macro_f1_gap"]) < 0
    assert comparison_rows(sweep)[1][3] == f"{mean:.3f} ({low:.2f}–{high:.2f})"
    assert page.rows[1][2] == f"{mean:.3f} {low:.3f} to {high:.3f}"
    assert not page.links + page.images


def test_the_page_lists_the_patient_with_most_errors_first():
    comparison = compare([run_of(from_calls([0, 0, 0, 0], [0, 1, 1, 0], "abbb"))])
    assert Page(render_comparison(comparison)).rows[-2:] == [["b", "66.7%"], ["a", "0.0%"]]
    assert comparison_rows(comparison)[1][-3:] == ["–", "–", "0.500 NSR"]


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\t=1", "\x1b[2J", MARKUP]
)
def test_names_stay_text_in_every_view(text):
    named = replace(made_up(members=[text]), classes=(text, "b", "c", "d"))
    comparison = compare([run_of(named, data=text, settings={text: v}) for v in (text, "other")])
    for row in csv.reader(io.StringIO(comparison_csv(comparison))):
        for cell in row:
            assert not cell.strip().startswith(tuple("=+-@")) or float(cell) <= 0
    assert all(cell.isprintable() for row in comparison_rows(comparison) for cell in row)
    assert "<script" not in render_comparison(comparison)
