"""Tasks other than rhythm: the stages that they share with it, and those left out."""

import json
from dataclasses import replace

import pytest

from fedecg.audit import conditions, findings, page, reconstruction, runs, stages
from tests.audit.conftest import TABLE

TASKS = {
    "diagnosis": {"models": ["resnet"], "data": "synthetic:12", "local_epochs": 0.0},
    "aami": {"models": ["context-net"], "data": "synthetic:6"},
}


@pytest.fixture(scope="module", params=TASKS)
def other(request, tiny, tmp_path_factory):
    table = TABLE | TASKS[request.param] | {"task": request.param, "rounds": 1}
    return replace(tiny, table=table, folder=tmp_path_factory.mktemp(request.param))


def test_division_recovers_an_input_and_the_page_says_what_is_left_out(other):
    case = reconstruction.by_built_in_attacks(other, "one_step")
    (dense,) = case["attacks"].values()
    assert dense["plain"]["value"] > 0.99 > dense["plain"]["chance"]
    assert dense["masked"]["value"] < 0.9
    left_out = findings._left_out(other, stages.Stages(other), case)
    assert left_out.keys() == {"features", "matching", "utility", "utility_synthetic"}
    found = {"data": "synthetic", "changed": [], "reconstruction_cases": {"one_step": case}}
    cautions = dict(page.audit_cautions(found | {"left_out": left_out}))
    assert "Gradient matching" in cautions["Left out"]
    assert len(case["pictures"]["dense"]["plain"]["true"]) == other.task.width


def test_a_main_run_and_its_conditions_are_scored(other):
    (other.folder / "views").mkdir()
    run = json.loads(json.dumps(runs.main_run(other, "plain"), allow_nan=False))
    assert 0 < run["accuracy"]["value"] <= 1
    assert run["membership"]["window"]["controls"] > 0
    assert conditions.infer_conditions(other)["rows"][0]["auc"]["plain"]["value"] > 0.5
