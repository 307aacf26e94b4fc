"""The coordinator and real participants in one process, on a grid whose nodes can fall silent."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import Context, RecordDict

from fedecg.deployment.coordinator.door import Door
from fedecg.deployment.coordinator.rounds import Coordinator
from fedecg.deployment.coordinator.setup import read_setup
from fedecg.deployment.coordinator.status import Status
from fedecg.deployment.records import BRIEFING, MODEL, fingerprint, release
from fedecg.deployment.site import participant as participant_module
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.home import Home
from fedecg.deployment.site.participant import Participant
from fedecg.deployment.terms import Briefing, Introduction
from fedecg.federation.dialogue import RoundReport
from fedecg.federation.fleet import Fleet, Node
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.messages import Request, unpack_model, values_of
from fedecg.federation.queries import Queries, build_node_app
from fedecg.federation.scoring import sum_scores
from fedecg.run.folder import claim
from fedecg.run.scores.site_sums import LastSum, last_length
from fedecg.secagg import AggregationError
from tests.deployment.helpers import SMALL

RUN = "0" * 32


class Said(list):
    """A `Progress` that keeps its lines."""

    def say(self, text, style=""):
        self.append(text)

    warn = say

    def advance(self, *_):
        pass

    finish_round = advance

    def has(self, text):
        return any(text in line for line in self)


class Ward(LocalGrid):
    """`lose` says which messages never arrive, and `on_look` runs when the server counts nodes."""

    def __init__(self, folder, site_folders, count, rounds=2, keys=(), **options):
        super().__init__()
        self.folder, self.data, self.said = folder, site_folders, Said()
        flags = {**SMALL, "models": "ann-v1", "pretrain_steps": 0, "rounds": rounds, **dict(keys)}
        setup = read_setup(folder / "run", None, flags, self.said, linger=0, **options)
        self.setup = replace(setup, poll_s=0.001)
        self.terms = setup.terms(RUN)
        self.hosts, self.homes, self.contexts, self.sent = {}, {}, {}, []
        self.online, self._ready = set(), {}
        self.lose, self.on_look = (lambda *_: False), lambda: None
        self._app = build_node_app(lambda context: self.hosts[context.node_id])
        for number in range(1, count + 1):
            self.add(number)

    def add(self, number, **choices):
        home = self.homes[number] = Home(self.folder / f"home-{number}")
        home.settle(f"site-{number}", RUN)
        choices = {"allow_residuals": True, **choices}
        chosen = parse_choices({"data": str(self.data[number % 3]), "reply_time": 1e-3, **choices})
        self.hosts[number] = Participant(home, chosen, self.said)
        hostile = {"data": "/elsewhere", "min-cohort": 1, "threads": 64, "models": "evil.py:Net"}
        self.contexts[number] = Context(1, number, {}, RecordDict(), hostile)
        self.online.add(number)

    def get_node_ids(self):
        self.on_look()
        return self.online

    def push_messages(self, messages):
        ids = []
        for message in messages:
            ids.append(str(next(self._ids)))
            message.metadata.__dict__["_message_id"] = ids[-1]
            node = message.metadata.dst_node_id
            self.sent.append(message)
            if not self.lose(node, values_of(message.content, "header")):
                self._ready[ids[-1]] = self._app(message, self.contexts[node])
        return ids

    def pull_messages(self, message_ids):
        return [self._ready.pop(key) for key in list(message_ids) if key in self._ready]

    def play(self, door=None):
        """Run to the end, and return the numbers of the sites in each round."""
        with claim(self.folder / "run", self.setup.settings, resume=True) as self.run_folder:
            Coordinator(self.setup, self.terms, self.run_folder, Status(0), self.said, door).run(
                self
            )
        self.lines = self.run_folder.read_rounds()
        return ["".join(name[-1] for name in line["sites"]) for line in self.lines]

    def brief(self, number, terms=None, roster=None):
        briefing = Briefing(release=release(), terms=terms or self.terms, roster=roster or {})
        answer = self.hosts[number].answer(BRIEFING, briefing.to_bytes())
        return Introduction.model_validate_json(answer)

    def finished(self):
        rounds = self.folder / "run/rounds.jsonl"
        return len(rounds.read_text().splitlines()) if rounds.exists() else 0


@pytest.fixture
def make_ward(tmp_path, site_folders):
    return lambda *arguments, **options: Ward(tmp_path, site_folders, *arguments, **options)


def test_a_late_site_joins_the_next_round_and_gets_the_model(make_ward):
    ward = make_ward(3)
    ward.on_look = lambda: ward.finished() == 1 and 4 not in ward.online and ward.add(4)
    assert ward.play() == ["123", "1234"]
    assert ward.lines[-1]["scored_by"] == ["site-1", "site-2", "site-3", "site-4"]
    assert all(home.model.exists() for home in ward.homes.values())


def test_sites_add_their_residuals_only_when_all_have_the_same(make_ward):
    ward = make_ward(3, rounds=5, keys={"lane_bits": 16}, held_out=0)

    def change():
        if ward.finished() == 2 and 4 not in ward.online:
            ward.add(4)
        for lost in ward.homes[1].memory.glob("*.f32") if ward.finished() == 4 else ():
            lost.unlink()

    ward.on_look = change
    assert ward.play() == ["123", "123", "1234", "1234", "234"]
    sent = [each.content for each in ward.sent if "task" in values_of(each.content, "header")]
    tasks = [Request.from_records(content).assignment for content in sent]
    carried = {task.round: [bool(row.residuals) for row in task.table] for task in tasks}
    assert list(carried.values()) == [[False], [True], [False], [True], [True]]
    assert ward.said.has("does not have the memory")
    assert not ward.said.has("the strategy forgets")


def test_the_coordinator_waits_for_a_site_without_which_no_group_is_whole(make_ward):
    ward = make_ward(4, keys={"group_size": 3, "clients": 4})

    def leave_and_return():
        if ward.said.has("Waiting for site-4, or"):
            ward.online.add(4)
        elif ward.finished() == 1:
            ward.online.discard(4)

    ward.on_look = leave_and_return
    assert ward.play() == ["1234", "1234"]
    assert ward.said.has("Waiting for site-4, or")


def test_a_group_too_small_for_one_of_its_sites_is_named_under_a_defence(make_ward):
    ward = make_ward(11, rounds=1, keys={"defence": "median", "clients": 12}, held_out=0)
    ward.add(12, min_cohort=4)
    ward.play()
    assert ward.lines[0]["clients"] == 9
    assert ward.said.has("site-12 was left out of a round: its group is summed apart")


def test_sites_pay_for_a_private_run_and_send_no_scores(make_ward):
    ward = make_ward(3, keys={"epsilon": 4, "privacy_unit": "patient"})
    assert ward.play() == ["123", "123"]
    result = ward.run_folder.read_result()
    assert (result["test"], result["privacy"]["releases"], ward.lines[0]["loss"]) == (None, 2, None)
    assert json.loads(ward.homes[1].budget.read_text())["runs"][RUN]["releases"] == 2


def test_a_site_with_a_budget_of_its_own_needs_pinned_peers(make_ward):
    ward = make_ward(3, keys={"epsilon": 4})
    ward.add(4, epsilon=5)
    assert "--roster" in ward.brief(4).refusal
    assert not ward.homes[4].terms.exists()
    ward.homes[4].pin({})
    assert not ward.brief(4).refusal


def test_a_private_run_that_repeats_a_round_stops_short_and_stays_stopped(make_ward):
    ward, lost = make_ward(3, keys={"epsilon": 4}, deadline=3), []

    def lose_one_upload(node, header):
        first = node == 3 and "task" in header and not lost
        lost.extend([node] * first)
        return first

    ward.lose = lose_one_upload
    assert ward.play() == ["123"]
    assert ward.said.has("spent the rest of the privacy budget")
    assert ward.play() == ["123"]
    assert json.loads(ward.homes[1].budget.read_text())["runs"][RUN]["releases"] == 2


def test_sites_train_and_score_a_beat_task(make_ward):
    ward = make_ward(3, rounds=1, keys={"task": "aami", "models": "context-net"})
    assert ward.play() == ["123"]
    test = ward.run_folder.read_result()["test"]
    assert test["classes"] == ["N", "S", "V", "F"]
    assert test["per_class"]["N"]["windows"] > 300  # three patients have only 72 windows


def test_a_straggler_misses_the_deadline_and_returns(make_ward):
    ward = make_ward(4, deadline=3, held_out=0)
    ward.lose = lambda node, header: node == 2 and header.get("round") == 1 and "task" in header
    assert ward.play() == ["134", "1234"]
    assert ward.run_folder.read_result()["test"] is None


def test_too_few_sites_means_waiting_and_costs_no_round(make_ward):
    ward = make_ward(3, deadline=3, held_out=0)

    def die_once(node, header):
        if node == 3 and header.get("round") == 2 and not ward.said.has("Waiting for sites"):
            ward.online.discard(3)
        return node not in ward.online

    ward.lose = die_once
    ward.on_look = lambda: ward.said.has("2 ready, 3 needed") and ward.online.add(3)
    assert ward.play() == ["123", "123"]
    assert ward.said.has("Round 2 starts again")


def test_a_revoked_site_is_in_no_later_round_and_gets_no_model(make_ward):
    ward = make_ward(4, held_out=0)
    door = Door()
    door.vouches, door.owed = (lambda node, _: node != 4 or not ward.finished()), lambda _: []
    assert ward.play(door) == ["1234", "123"]
    assert [home.model.exists() for home in ward.homes.values()] == [True, True, True, False]


def test_a_finished_run_hands_the_model_to_a_site_that_was_away(make_ward):
    ward = make_ward(4, rounds=1, held_out=0)
    ward.on_look = lambda: ward.finished() and ward.online.discard(4)
    ward.play()
    assert ward.said.has("did not reach site-4")
    before = ward.run_folder.result.read_bytes()
    ward.on_look = lambda: ward.online.add(4)
    ward.play()
    assert ward.homes[4].model.read_bytes() == ward.homes[1].model.read_bytes()
    assert ward.run_folder.result.read_bytes() == before


def test_sites_with_stricter_choices_stand_by_and_say_why(make_ward):
    ward = make_ward(3, rounds=1, held_out=0)
    ward.add(4, min_cohort=6)
    ward.add(5, models="ann-v2")
    ward.add(6)
    ward.homes[6].pin({"site-1": fingerprint(ward.homes[1].identity.public_key.hex())})
    assert ward.play() == ["123"]
    assert ward.said.has("site-4 stands by whenever under 6")
    assert ward.said.has("site-5 stands by: the run has no member that this site trains")
    assert ward.said.has("site-6 stands by: the site has not pinned the key of site-2")


def test_another_release_is_told_so(make_ward, monkeypatch):
    monkeypatch.setattr(participant_module, "release", lambda: "fedecg 9.9, flwr 1.42")
    refusal = make_ward(1).brief(1).refusal
    assert f"the coordinator runs {release()}, and the site fedecg 9.9" in refusal


def test_a_site_keeps_to_the_terms_and_the_keys_that_it_first_accepted(make_ward):
    ward = make_ward(1)
    assert not ward.brief(1, roster={"peer": "a" * 64}).refusal
    assert "key of peer" in ward.brief(1, roster={"peer": "b" * 64}).refusal
    assert "key of site-1" in ward.brief(1, roster={"site-1": "b" * 64}).refusal
    assert "have changed" in ward.brief(1, ward.terms.model_copy(update={"held_out": 0})).refusal
    assert "not the one" in ward.brief(1, ward.terms.model_copy(update={"run": "other"})).refusal


def test_a_site_never_imports_a_member_that_the_server_names(make_ward, tmp_path):
    (tmp_path / "evil.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    ward = make_ward(1)
    terms = ward.terms.model_copy(update={"models": (f"{tmp_path}/evil.py:Net", "ann-v1")})
    own = ward.brief(1, terms)
    ward.hosts[1].site().prepare(terms.recipe, len(terms.classes))
    assert (own.members, own.scores) == (("ann-v1",), False)
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def played(tmp_path_factory, site_folders):
    ward = Ward(tmp_path_factory.mktemp("played"), site_folders, 4, rounds=1)
    ward.play()
    return ward


def test_confusion_matrices_are_not_summed_again_without_one_site(played):
    asked = (Request.from_records(m.content) for m in played.sent if "models" in m.content)
    request = next(each for each in asked if each.assignment.scoring)
    task = request.assignment
    vectors = {"ann-v1": unpack_model(request.models["ann-v1"])[0]}
    homes = played.homes.items()
    nodes = [Node(n, home.owner.name, home.identity.public_key, ("ann-v1",)) for n, home in homes]
    fleet = Fleet(played, run=RUN, terms=task.terms)
    start = {"ann-v1": unpack_model(request.models["ann-v1"])[1]}
    asked = vectors, RoundReport(), last_length(4, 1, False, initial=True), start
    total, _ = sum_scores(fleet, nodes, task, *asked)
    everyone = LastSum.read(total, task.classes, ["ann-v1"], False).confusions
    assert np.array_equal(everyone.sum(axis=2), np.sum(played.lines[0]["confusions"], axis=2))
    with pytest.raises(AggregationError):
        sum_scores(fleet, nodes[:3], task, *asked)


def test_a_failure_is_told_to_the_operator_and_not_to_the_server(make_ward):
    ward = make_ward(0)
    ward.add(1, data="/private/ward-records")
    queries = Queries(ward)
    queries.ask(1, BRIEFING, Briefing(release=release(), terms=ward.terms, roster={}).to_bytes())
    (reply,) = ward._ready.values()
    assert "ward-records" not in reply.error.reason
    assert ward.said.has("/private/ward-records")
    assert list(queries.answers()) == [(1, b"")]


def test_a_damaged_model_is_not_kept(make_ward):
    ward = make_ward(1)
    Queries(ward).ask(1, MODEL, b"not a model")
    assert ward.said.has("damaged model")
    assert not ward.said.has("Traceback")
    assert not ward.homes[1].model.exists()


def test_a_masking_step_loads_no_heavy_library(played, tmp_path):
    """A stock SuperNode starts a process for each step."""
    first = next(Request.from_records(m.content) for m in played.sent if "header" in m.content)
    home = Home(tmp_path / "home")
    home.settle("site-1", None)
    played.homes[1].owner.model_copy(update={"run": None}).save(home.owner_file)
    home = Home(home.path)
    played.terms.save(home.terms)
    roster = {h.owner.name: h.identity.public_key.hex() for h in played.homes.values()}
    home.meet({name: key for name, key in roster.items() if name != "site-1"})
    script = f"""
import json, sys
from flwr.app import Context, Message, RecordDict
from flwr.supercore.task_identity import TaskIdentity as Own
from fedecg.deployment.flower_app import client_app
from fedecg.federation.messages import Reply, Request
Own.task_id = Own.run_id = Own.node_id = 1
own = {{"name": "site-1", "home": {str(home.path)!r}, "data": "unread"}}
message = Message(Request(1, 0, {first.steps!r}).to_records(), 1, "train")
reply = client_app(message, Context(1, 1, own, RecordDict(), {{"home": "/elsewhere"}}))
heavy = {{"torch", "scipy", "pandas", "matplotlib"}} & sys.modules.keys()
print(json.dumps([list(Reply.from_records(reply.content).steps), sorted(heavy)]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert json.loads(done.stdout or "null") == [["ann-v1"], []], done.stderr
