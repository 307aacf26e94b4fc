from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

from fedecg.config import Settings
from fedecg.data.synthetic.examples import synthesize_examples
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.signal.filters import Filters
from fedecg.signal.lead_augment import as_any_device, vary_leads
from fedecg.training.copies import pursuit_copies, rows_to_copy
from fedecg.training.local import LocalTrainer, Start
from fedecg.training.losses import plain, without_unknowns
from fedecg.training.optimisers import Muon, orthogonalise
from fedecg.training.rehearsal import rehearse
from fedecg.training.steps import batch_size, round_rate, statistics_are_frozen

NOISE = np.random.default_rng(0).standard_normal((200, 12, 1280), np.float32)


class Vast:
    """A million windows, which count how many of them are read."""

    shape, read = (10**6, 12, 1280), 0

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, rows):
        self.read += (count := len(np.arange(len(self))[rows]))
        return NOISE[np.arange(count) % len(NOISE)]


def first_round(signals, labels, **settings):
    recipe = Settings(task="diagnosis", local_steps=2, **settings).recipe()
    network = build_network("ann-v1", Blueprint(5, leads=12))
    layout = layout_of(network)
    start = layout.flatten(get_weights(network))
    trainer = LocalTrainer("ward", signals, labels, 5, ("ann-v1",), recipe)
    change = trainer.changes(1, {"ann-v1": Start(start)})["ann-v1"]
    return layout.unflatten(np.append(change, start[len(change) :]))


def test_a_client_reads_only_its_batches():
    signals = Vast()
    first_round(signals, np.ones((len(signals), 5), np.int8))
    assert signals.read == 2 * 256


def test_a_class_that_a_client_never_codes_is_left_alone():
    labels = np.random.default_rng(0).integers(2, size=(20, 5)).astype(np.int8)
    labels[:, 3] = -1
    change = first_round(NOISE[:20], labels, weight_decay=0)
    head = next(own for own in change.values() if own.shape == (5, 128))
    assert head.any(axis=1).tolist() == [True, True, True, False, True]


@pytest.mark.parametrize(
    "loss",
    [
        plain,
        torch.nn.MultiLabelSoftMarginLoss(),
        lambda logits, labels: functional.mse_loss(logits.sigmoid(), labels),
    ],
)
def test_unknown_labels_reach_no_loss(loss):
    logits, labels = torch.ones(2, 3, requires_grad=True), torch.tensor([[1, -1, 0], [-1, -1, 1]])
    loss(*without_unknowns(logits, labels)).backward()
    assert logits.grad.sign().tolist() == [[-1, 0, 1], [0, 0, -1]]
    assert loss(*without_unknowns(logits, torch.full((2, 3), -1))) < 1e-9


def test_batches_follow_a_client_s_size_within_limits():
    recipe = Settings(task="diagnosis", local_steps=20, local_epochs=0.5, batch_size=16)
    assert [batch_size(recipe, n) for n in (338, 4000, 8000, 80_000)] == [16, 100, 200, 256]
    assert batch_size(Settings(), 8000) == 32
    assert batch_size(Settings(task="diagnosis", size="thesis"), 8000) == 16


def test_a_setting_turned_off_stays_off_when_the_run_is_repeated():
    table = Settings(task="diagnosis", local_epochs=0, frozen_share=0).as_table()
    assert (Settings(**table).local_epochs, Settings(**table).frozen_share) == (0, 0)
    assert not {"local_epochs", "frozen_share"} & Settings().as_table().keys()


def test_the_last_rounds_are_slow_and_keep_the_global_statistics():
    recipe = Settings(rounds=10, learning_rate=0.7, schedule="linear", frozen_share=0.25)
    rates = [round_rate(recipe, number) for number in range(1, 11)]
    assert rates == pytest.approx([0.35, 0.7, 0.7, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1])
    assert [n for n in range(1, 11) if statistics_are_frozen(recipe, n)] == [9, 10]


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_orthogonalising_evens_out_the_singular_values(shape):
    left, _, right = torch.linalg.svd(torch.tensor(NOISE[: shape[0], 0, : shape[1]]), False)
    evened = orthogonalise(left * torch.logspace(0, -1.5, 8) @ right)
    values = left.T @ evened @ right.T
    assert torch.allclose(values, values.diag().diag(), atol=1e-3)
    assert values.diag().min() > 0.6
    assert values.diag().max() < 1.3


def test_muon_steps_on_a_network_of_kernels_alone():
    kernel = torch.zeros(2, 1, 2, requires_grad=True)
    kernel.grad = torch.tensor([[[10.0, 0]], [[0, -1]]])
    Muon([kernel], lr=1, weight_decay=0).step()
    assert kernel[0, 0, 0] < 0 < kernel[1, 0, 1]
    assert 0.5 < -kernel[0, 0, 0] / kernel[1, 0, 1] < 2


@pytest.mark.parametrize("augment", [vary_leads, as_any_device])
def test_augmenting_invents_no_lead_and_leaves_one(augment):
    windows = NOISE[..., :320].copy()
    windows[:100, np.arange(12) != 6] = 0
    changed = augment(windows, np.random.default_rng(0))
    assert changed.dtype == np.float32
    assert (changed.any(axis=-1) <= windows.any(axis=-1)).all()
    assert changed.any(axis=(1, 2)).all()


def test_only_the_few_leads_of_a_wearable_are_turned_over():
    spikes = np.zeros_like(NOISE)
    spikes[..., ::100] = 1
    changed = as_any_device(spikes, np.random.default_rng(0))
    left, turned = changed.any(axis=-1).sum(axis=1), ((changed**3).sum(axis=-1) < 0).any(axis=1)
    assert {1, 2, 12} <= set(left)
    assert 0.3 < turned[left == 1].mean() < 0.7
    assert not turned[left > 3].any()


def test_only_rare_classes_are_copied_and_never_without_bound():
    labels = np.zeros((4000, 3), np.int8)
    labels[:2, 0], labels[10:22, 1], labels[100:, 2] = 1, 1, 1
    rng = np.random.default_rng(0)
    assert labels[rows_to_copy(labels, rng)].sum(axis=0).tolist() == [8, 8, 0]
    assert len(rows_to_copy(labels.repeat(100, axis=0), rng)) == 512


def test_a_copy_differs_a_little_and_keeps_its_leads_in_step():
    signals, _ = synthesize_examples(TASKS["diagnosis"], 1, Filters())
    signals[0, 1], signals[0, 2] = 2 * signals[0, 0], 0
    copies = pursuit_copies(signals, np.zeros(2, int), np.random.default_rng(0))
    for copy in copies:
        assert 0.005 < np.linalg.norm(copy - signals[0]) / np.linalg.norm(signals[0]) < 0.2
        assert np.linalg.norm(copy[1] - 2 * copy[0]) < 0.02 * np.linalg.norm(copy[1])
        assert not copy[2].any()
    assert not np.allclose(*copies)


OWN = """
from torch import nn

def make(classes, leads):
    return nn.Sequential(nn.Conv1d(leads, 2, 1280), nn.Flatten(), nn.Linear(2, classes))

def on_features(classes):
    network = nn.LazyLinear(classes)
    network.view = "features"
    return network
"""


@pytest.mark.parametrize("multilabel", [True, False])
def test_a_user_s_member_gets_whole_windows_of_every_lead(tmp_path, multilabel):
    (tmp_path / "own.py").write_text(OWN)
    settings = Settings(task="ward", classes="a,b", leads="I,II,V1", multilabel=multilabel)
    blueprint = Blueprint(2, leads=3)
    _, outcome = rehearse(f"{tmp_path}/own.py:make", blueprint, settings.recipe())
    assert len(outcome.change) == 3 * 2 * 1280 + 2 + 6
    assert outcome.change.all()
    with pytest.raises(InputError, match="'features', which this task lacks"):
        build_network(f"{tmp_path}/own.py:on_features", blueprint)
    build_network(f"{tmp_path}/own.py:on_features", replace(blueprint, leads=0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": "rhythm-net"}, "rhythm-net does not fit the task findings"),
        ({"synthetic_share": 0.2}, "synthetic_share serves only"),
        ({"pretrain_steps": 10}, "pretrain_steps serves only"),
        ({"copy_before_split": True, "split": "window"}, "copy_before_split serves only"),
    ],
)
def test_what_serves_one_lead_is_refused_for_several(settings, message):
    with pytest.raises(InputError, match=message):
        Settings(task="findings", **settings)
