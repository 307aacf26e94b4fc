"""A site's limits hold for every sum that includes it, whatever its peers would settle for."""

import json
import shutil

import numpy as np
import pytest

from fedecg.config import Recipe
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.cover import own_share
from fedecg.federation.messages import SCORES, Request
from fedecg.run.checkpoint import Checkpoint
from fedecg.secagg import AggregationError
from fedecg.secagg.client import describe
from fedecg.secagg.errors import Guard, Refusal
from fedecg.secagg.graph import Policy
from fedecg.secagg.server import Exchange
from fedecg.training.examples import Examples, Sampler, balance_classes
from tests.deployment.helpers import make_terms
from tests.deployment.liar import MEMBER, VICTIM, remove


def without(name):
    return lambda each, step: (each, step) == (name, "upload")


def included(liar, number=1, silent=None, **announced):
    """Return who is in a sum, by number, from a server that heeds none of its own limits."""
    task = liar.assign(number)
    try:
        result = liar.carry(liar.open(task, **announced), task, without(silent))
    except AggregationError:
        return ""
    return "".join(name[-1] for name in result.included)


@pytest.fixture
def reckless(monkeypatch):
    monkeypatch.setattr(Exchange, "_expect", lambda *_: None)


def test_a_minimum_cohort_is_announced_and_the_peers_keep_it(make_liar, reckless, monkeypatch):
    liar = make_liar(6, 9)
    liar.add(1, min_cohort=6)
    liar.introduce()
    assert included(liar, 1, "site-6") == "2345"
    assert liar.refusals == {VICTIM: Guard.LIMITS.value}
    assert not included(liar, 2, "site-6", policy=Policy(min_cohort=6))
    assert liar.refusals["site-2"] == Guard.SURVIVORS.value
    remove(Guard.LIMITS, monkeypatch)
    assert included(liar, 3, "site-6") == "12345"


def test_an_honest_coordinator_runs_the_round_again_without_the_strict_site(make_liar):
    ward = make_liar(6, deadline=0.5, held_out=0)
    ward.add(1, min_cohort=6)
    ward.lose = lambda node, header: node == 6 and header.get("round") == 2 and "task" in header
    assert ward.play() == ["123456", "2345"]
    assert not ward.said.has("starts again")


def test_the_peers_of_a_private_site_wait_for_all_of_the_noise(make_liar, reckless):
    liar = make_liar(4, keys={"epsilon": 8, "clients": 4, "honest_clients": 4})
    liar.introduce()
    assert not included(liar)
    assert set(liar.refusals.values()) == {Guard.LIMITS.value}
    assert not included(liar, 2, "site-4", policy=Policy(min_honest=4))
    assert liar.refusals["site-2"] == Guard.SURVIVORS.value


def test_a_site_keeps_its_run_its_pins_and_its_ledger_through_a_restart(make_liar):
    liar = make_liar(3)
    liar.introduce()
    liar.pin(VICTIM)
    assert included(liar, policy=Policy(exclusive=True)) == "123"
    liar.add(1)
    liar.add(4)
    liar.introduce()
    for announced, guard in (
        ({"run": "another"}, Guard.RUN),
        ({}, Guard.ROSTER),
        (
            {"cohort": sorted(liar.keys)[:3], "attempt": 0, "policy": Policy(exclusive=True)},
            Guard.REPLAY,
        ),
    ):
        step = liar.open(liar.assign(), **announced).requests()[VICTIM]
        assert not liar.send(VICTIM, Request(1, 0, {MEMBER: step}))
        assert liar.refusals.pop(VICTIM) == guard.value


def test_untrusted_peers_cannot_be_seated_alone_with_a_site(make_liar):
    liar = make_liar(5, 9)
    liar.add(1, trust_peers=2)
    liar.pin(VICTIM)
    liar.introduce()
    own = liar.introduce(VICTIM)
    assert (own.min_cohort, own.colluding, own.security_bits) == (5, 2, 128)
    assert not included(liar, cohort=[VICTIM, "site-4", "site-5"])
    assert liar.refusals.pop(VICTIM) == Guard.COHORT.value
    assert included(liar, 2, policy=Policy(min_cohort=5)) == ""
    assert liar.refusals.pop(VICTIM) == Guard.THRESHOLD.value


def test_a_coordinator_plans_for_the_site_that_trusts_least(make_liar):
    ward = make_liar(5, 1, held_out=0)
    ward.add(1, trust_peers=2)
    assert ward.play() == ["12345"]
    first = next(Request.from_records(m.content) for m in ward.sent if "header" in m.content)
    context = describe(first.steps[MEMBER])
    assert (context.limits.fewest, context.graph.threshold) == (5, 4)


@pytest.mark.parametrize("peers", [0, 2, 5, 200])
@pytest.mark.parametrize("trusted", [2, 5])
def test_any_sum_that_a_site_allows_holds_two_of_its_trusted_peers(peers, trusted):
    choices = parse_choices({"data": "x", "trust-peers": trusted})
    policy = choices.policy(run="a", honest=None, group_size=1, peers=peers)
    if peers < trusted:
        assert policy.smallest_cohort() > peers + 1
    else:
        assert policy.smallest_cohort() - 1 - (peers - trusted) == 2


def test_a_site_refuses_noise_shared_with_more_than_it_trusts_and_runs_with_no_groups():
    private = make_terms({"epsilon": 4, "clip": 0.1, "honest_clients": 4}, held_out=0)
    for terms, flag, refusing, accepting in (
        (private, "trust-peers", 2, 3),
        (make_terms(group_size=2), "min-group", 3, 2),
    ):
        with pytest.raises(Refusal, match=f"--{flag}"):
            parse_choices({"data": "x", flag: refusing}).check(terms)
        parse_choices({"data": "x", flag: accepting}).check(terms)


def test_sites_hold_a_lying_coordinator_to_the_groups(make_liar, monkeypatch):
    liar = make_liar(6, 9, keys={"group_size": 3, "clients": 6})
    liar.introduce()
    names = sorted(liar.keys)
    groups = [names[:3], names[3:]]
    assert not included(liar)
    assert set(liar.refusals.values()) == {Guard.SMALL_GROUP.value}
    assert included(liar, 2, cohort=groups[0], groups=groups) == "123"
    liar.add(1)
    assert not included(liar, 3, cohort=names[:4], groups=[names[:4]])
    assert liar.refusals[VICTIM] == Guard.REGROUPED.value


def test_scores_are_summed_over_whole_groups_too(make_liar):
    ward = make_liar(7, keys={"group_size": 3, "clients": 7}, deadline=0.5)
    ward.lose = lambda node, header: (
        node == 2 and header.get("round") == 2 and f"steps/{SCORES}" in header
    )
    assert ward.play() == ["1234567"] * 2
    assert [len(line["scored_by"]) for line in ward.lines] == [7, 4]


def test_groups_are_on_disk_before_any_site_hears_of_them(make_liar):
    ward, saved = make_liar(3, 1, keys={"group_size": 3}, held_out=0), []

    def look(node, header):
        if header:
            saved.append(Checkpoint.load(ward.run_folder.checkpoint).groups)

    ward.lose = look
    ward.play()
    assert saved[0] == [["site-1", "site-2", "site-3"]]


@pytest.mark.parametrize(("group_size", "afresh"), [(1, True), (3, False)])
def test_sites_with_different_pasts_start_afresh_unless_groups_hide_them(
    make_liar, group_size, afresh
):
    keys = {"strategy": "scaffold", "clients": 6, "group_size": group_size}
    ward = make_liar(6, 3, keys=keys, deadline=0.5, held_out=0)
    ward.lose = lambda node, header: node == 2 and header.get("round") == 2 and "task" in header
    assert ward.play() == ["123456", "13456" if afresh else "135", "123456"]
    assert ward.said.has("different pasts") == afresh
    last = Request.from_records([m for m in ward.sent if "models" in m.content][-1].content)
    assert len(last.assignment.table) == (1 if afresh else 2)
    variate = np.frombuffer(last.models[MEMBER], "<f4")[-ward.layouts[MEMBER].parameters :]
    assert variate.any() != afresh


def test_a_site_that_has_lost_its_memory_is_back_in_the_next_round(make_liar):
    ward = make_liar(4, 3, keys={"strategy": "fedbn"}, held_out=0)
    ward.on_look = lambda: ward.finished() == 1 and shutil.rmtree(ward.homes[1].memory, True)
    assert ward.play() == ["1234", "234", "1234"]


def test_terms_that_an_earlier_release_stored_are_brought_up_to_date(make_liar):
    ward = make_liar(1, keys={"group_size": 3})
    ward.homes[1].terms.write_text(ward.terms.model_dump_json(exclude={"group_size"}))
    assert not ward.brief(1).refusal
    assert json.loads(ward.homes[1].terms.read_text())["group_size"] == 3
    assert "changed" in ward.brief(1, ward.terms.model_copy(update={"group_size": 1})).refusal


def test_copies_of_a_recording_count_once(make_liar, site_folders, tmp_path):
    for copy in range(4):
        (folder := tmp_path / "copies" / str(copy)).mkdir(parents=True)
        for file in site_folders[0].glob("s0000.*"):
            shutil.copy(file, folder)
    liar = make_liar(3, held_out=0)
    liar.add(1, data=str(tmp_path / "copies"))
    liar.introduce()
    refusal = liar.introduce(VICTIM).refusal
    assert "--min-examples" in refusal and not any(map(str.isdigit, refusal))
    assert liar.said.has("It has 24 different ones to train on, and needs 40 more")
    assert not included(liar)
    assert liar.refusals[VICTIM] == refusal
    liar.add(1, data=str(tmp_path / "copies"), min_examples=24)
    assert not liar.introduce(VICTIM).refusal


@pytest.mark.parametrize("counts", [(80, 0, 0, 0), (200, 3, 0, 50), (9, 9, 9, 9)])
@pytest.mark.parametrize("keys", [{}, {"balance": "none"}, {"class_size": 100}])
def test_the_share_of_a_sites_own_windows_is_the_samplers(counts, keys):
    recipe = Recipe(**{"synthetic_share": 0.5, "balance": "duplicate"} | keys)
    labels, rng = np.repeat(range(4), counts), np.random.default_rng(0)
    ones = np.ones((len(labels), 1280), "f")
    signals, rows = balance_classes(
        ones, labels, rng, method=recipe.balance, size=recipe.class_size
    )
    synthetic = Examples(0 * ones[:4], np.arange(4), {})
    own = Examples(signals, labels[rows], {})
    sampler = Sampler(own, 4, augment=False, synthetic=synthetic, synthetic_share=0.5)
    drawn = sampler._cumulative[len(rows) - 1] / sampler._cumulative[-1]
    assert own_share(labels, 4, recipe) == pytest.approx(drawn)


def test_synthetic_windows_do_not_count_as_a_sites_own(make_liar):
    ward = make_liar(1, keys={"synthetic_share": 0.5, "balance": "none"})
    assert "--min-examples" in ward.brief(1).refusal
    assert ward.said.has("of its own, and needs 32")
