"""Clients on a stack learn what they would alone, whoever shares it."""

from dataclasses import replace

import numpy as np
import pytest

import fedecg
from fedecg.config import Settings
from fedecg.models.members import MEMBERS
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.strategies.halves import ServerHalf
from fedecg.training import together
from fedecg.training.local import LocalTrainer, Start
from fedecg.training.together import best_width, can_stack, train_together

BRIEF = {"local_steps": 2, "local_epochs": 0.0, "batch_size": 3, "frozen_share": 0.0}
BRIEF |= {"balance": "none", "synthetic_share": 0.0, "optimiser": "sgd", "learning_rate": 0.01}
ON_LEADS = {"task": "findings", "leads": "I,II"}
CASES = [([n], {"task": "aami"} if own.beats else {}) for n, own in MEMBERS.items() if own.stacks]
CASES += [([name], ON_LEADS) for name, own in MEMBERS.items() if own.stacks and own.on_leads]
CASES += [
    (["resnet", "lead-net"], ON_LEADS),
    (["ann-v1", "rhythm-net"], {"optimiser": "adamw", "learning_rate": 1e-4}),
    (["ann-v1"], {"optimiser": "muon", "norm": "group", **ON_LEADS}),
    (["ann-v1"], {"strategy": "scaffold"}),
    (["ann-v1"], {"strategy": "fedprox", "proximal_mu": 10, "frozen_share": 1.0}),
]


@pytest.fixture(autouse=True)
def narrow_stacks(monkeypatch):
    monkeypatch.setattr(together, "_WIDTHS", (4, 2))


def pupils_of(members, count=4, **keys):
    settings = Settings(models=members, **BRIEF | keys)
    task, pupils = settings.the_task, []
    classes, rng = len(task.classes), np.random.default_rng(0)
    shape = (len(task.leads), task.width) if task.leads else (task.width,)
    for number in range(count):
        labels = rng.integers(classes, size=2 + number)
        signals = rng.standard_normal((len(labels), *shape), np.float32)
        labels = np.eye(classes, dtype=np.int8)[labels] if task.multilabel else labels
        trainer = LocalTrainer(f"c{number}", signals, labels, classes, members, settings.recipe())
        pupils.append(trainer)
    starts = {}
    for member in members:
        network = build_network(member, trainer.blueprint)
        layout = layout_of(network)
        shared = ServerHalf(settings, layout).share()
        starts[member] = Start(layout.flatten(get_weights(network)), shared)
    return [(trainer, starts) for trainer in pupils]


def assert_same(one, other):
    assert one.keys() == other.keys()
    for member in one:
        np.testing.assert_array_equal(one[member].update, other[member].update)


@pytest.mark.parametrize(("members", "keys"), CASES, ids=str)
def test_an_outcome_is_nearly_that_of_training_alone_and_exactly_that_in_other_company(
    members, keys
):
    pupils = pupils_of(members, **keys)
    *_, last = train_together(1, pupils)
    trainer, starts = pupils[-1]
    for member, alone in trainer.train(1, starts).items():
        error = np.linalg.norm(last[member].change - alone.change)
        assert error < 0.02 * np.linalg.norm(alone.change)
        rest = slice(len(alone.change), None)
        np.testing.assert_allclose(last[member].update[rest], alone.update[rest], 0.01, 0.01)
        assert (last[member].memory is None) == (alone.memory is None)
    assert_same(train_together(1, [pupils[-1], pupils[0]])[0], last)


def test_a_client_that_diverges_spoils_no_other():
    pupils = pupils_of(["ann-v1"])
    clean = train_together(1, pupils)
    trainer, starts = pupils[1]
    broken = replace(starts["ann-v1"], weights=starts["ann-v1"].weights * np.nan)
    found = train_together(1, [pupils[0], (trainer, {"ann-v1": broken}), *pupils[2:]])
    assert np.isnan(found[1]["ann-v1"].update).any()
    for place in (0, 2, 3):
        assert_same(found[place], clean[place])


class Own(fedecg.Strategy):
    pass


def test_a_stack_is_filled_up_where_kernels_depend_on_its_width(monkeypatch):
    widths, train = [], together._train
    monkeypatch.setattr(together, "_trial", lambda *arguments: {arguments[-1]})
    monkeypatch.setattr(together, "_train", lambda n, own: widths.append(len(own)) or train(n, own))
    assert len(train_together(1, pupils_of(["ann-v1"], 2))) == 2
    assert widths == [4]


def test_clients_train_alone_where_kernels_depend_on_their_place(monkeypatch):
    monkeypatch.setattr(together, "_trial", lambda *_: {b"first", b"last"})
    pupils = pupils_of(["ann-v1"], 2)
    for (trainer, starts), found in zip(pupils, train_together(1, pupils), strict=True):
        assert_same(found, trainer.train(1, starts))


def test_what_is_stacked_and_how_many_at_once():
    assert can_stack(Settings(), Settings().models)
    assert not can_stack(Settings(), ["rhythm-net"])
    assert not can_stack(Settings(), ["ann-v1", "own.py:Net"])
    assert not can_stack(Settings(size="thesis"), ["ann-v1"])
    assert not can_stack(Settings(batch_size=64), ["ann-v1"])
    assert not can_stack(Settings(loss=lambda logits, labels: logits.sum()), ["ann-v1"])
    assert not can_stack(Settings(strategy=Own()), ["ann-v1"])
    assert [best_width(Settings(), clients) for clients in (1, 3, 9)] == [1, 2, 4]


def test_tiny_batches_are_drawn_at_once_and_all_rows_are_used():
    ((trainer, _),) = pupils_of(["ann-v1"], 1)
    batches = list(trainer.sampler.batches(11, 3, ["signal"], np.random.default_rng(0)))
    assert [(len(views["signal"]), len(labels)) for views, labels in batches] == [(3, 3)] * 11
    assert len(np.unique(np.concatenate([views["signal"] for views, _ in batches]), axis=0)) == 33
