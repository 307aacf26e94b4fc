"""Honest runs that lose a site, leave a group out, meet another processor or are rewound."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
from safetensors.numpy import load, save

from fedecg.deployment.coordinator import serve
from fedecg.deployment.coordinator.door import without_model
from fedecg.deployment.coordinator.reception import Reception
from fedecg.deployment.coordinator.registry import Entry, Registry
from fedecg.deployment.invitation import Invitation
from fedecg.deployment.site import join
from fedecg.deployment.terms import Terms, Welcome
from fedecg.federation.assignment import hash_of
from fedecg.federation.fleet import Fleet, Node
from fedecg.federation.queries import Queries
from fedecg.federation.screening import Screen
from fedecg.secagg.errors import Refusal
from fedecg.secagg.graph import Policy
from fedecg.secagg.wire import Step
from fedecg.storage import write_atomically
from tests.deployment.liar import MEMBER, VICTIM
from tests.deployment.test_rounds import RUN
from tests.secagg.helpers import DIGEST, Federation


def test_a_drop_out_after_the_probe_abandons_the_round_and_blames_nobody(make_liar):
    ward = make_liar(6, keys={"group_size": 3, "clients": 6}, deadline=0.5, held_out=0)

    def die(node, header):
        if node == 2 and header.get("round") == 1 and header.get("step") == Step.UPLOAD - 1:
            ward.online.discard(2)
        return node not in ward.online

    ward.lose = die
    assert ward.play() == ["", "135"]
    assert "cohort was fixed" in ward.lines[0]["abandoned"][MEMBER]
    assert not ward.said.has("left out")


def test_pinned_clients_can_be_summed_again_in_a_cohort_whose_tenth_is_smaller():
    policy = Policy(exclusive=True)
    clients, fleet = Federation(10, policy=policy), Fleet(None)
    nodes = [Node(0, name, key, (MEMBER,), policy) for name, key in clients.roster.items()]
    task = mock.Mock(round=1, digest=lambda _: DIGEST)
    for cohort in (nodes, nodes[:9]):
        clients.exchange = fleet.open_exchange(task, MEMBER, cohort, clients.length, None)
        clients.context = clients.exchange.context
        clients.until("confirm")
    clients.assert_exact(clients.finish())


def test_a_group_that_is_left_out_does_not_score(make_liar, monkeypatch):
    ward = make_liar(6, 1, keys={"group_size": 3, "clients": 6})

    def find_at_fault(screen, *_):
        screen.record["left_out"] += ["site-2", "site-4", "site-6"]
        return screen.record["left_out"]

    monkeypatch.setattr(Screen, "accept", find_at_fault)
    ward.play()
    assert ward.lines[0]["scored_by"] == ["site-1", "site-3", "site-5"]


@pytest.mark.parametrize(
    ("key", "change", "accepted"),
    [
        ("signals", lambda values: values - np.sign(values), True),
        ("signals", lambda values: values // 2, False),
        ("signals", lambda values: values[:1], False),
        ("labels", np.zeros_like, False),
    ],
)
def test_the_phones_windows_may_differ_by_rounding_alone(make_liar, key, change, accepted):
    ward = make_liar(1)
    tensors = load(ward.terms.synthetic_pack())
    theirs = save(tensors | {key: change(tensors[key])})
    reception = Reception(Queries(ward), ward.terms, lambda *_: True, 60, ward.said)
    phone = ward.brief(1).model_copy(update={"name": "bed", "takes_synthetic": True})
    ward.add(2)
    ward.hosts[2] = mock.Mock(answer=lambda *_: phone.to_bytes())
    ward.add(3)
    with mock.patch.object(Terms, "synthetic_pack", return_value=theirs):
        assert {node.synthetic for node in reception.gather()} == {"", hash_of(theirs)}
    ward.add(1)
    task = ward.assign(synthetic=hash_of(theirs))
    with nullcontext() if accepted else pytest.raises(Refusal, match="synthetic windows"):
        ward.hosts[1].site().vet(task, {})


def test_a_rewind_owes_every_site_the_model_again(make_liar, monkeypatch):
    ward = make_liar(3, held_out=0)
    ward.play()
    registry = Registry(ward.folder / "run")
    with registry.changing(create=True) as federation:
        federation.sites[VICTIM] = Entry(token_hash="", expires=0, public_key="a", has_model=True)
    monkeypatch.setattr(serve, "open_doors", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        serve.serve(ward.setup, None, ward.folder / "run", ward.said, rewind=1)
    assert without_model(registry) == [VICTIM]
    assert ward.said.has("repeat its join")


@pytest.mark.parametrize("coordinator", ["gone", "content", "leaving", "rewound"])
def test_a_finished_site_fetches_a_newer_model_and_never_waits(make_liar, monkeypatch, coordinator):
    ward = make_liar(1, held_out=0)
    home = ward.homes[1]
    home.model.write_bytes(b"undone")
    welcome = Welcome(terms=ward.terms, node_id=1, clock=0, owed=coordinator != "content")
    answers = [join.Unreachable("no answer")] if coordinator == "gone" else [welcome] * 3

    def answer_messages(*_, until, on_contact, on_fault):
        assert not until()
        if coordinator == "leaving":
            on_contact(False)
        else:
            write_atomically(home.model, b"restored")
        assert until()

    monkeypatch.setattr(join, "ask_to_connect", mock.Mock(side_effect=answers))
    monkeypatch.setattr(join, "answer_messages", answer_messages)
    invitation = Invitation(run=RUN, name=VICTIM, address="a:1", authority="", token="t")
    progress = mock.Mock()
    model = join.join(invitation, ward.hosts[1].choices, home.path, None, progress)
    assert model.read_bytes() == (b"restored" if coordinator == "rewound" else b"undone")
