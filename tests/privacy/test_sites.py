"""Real sites hold a coordinator to their own budget."""

import pytest

from fedecg import InputError
from fedecg.deployment.coordinator.setup import read_setup
from fedecg.deployment.site.budget import Budget
from fedecg.deployment.site.choices import parse_choices
from fedecg.secagg.errors import Refusal
from tests.deployment.helpers import make_terms

PRIVATE = {"epsilon": 4, "clip": 0.1, "honest_clients": 3}


def private_terms(run="a", **recipe):
    return make_terms(PRIVATE | recipe, run=run, held_out=0)


def budget(folder, **choices):
    return Budget(folder / "budget.json", parse_choices({"data": "x", **choices}))


def test_a_site_makes_no_more_releases_than_the_run_announced(tmp_path):
    for _ in range(2):
        budget(tmp_path).charge(private_terms())
    with pytest.raises(Refusal, match="spent the run's privacy budget"):
        budget(tmp_path).charge(private_terms())
    budget(tmp_path, epsilon=4).check(private_terms())  # it may still come back for the model


def test_runs_add_up_in_one_account(tmp_path):
    own = budget(tmp_path, epsilon=6.5)
    for run in "aabb":
        own.check(private_terms(run))
        own.charge(private_terms(run))
    before = (tmp_path / "budget.json").read_bytes()
    for ask in (own.check, own.charge):
        with pytest.raises(Refusal, match=r"would bring the site's ε for each client to [67]\."):
            ask(private_terms("c"))
    assert (tmp_path / "budget.json").read_bytes() == before


def test_units_are_not_mistaken_for_each_other(tmp_path):
    for_patients = budget(tmp_path, epsilon=4, privacy_unit="patient")
    with pytest.raises(Refusal, match=r"for each patient to 8\.98"):
        for_patients.check(private_terms())
    for_patients.charge(private_terms(privacy_unit="patient"))
    with pytest.raises(Refusal, match="for each client to inf"):
        budget(tmp_path, epsilon=100).check(private_terms("b"))


def test_a_damaged_account_is_not_taken_for_an_empty_one(tmp_path):
    (tmp_path / "budget.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        budget(tmp_path).charge(private_terms())


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (make_terms(), "no differential privacy"),
        (private_terms(privacy_unit="patient"), "--privacy-unit patient"),
        (make_terms(PRIVATE), "escape its epsilon"),
    ],
)
def test_a_site_with_a_budget_refuses_weaker_terms(terms, cause):
    with pytest.raises(Refusal, match=cause):
        parse_choices({"data": "x", "epsilon": 8}).check(terms)


def test_a_private_coordinator_asks_for_no_scores(tmp_path):
    assert read_setup(tmp_path, None, {"epsilon": 4}, None).held_out == 0
    with pytest.raises(InputError, match="--test-data"):
        read_setup(tmp_path, None, {"epsilon": 4}, None, held_out=0.2)
