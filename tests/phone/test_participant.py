"""What a phone checks before it touches its data: a run's terms, its roster and each task."""

import json
from itertools import count

import numpy as np
import pytest

from fedecg.deployment.invitation import Invitation
from fedecg.deployment.phones import frames
from fedecg.deployment.phones.link import link_to
from fedecg.deployment.records import fingerprint
from fedecg.deployment.site.choices import Choices
from fedecg.deployment.terms import Introduction
from fedecg.federation.assignment import Assignment
from fedecg.federation.messages import pack_model
from fedecg.federation.relay import Parcel
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.errors import Guard, Refusal
from fedecg.secagg.server import Exchange
from tests.deployment.helpers import make_terms
from tests.phone.desk import briefing

pytestmark = pytest.mark.phone

RUN, NAMES, MEMBER = "0" * 32, ["a", "b", "constructor"], "ann-v1"
MODEL = pack_model(np.ones(4), np.zeros(0))
VALUES = np.arange(5.0)
PRIVATE = {"epsilon": 8, "clip": 1, "honest_clients": 3}


class Cohort:
    """Three phones that have met, and a coordinator that a test can make lie."""

    def __init__(self, peer, recipe=None):
        self.peer, self.terms = peer, make_terms(recipe, held_out=0)
        self.attempts, self.recalled = count(), []
        for name in NAMES:
            peer("enrol", {"name": name, "run": RUN})
            self.open(name)
        self.roster = {name: self.brief(name).public_key for name in NAMES}
        assert not any(self.brief(name, self.roster).refusal for name in NAMES)

    def open(self, name, **changes):
        self.peer("open", name, self.terms, changes)

    def deliver(self, name, parcel, values=VALUES):
        reply, recalled = self.peer("deliver", name, frames.pack(parcel), values)
        self.recalled += recalled
        return frames.unpack_reply(bytes.fromhex(reply))

    def brief(self, name, roster=None, terms=None, values=VALUES):
        body = json.dumps(briefing(terms or self.terms, roster)).encode()
        reply = self.deliver(name, Parcel({"kind": "briefing"}, {"body": body}), values)
        return Introduction.model_validate_json(reply.blobs["body"])

    def play(self, task=None, *, announced=None, model=MODEL, since=0, values=VALUES):
        """Return an exchange's mean, or the first refusal."""
        usual = {"recipe": self.terms.recipe, "classes": self.terms.classes}
        task = Assignment(**usual | {"round": 1, "masked": True} | (task or {}))
        told = {"round": task.round, "member": MEMBER, "digest": task.digest(MEMBER, MODEL)}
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
                fields = {"kind": "step", "round": task.round, "since": {MEMBER: since}}
                reply = self.deliver(name, Parcel(fields, blobs), values)
                if reply.fields["refusals"]:
                    return reply.fields["refusals"][MEMBER]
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


def test_another_release_or_run_is_refused(peer):
    with pytest.raises(Refusal, match="the page is of fedecg"):
        peer("checkBriefing", briefing(make_terms()) | {"release": "fedecg 99.0, flwr 1.42"}, RUN)
    with pytest.raises(Refusal, match="invited to"):
        peer("checkBriefing", briefing(make_terms()), "1" * 32)


def test_terms_and_keys_cannot_change_and_a_pinned_roster_cannot_grow(peer):
    cohort, key = Cohort(peer), "ab" * 32
    assert "have changed" in cohort.brief("a", terms=make_terms({"seed": 1}, held_out=0)).refusal
    for name in ("a", "b"):
        assert "first saw" in cohort.brief("a", {name: key}).refusal
    assert "no labelled recording" in cohort.brief("a", values=None).refusal
    cohort.open("a", pinned=True)
    assert "not pinned the key of d" in cohort.brief("a", {"d": key}).refusal
    assert not cohort.brief("b", {"d": key}).refusal
    assert peer("fingerprint", key) == fingerprint(key)


@pytest.mark.parametrize(
    ("lie", "reason"),
    [
        ({"task": {"masked": False}}, "masked updates only"),
        ({"task": {"scoring": True}}, "holds no data out"),
        ({"task": {"recipe": make_terms({"local_steps": 1}).recipe}}, "departs from"),
        ({"task": {"classes": ("NSR", "AFIB")}}, "departs from"),
        ({"task": {"round": 3}}, "no such round"),
        ({"since": 1}, "do not fit"),
        ({"announced": {"round": 2}}, Guard.MODEL.value),
        ({"announced": {"member": "rhythm-net"}}, Guard.MODEL.value),
        ({"model": pack_model(np.zeros(4), np.zeros(0))}, Guard.MODEL.value),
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
    for number, since in enumerate([0, 1, 1, 3], 1):
        cohort.play({"round": number}, since=since)
    assert cohort.recalled[:: len(NAMES)] == [None, 1, 1, 3]


@pytest.mark.parametrize(
    ("name", "address"), [("Zürich_手机.1", "[::1]:8470"), ("a", "ecg.org:443")]
)
def test_the_page_reads_the_link_that_invite_prints(peer, name, address):
    fields = {"address": address, "run": RUN, "name": name, "token": "aB-_" * 8}
    assert peer("readInvitation", link_to(Invitation(authority="", **fields))) == fields
