"""What a phone checks before it touches its data: a run's terms, its roster and each task."""

import json
import math
from itertools import count

import numpy as np
import pytest

from fedecg.config import Recipe
from fedecg.data.tasks import TASKS
from fedecg.deployment.invitation import Invitation
from fedecg.deployment.phones import frames
from fedecg.deployment.phones.link import link_to
from fedecg.deployment.records import fingerprint, release, roster_code
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.pace import rung_for
from fedecg.deployment.site.protection import epsilon_alone
from fedecg.deployment.terms import Introduction
from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.checks import Check
from fedecg.federation.messages import pack_model
from fedecg.federation.relay import Parcel
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.errors import Guard, Refusal
from fedecg.secagg.server import Exchange
from tests.deployment.helpers import MEMBERS, make_terms
from tests.phone.desk import briefing

pytestmark = pytest.mark.phone

RUN, NAMES, MEMBER = "0" * 32, ["a", "b", "constructor"], "ann-v1"
MODEL = pack_model(np.ones(4), np.zeros(0))
VALUES = np.arange(5.0)
PRIVATE = {"epsilon": 8, "clip": 1, "honest_clients": 3}


class Cohort:
    """Three phones that have met, and a coordinator that a test can make lie."""

    def __init__(self, peer, recipe=None, **changes):
        self.peer, self.terms = peer, make_terms(recipe, held_out=0, **changes)
        self.attempts, self.recalled, self.synthetic = count(), [], None
        for name in NAMES:
            peer("enrol", {"name": name, "run": RUN})
            self.open(name)
        self.roster = {name: self.brief(name).public_key for name in NAMES}
        assert not any(self.brief(name, self.roster).refusal for name in NAMES)

    def open(self, name, **changes):
        self.peer("open", name, self.terms, changes)

    def deliver(self, name, parcel, values=VALUES):
        reply, recalled = self.peer("deliver", name, frames.pack(parcel), values, self.synthetic)
        self.recalled += recalled
        return frames.unpack_reply(bytes.fromhex(reply))

    def brief(self, name, roster=None, terms=None, values=VALUES):
        body = json.dumps(briefing(terms or self.terms, roster)).encode()
        reply = self.deliver(name, Parcel({"kind": "briefing"}, {"body": body}), values)
        return Introduction.model_validate_json(reply.blobs["body"])

    def assign(self, since=("", "", ""), **changes):
        rows = {name: {MEMBER: label} for name, label in zip(NAMES, since, strict=True)}
        usual = {"recipe": self.terms.recipe, "classes": self.terms.classes, "round": 1}
        usual |= {"masked": True, "terms": self.terms.model_dump_json(), "table": tabulate(rows)}
        return Assignment(**usual | {"models": {MEMBER: hash_of(MODEL)}} | changes)

    def play(self, task=None, *, announced=None, model=MODEL, values=VALUES):
        """Return an exchange's mean, or the first refusal."""
        task = self.assign(**task or {})
        told = {"round": task.round, "member": MEMBER, "digest": task.digest(MEMBER)}
        exchange = Exchange(
            run=RUN,
            cohort=NAMES,
            roster={name: bytes.fromhex(key) for name, key in self.roster.items()},
            length=len(VALUES),
            attempt=next(self.attempts),
            **told | {"scale": fixed_scale(0)} | (announced or {}),
        )
        while not exchange.done:
            for name, step in exchange.requests().items():
                blobs = {f"step/{MEMBER}": step}
                if exchange.needs_update:
                    blobs |= {"task": task.model_dump_json().encode(), f"model/{MEMBER}": model}
                reply = self.deliver(name, Parcel({"kind": "step"}, blobs), values)
                if reply.fields["refusals"]:
                    return reply.fields["refusals"][MEMBER]
                assert reply.fields["remembered"] == [MEMBER] * exchange.needs_update
                assert exchange.receive(name, reply.blobs[f"step/{MEMBER}"])
            exchange.close_step()
        return exchange.result().mean.tolist()


@pytest.mark.parametrize(
    ("recipe", "changes", "reason"),
    [
        ({}, {"masked": False}, "does not mask"),
        ({}, {"models": ("own.py:Net",)}, "has none of"),
        ({"size": "thesis"}, {}, "full-size"),
        ({"local_steps": 1}, {}, "only 32 windows"),
        ({"local_steps": 3, "synthetic_share": 0.75}, {}, "only 24 windows"),
        ({"local_steps": 4000}, {}, "128000 windows"),
        ({"batch_size": 65}, {}, "batches of 65"),
        ({"filters": {"mains_hz": [50] * 9}}, {}, "mains filters"),
        (PRIVATE, {}, "escape its epsilon"),
    ],
)
def test_a_phone_refuses_the_terms_that_a_site_does(peer, recipe, changes, reason):
    terms = make_terms(recipe, **changes)
    with pytest.raises(Refusal):
        Choices(data="unread").check(terms)
    with pytest.raises(Refusal, match=reason):
        peer("checkBriefing", briefing(terms), RUN)


@pytest.mark.parametrize(
    "change",
    [
        {"epsilon": 0},
        {"epsilon": "8"},
        {"delta": 0.9},
        {"clip": None},
        {"honest_clients": 1},
        {"rounds": 0.5},
        {"strategy": "scaffold"},
        {"epsilon": 0.05, "rounds": 100_000},
    ],
)
def test_privacy_settings_that_python_would_not_load_are_refused(peer, change):
    told = briefing(make_terms(PRIVATE, held_out=0))
    peer("checkBriefing", told, RUN)
    told["terms"]["recipe"] |= change
    with pytest.raises(Refusal, match="unsound"):
        peer("checkBriefing", told, RUN)


@pytest.mark.parametrize(
    "change",
    [{"moving_average_s": 1e5}, {"highpass_hz": 0}, {"lowpass_hz": 0.1}, {"mains_hz": [0]}],
)
def test_filters_outside_pythons_ranges_are_refused(peer, change):
    told = briefing(make_terms())
    told["terms"]["recipe"]["filters"] |= change
    with pytest.raises(Refusal, match="unsound"):
        peer("checkBriefing", told, RUN)


def test_a_phone_trains_on_the_synthetic_windows_that_all_were_told_of(peer):
    cohort = Cohort(peer)
    cohort.synthetic = b"made for this phone alone"
    for announced in ("", hash_of(b"what the others got")):
        assert cohort.play({"synthetic": announced}) == Check.SYNTHETIC.value
    assert cohort.play({"synthetic": hash_of(cohort.synthetic)}) == VALUES.tolist()


def test_a_phone_keeps_to_the_runs_groups(peer):
    cohort = Cohort(peer, group_size=3)
    assert cohort.play() == Guard.SMALL_GROUP.value
    assert cohort.play(announced={"groups": [NAMES]}) == VALUES.tolist()


@pytest.mark.parametrize("trusted", [2, 4, 9])
def test_trusting_some_peers_gives_the_limits_that_it_gives_a_site(peer, trusted):
    cohort = Cohort(peer)
    cohort.open("a", trusted=trusted)
    own = cohort.brief("a", {f"peer{number}": f"{number}" * 64 for number in range(4)})
    site = Choices(data="unread", trust_peers=trusted).policy(
        run=RUN, honest=None, group_size=1, peers=6
    )
    assert own.min_cohort == site.smallest_cohort()
    assert (own.colluding, own.security_bits) == (site.colluding, site.security_bits)


def test_terms_that_an_earlier_page_kept_are_brought_up_to_date(peer):
    cohort = Cohort(peer)
    earlier = cohort.terms.model_dump(mode="json", exclude={"group_size": True, "recipe": {"loss"}})
    peer("open", "a", earlier, {})
    assert "have changed" in cohort.brief("a", terms=make_terms({"seed": 1}, held_out=0)).refusal
    assert not cohort.brief("a").refusal
    assert cohort.play() == VALUES.tolist()
    assert "have changed" in cohort.brief("a", terms=make_terms(held_out=0, group_size=2)).refusal


@pytest.mark.parametrize(
    ("stock", "advice"),
    [
        ((0, 0, 0), "has 0. Add and label 22 more recordings of 30 s"),
        ((1, 1, 1), "has 1. Add and label 63 more recordings as long as yours"),
        ((2, 60, 1), "Add and label 1 more recording as"),
        ((2, 64, 0.4), "Add recordings with other labels"),
        ((2, 64, 0.5), ""),
    ],
)
def test_the_owner_is_told_how_many_more_recordings_it_takes(peer, stock, advice):
    stock = dict(zip(("recordings", "windows", "ownShare"), stock, strict=True))
    said = peer("shortfall", stock, make_terms().recipe)
    assert advice in said and bool(said) == bool(advice)


def test_an_unpinned_phone_shows_the_epsilon_that_holds_without_pins(peer):
    terms = make_terms(PRIVATE | {"epsilon": 1, "honest_clients": 5}, held_out=0)
    alone = math.ceil(10 * epsilon_alone(terms)) / 10
    assert alone == 2.5
    assert f"ε is {alone}, not 1" in peer("protection", terms, {"pinned": False})["now"]
    assert "than ε = 1 allows" in peer("protection", terms, {"pinned": True})["now"]


def test_the_roster_code_and_the_reply_times_are_a_sites(peer):
    keys = {"手机": "ab" * 32, "😀": "01" * 32, "ward-10": "cd" * 32, "ward-1": "ef" * 32}
    assert peer("rosterCode", keys) == roster_code(keys)
    for elapsed in (0, 15, 15.1, 100):
        assert peer("rungFor", elapsed, 15) == rung_for(elapsed, 15)


@pytest.mark.parametrize(
    ("theirs", "behind"),
    [
        (release().partition(", protocol")[0], "coordinator"),
        (release().replace("protocol 2", "protocol 3"), "page"),
        ("fedecg 99.0, flwr 1.42, protocol 2", "page"),
    ],
)
def test_another_release_is_told_who_must_upgrade(peer, theirs, behind):
    with pytest.raises(Refusal, match=f"the {behind} must upgrade"):
        peer("checkBriefing", briefing(make_terms()) | {"release": theirs}, RUN)


def test_another_run_or_loss_is_refused(peer):
    told = briefing(make_terms())
    told["terms"]["recipe"]["loss"] = "own.py:focal"
    with pytest.raises(Refusal, match="a loss or an optimiser"):
        peer("checkBriefing", told, RUN)
    told["terms"]["recipe"] |= {"loss": "balanced", "patient_update": "gradient"}
    with pytest.raises(Refusal, match="each patient's gradient"):
        peer("checkBriefing", told, RUN)
    told["terms"]["recipe"] |= {"patient_update": None, "lane_bits": 16}
    with pytest.raises(Refusal, match="16-bit lanes"):
        peer("checkBriefing", told, RUN)
    with pytest.raises(Refusal, match="invited to"):
        peer("checkBriefing", briefing(make_terms()), "1" * 32)


def test_in_a_run_of_findings_it_offers_lead_net_and_needs_every_class(peer):
    task = TASKS["findings"]
    recipe = {key: value for key, value in task.settings.items() if key in Recipe.model_fields}
    recipe["task"], usual = task.name, {"classes": task.classes, "models": task.settings["models"]}
    assert Cohort(peer, recipe, **usual).brief("a").members == ("lead-net",)
    for changes, reason in [
        ({"models": ("ann-v1",)}, "none of lead-net"),
        ({"classes": ("NSR", "RBBB")}, "all of its classes"),
    ]:
        with pytest.raises(Refusal, match=reason):
            peer("checkBriefing", briefing(make_terms(recipe, **usual | changes)), RUN)
    for change in ({"local_epochs": -1}, {"frozen_share": 2}, {"synthetic_share": 0.5}):
        told = briefing(make_terms(recipe, **usual))
        told["terms"]["recipe"] |= change
        with pytest.raises(Refusal, match="unsound"):
            peer("checkBriefing", told, RUN)


def test_terms_and_keys_cannot_change_and_a_pinned_roster_cannot_grow(peer):
    cohort, key = Cohort(peer), "ab" * 32
    assert "have changed" in cohort.brief("a", terms=make_terms({"seed": 1}, held_out=0)).refusal
    for name in ("a", "b"):
        assert "first saw" in cohort.brief("a", {name: key}).refusal
    assert "too few labelled recordings" in cohort.brief("a", values=None).refusal
    cohort.open("a", pinned=True)
    assert cohort.brief("a").exclusive and not cohort.brief("b").exclusive
    assert cohort.play() == Guard.LIMITS.value
    assert "not pinned the key of d" in cohort.brief("a", {"d": key}).refusal
    assert not cohort.brief("b", {"d": key}).refusal
    assert peer("fingerprint", key) == fingerprint(key)


@pytest.mark.parametrize(
    ("lie", "reason"),
    [
        ({"task": {"masked": False}}, Check.PLAIN.value),
        ({"task": {"scoring": True}}, "holds no data out"),
        ({"task": {"recipe": make_terms({"local_steps": 1}).recipe}}, Check.TERMS.value),
        ({"task": {"classes": ("NSR", "AFIB")}}, Check.TERMS.value),
        ({"task": {"terms": make_terms().model_dump_json()}}, Check.TERMS.value),
        ({"task": {"terms": ""}}, Check.TERMS.value),
        ({"task": {"round": 3}}, Check.ROUND.value),
        ({"task": {"table": ()}}, Check.ROW.value),
        ({"task": {"models": dict.fromkeys(MEMBERS, hash_of(MODEL))}}, Check.ROW.value),
        ({"task": {"synthetic": hash_of(b"")}}, Check.SYNTHETIC.value),
        ({"task": {"since": ("", "ab", "ab")}}, Check.HISTORY.value),
        ({"task": {"since": ("ab", "ab", "ab")}}, Check.MEMORY.value),
        ({"announced": {"round": 2}}, Guard.MODEL.value),
        ({"announced": {"member": "rhythm-net"}}, Guard.MODEL.value),
        ({"announced": {"digest": bytes(32)}}, Guard.MODEL.value),
        ({"model": pack_model(np.zeros(4), np.zeros(0))}, Check.MODELS.value),
    ],
)
def test_a_task_that_is_amiss_is_refused_before_any_training(peer, lie, reason):
    cohort = Cohort(peer)
    assert reason in cohort.play(**lie)
    assert not cohort.recalled


def test_the_privacy_budget_outlasts_the_page_and_needs_the_whole_scale(peer):
    cohort = Cohort(peer, PRIVATE)
    assert "the scale is not" in cohort.play(announced={"scale": fixed_scale(4)})
    assert cohort.play() == cohort.play() == VALUES.tolist()
    cohort.open("a")
    assert "spent the run's privacy budget" in cohort.play({"round": 2})
    assert len(cohort.recalled) == 2 * len(NAMES)


def test_a_diverged_round_is_not_tried_again_and_an_errors_text_stays(peer):
    cohort = Cohort(peer)
    assert cohort.play(values=None) == "it failed; its own screen says why"
    assert "diverged" in cohort.play(values=VALUES * np.nan)
    assert "diverged" in cohort.play()
    assert cohort.play({"round": 2}) == VALUES.tolist()


def test_a_strategy_recalls_the_last_round_that_counted(peer):
    cohort = Cohort(peer, {"rounds": 4})
    labels = [""]
    for number, last in enumerate([0, 1, 1, 3], 1):
        task = {"round": number, "since": [labels[last]] * 3}
        assert cohort.play(task) == VALUES.tolist()
        labels.append(cohort.assign(**task).label_after(MEMBER, labels[last]))
    assert cohort.recalled[:: len(NAMES)] == [None, 1, 1, 3]


@pytest.mark.parametrize(
    ("name", "address"), [("Zürich_手机.1", "[::1]:8470"), ("a", "ecg.org:443")]
)
def test_the_page_reads_the_link_that_invite_prints(peer, name, address):
    fields = {"address": address, "run": RUN, "name": name, "token": "aB-_" * 8}
    assert peer("readInvitation", link_to(Invitation(authority="", **fields))) == fields
