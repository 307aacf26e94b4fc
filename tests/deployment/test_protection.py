"""What a site's operator is told, how they pin, and what the time of a reply gives away."""

import json
from types import SimpleNamespace
from unittest import mock

import httpx
import pytest

from fedecg.deployment.invitation import Invitation
from fedecg.deployment.records import fingerprint, mismatch, release, roster_code
from fedecg.deployment.roster import code_line, roster_lines
from fedecg.deployment.site import pace
from fedecg.deployment.site.budget import Budget
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.holdings import Holdings
from fedecg.deployment.site.home import Home, read_pins
from fedecg.deployment.site.join import ask_to_connect
from fedecg.deployment.site.protection import protection
from fedecg.deployment.terms import Introduction
from fedecg.errors import InputError
from fedecg.federation.messages import Request
from fedecg.federation.site import Site
from fedecg.secagg.errors import Refusal
from tests.deployment.helpers import make_terms
from tests.deployment.liar import VICTIM

A, B, C = "a" * 64, "b" * 64, "c" * 64
PRIVATE = make_terms({"epsilon": 1, "clip": 0.1, "honest_clients": 5}, held_out=0)
FIRST_RELEASE = release().partition(", protocol")[0]


@pytest.fixture
def home(tmp_path):
    home = Home(tmp_path / "home")
    home.settle("ward", None)
    return home


def test_sites_that_wait_to_pin_compare_one_code_and_then_train(make_liar):
    ward = make_liar(3, 1, held_out=0)
    for home in ward.homes.values():
        home.pin({})
    assert "has not pinned" in ward.introduce().refusal
    (line,) = {code_line(home.path) for home in ward.homes.values()}
    assert ward.said.count(line) == 3 and ward.said.has("--accept CODE")
    for home in ward.homes.values():
        roster_lines(home.path, accept=line.split()[2].rstrip(",").upper())
    assert ward.play() == ["123"]
    assert ward.said.has("even from a coordinator that lies")


def test_another_roster_has_another_code_and_is_not_pinned(home):
    with pytest.raises(InputError, match="no peer yet"):
        home.accept("0000")
    home.meet({"first": A, "second": B})
    shown = home.offered()
    for other in (shown | {"second": C}, shown | {"third": C}, shown | {"first": B, "second": A}):
        with pytest.raises(InputError, match="Nothing was pinned"):
            home.accept(roster_code(other))
    assert not home.pins.exists()


def test_accepting_a_code_pins_only_the_sites_that_it_covers(home):
    home.meet({"first": A, "invented": B})
    home.meet({"first": A})
    home.accept(roster_code(home.offered()))
    assert home.roster().keys() == {"first", "ward"}
    with pytest.raises(Refusal):
        home.meet({"late": C})
    home.accept(roster_code(home.offered()))
    home.meet({"late": C})
    assert home.roster().keys() == {"first", "late", "ward"}


def test_a_reused_roster_does_not_pin_those_that_were_shut_out(home, tmp_path):
    home.meet({"first": A, "unwanted": B})
    home.pin({"first": fingerprint(A)})
    with pytest.raises(Refusal):
        home.meet({"stranger": C})
    lines = roster_lines(home.path)
    assert sum(line.endswith("shut out") for line in lines) == 2
    (file := tmp_path / "peers.txt").write_text("\n".join([*lines, f"#old {fingerprint(B)}"]))
    assert read_pins(file).keys() == {"first", "ward"}
    file.write_text(f"first {fingerprint(A).upper()}\nfirst {fingerprint(B)}")
    with pytest.raises(InputError, match="line 2: gives first a second fingerprint"):
        read_pins(file)


@pytest.mark.parametrize(
    ("terms", "pinned", "choices", "now", "step"),
    [
        (make_terms(masked=False), True, {}, "Nothing hides", "--allow-plain"),
        (make_terms(), False, {"trust_peers": 2}, "not from one that invents peers.", "--accept"),
        (PRIVATE, False, {}, "ε is 2.42, not 1", "--accept"),
        (make_terms(), True, {}, "can single it out", "--epsilon"),
        (make_terms(group_size=3), True, {"trust_peers": 4}, "If 4 of its pinned", "--epsilon"),
        (PRIVATE, True, {}, "than ε = 1 allows", "--trust-peers"),
        (PRIVATE, True, {"trust_peers": 4}, "than ε = 1 allows", "--budget"),
        (PRIVATE, True, {"trust_peers": 4, "epsilon": 1}, "than ε = 1 allows", ""),
    ],
)
def test_the_operator_gets_one_sentence_and_one_step(home, terms, pinned, choices, now, step):
    if pinned:
        home.pin({})
    told = protection(terms, parse_choices({"data": "x", **choices}), home)
    assert now in told.now and ". " not in told.now
    assert step in told.next and bool(step) == bool(told.next)


def test_a_release_among_unpinned_peers_costs_what_the_sites_own_noise_allows(tmp_path):
    spent = []
    for pinned in (True, False):
        path = tmp_path / f"{pinned}.json"
        Budget(path, parse_choices({"data": "x"})).charge(PRIVATE, pinned=pinned)
        spent.append(json.loads(path.read_text())["runs"][PRIVATE.run]["rho"])
    assert spent[1] == pytest.approx(5 * spent[0])


def test_a_private_reply_takes_the_same_time_whatever_the_work(make_liar, monkeypatch):
    clock = SimpleNamespace(now=0.0, work_s=0.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)

    def train(site, lesson):
        clock.sleep(clock.work_s)
        raise Refusal("it has worked")

    monkeypatch.setattr(pace, "time", clock)
    monkeypatch.setattr(Site, "train", train)
    liar, taken = make_liar(3, 9, keys={"epsilon": 8}), []
    liar.introduce()
    for number, clock.work_s in enumerate([0.1, 14, 40, 1], 1):
        liar.add(1, reply_time=15)
        liar.introduce(VICTIM)
        task, began = liar.assign(number), clock.now
        liar.ask_alone(VICTIM, liar.open(task), Request(number, 0, {}, task, liar.models))
        taken.append(clock.now - began)
    assert taken == pytest.approx([15, 15, 60, 60])
    assert liar.said.has("Training took 40 s") and liar.said.has("--reply-time")
    with liar.hosts[1].hiding("preparing"):
        began = clock.now
    assert clock.now - began == pytest.approx(15)


def test_a_new_process_reads_its_data_in_a_time_that_shows_nothing(make_liar, monkeypatch):
    clock = SimpleNamespace(now=0.0, load_s=0.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    load = Holdings.load
    monkeypatch.setattr(pace, "time", clock)
    monkeypatch.setattr(
        Holdings, "load", lambda *a, **k: clock.sleep(clock.load_s) or load(*a, **k)
    )
    monkeypatch.setattr(Site, "train", mock.Mock(side_effect=Refusal("it has worked")))
    liar, taken = make_liar(3, 9, keys={"epsilon": 8}), []
    liar.introduce()
    for number, clock.load_s in enumerate([1, 9], 1):
        liar.add(1, reply_time=15)
        task, began = liar.assign(number), clock.now
        liar.introduce(VICTIM)
        taken.append(clock.now - began)
        liar.add(1, reply_time=15)
        liar.ask_alone(VICTIM, liar.open(task), Request(number, 0, {}, task, liar.models))
        taken.append(clock.now - began)
    assert taken == pytest.approx([15, 45, 15, 45])


@pytest.mark.parametrize(
    ("coordinator", "site", "behind"),
    [
        (release(), FIRST_RELEASE, "site"),
        (FIRST_RELEASE, release(), "coordinator"),
        ("fedecg 0.9, flwr 1.42, protocol 2", "fedecg 0.10, flwr 1.42, protocol 2", "coordinator"),
        (release(), None, "site"),
    ],
)
def test_a_mismatch_says_who_must_upgrade(coordinator, site, behind):
    assert mismatch(coordinator, site).endswith(f"the {behind} must upgrade")


def test_a_coordinator_of_the_first_protocol_is_named_as_the_one_behind(home, monkeypatch):
    said = f"the coordinator runs {FIRST_RELEASE}, and the site {release()}. Install the same"
    monkeypatch.setattr(httpx, "post", lambda *_, **__: httpx.Response(403, text=said))
    invitation = Invitation(run="0" * 32, name="ward", address="a:1", authority="", token="t")
    with pytest.raises(InputError, match="the coordinator must upgrade"):
        ask_to_connect(invitation, home)


def test_an_introduction_that_names_no_protocol_is_of_the_first():
    said = json.dumps({"name": "bed", "public_key": A})
    assert Introduction.model_validate_json(said).obstacle.endswith("bed must upgrade")
    now = Introduction(name="bed", public_key=A).to_bytes()
    assert not Introduction.model_validate_json(now).obstacle
