"""Any valid torch module trains as in a bare PyTorch loop, or is refused with the real cause."""

import random
from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations

import fedecg
from fedecg.models.file import load_ensemble
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network
from fedecg.pieces import STRATEGY, Piece
from fedecg.training.examples import Sampler
from tests.pieces.models import Small, weights_of


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.attend = nn.MultiheadAttention(8, 2, batch_first=True)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(8))
        self.register_buffer("large", torch.full((8,), -1e9))

    def forward(self, x):
        return self.attend(x, x, x, attn_mask=self.mask)[0] + self.large.clamp(min=0)


class Keeps(nn.Module):
    """Buffers of several types: some change in place, some are replaced, and some never change."""

    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.tensor(0))
        self.register_buffer("warm", torch.tensor(False))
        self.register_buffer("order", torch.randperm(8))
        self.register_buffer("prime", torch.tensor(2**61 - 1))
        self.register_buffer("running_mean", torch.zeros(8))
        self.register_buffer("lowest", torch.tensor(torch.inf))
        self.register_buffer("fine", torch.tensor(0.1, dtype=torch.float64))
        self.register_buffer("scratch", torch.linspace(1, 2, 8), persistent=False)

    def forward(self, x):
        if self.training:
            self.seen += 1
            self.warm.fill_(True)
            self.running_mean = 0.5 * self.running_mean + 0.5 * x.detach().mean((0, 1))
            self.lowest = torch.minimum(self.lowest, x.detach().min())
        return (x[..., self.order] - self.running_mean) * self.scratch * (1 + self.seen / 20)


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


class InPlace(nn.Module):
    def __init__(self):
        super().__init__()
        self.unused, self.conv = nn.Linear(2, 2), nn.Conv3d(1, 1, 1)

    def forward(self, x):
        return self.conv(x.reshape(-1, 1, 2, 4, 8)).mul_(0.9).view(-1, 8, 8)


def tied():
    first, second = nn.Linear(8, 8), nn.Linear(8, 8)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def twice():
    shared = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8, momentum=0.3))
    return nn.Sequential(shared, nn.Tanh(), shared)


LAYERS = [
    *(Masked, Keeps, InPlace, tied, twice, nn.PReLU, nn.Dropout),
    lambda: Recurrent(8, 8, batch_first=True),
    lambda: nn.Linear(8, 8).requires_grad_(False),
    lambda: nn.LazyLinear(8),
    lambda: nn.BatchNorm1d(8, momentum=None),
    lambda: nn.BatchNorm1d(8, momentum=0.2, affine=False),
    lambda: nn.InstanceNorm1d(8, momentum=0.5, track_running_stats=True),
    lambda: nn.LayerNorm(8),
    lambda: parametrizations.spectral_norm(nn.Linear(8, 8)),
    lambda: parametrizations.weight_norm(nn.Conv1d(8, 8, 3, padding=1)),
]


def made_of(layers):
    def make(classes):
        inner = (layer() for layer in layers)
        return nn.Sequential(
            nn.Conv1d(1, 8, 160, 160), *inner, nn.Flatten(), nn.Linear(64, classes)
        )

    return make


@pytest.mark.parametrize("seed", range(12))
def test_one_client_ends_where_a_bare_loop_does(simulate, monkeypatch, seed):
    make = made_of([*LAYERS[seed::12], *random.Random(seed).sample(LAYERS, 3)])
    batches, draw = [], Sampler.draw

    def recorded(*arguments):
        batches.append((*draw(*arguments), torch.get_rng_state()))
        return batches[-1][:2]

    monkeypatch.setattr(Sampler, "draw", recorded)
    plain = {"clients": 1, "rounds": 1, "aggregation": "plain", "loss": "cross-entropy"}
    run = simulate(models=[make], seed=seed, optimiser="sgd", learning_rate=0.05, **plain)

    bare = build_network(Piece.of(make), Blueprint(4), seed).train()
    optimiser = torch.optim.SGD(bare.parameters(), lr=0.05, weight_decay=0.02)
    for views, labels, state in batches[-3:]:
        torch.set_rng_state(state)
        optimiser.zero_grad()
        logits = bare(torch.from_numpy(views["signal"]))
        functional.cross_entropy(logits, torch.from_numpy(labels)).backward()
        optimiser.step()

    (ours,) = load_ensemble(run.folder, [make]).networks.values()
    saved = weights_of(run)
    for key, expected in bare.state_dict().items():
        if key in saved or not key.endswith("num_batches_tracked"):  # which then decides nothing
            torch.testing.assert_close(ours.state_dict()[key], expected, rtol=1e-4, atol=1e-5)
    inputs = torch.randn(5, 1, 1280)
    torch.testing.assert_close(ours(inputs), bare.eval()(inputs), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("keys", [*({"strategy": s} for s in STRATEGY.built_in), {"epsilon": 8}])
def test_every_strategy_keeps_ties_and_constants(simulate, keys):
    make = made_of([tied, Masked, lambda: nn.Linear(8, 8).requires_grad_(False)])
    start, end = (
        build_network(Piece.of(make), Blueprint(4)),
        weights_of(simulate(models=[make], **keys)),
    )
    start = {key: values.numpy() for key, values in start.state_dict().items()}
    assert np.array_equal(end["1.0.weight"], end["1.2.weight"])
    assert not np.array_equal(end["1.0.weight"], start["1.0.weight"])
    for key in ("2.mask", "2.large", "3.weight", "3.bias"):
        assert np.array_equal(end[key], start[key])


def test_a_module_is_the_same_on_any_number_of_workers(in_workers):
    class Forgetful(Keeps):
        def forward(self, x):
            self.calls = getattr(self, "calls", 0) + self.training
            return super().forward(x) * (1 + 0.1 * self.calls * self.training)

    runs = [in_workers(models=[made_of([Forgetful])], workers=workers) for workers in (1, 2)]
    assert len({(run.folder / "model.safetensors").read_bytes() for run in runs}) == 1
    assert weights_of(runs[0])["1.seen"] == 6


def test_a_view_after_a_convolution_and_a_ready_module_train(simulate):
    class Flat(nn.Module):
        view = "scalogram"

        def __init__(self):
            super().__init__()
            self.conv, self.head = nn.Conv2d(3, 4, 3, stride=(2, 16)), nn.Linear(480, 4)

        def forward(self, x):
            return self.head(self.conv(x).view(len(x), -1))

    before = deepcopy((module := Flat()).head.bias.detach().numpy())
    assert not np.array_equal(weights_of(simulate(models=[module]))["head.bias"], before)
    assert np.array_equal(module.head.bias.detach(), before)


class Hidden(Small):
    steps = 0

    def forward(self, x):
        self.steps += self.training
        return super().forward(x) * self.steps


class Growing(Small):
    def forward(self, x):
        self.register_buffer("last", x.detach().mean((1, 2)))
        return super().forward(x)


class Squeezed(Small):
    def forward(self, x):
        return super().forward(x).squeeze()


class Extra(Small):
    def get_extra_state(self):
        return {"epoch": 1}


class Mistaken(Small):
    def forward(self, x):
        return self.head(x)


@pytest.mark.parametrize(
    ("make", "keys", "cause"),
    [
        (Hidden, {}, "outside its state_dict"),
        (Growing, {}, "makes or resizes 'last'"),
        (Squeezed, {}, r"gave \(4,\) for a batch of 1, not a logit a class"),
        (Extra, {}, "'_extra_state', which is not a dense tensor"),
        (Mistaken, {}, r"Mistaken failed(?s:.*)return self.head\(x\)(?s:.*)cannot be multiplied"),
        (type("Lost", (Small,), {"view": "signals"}), {}, "Did you mean 'signal'"),
        (lambda classes: Small(classes).requires_grad_(False), {}, "nothing to train"),
        (lambda classes: "net", {}, "gave a str, not a torch module"),
        (made_of([Keeps]), {"epsilon": 8}, "changes '1.seen'.* under epsilon"),
    ],
)
def test_a_module_that_would_train_wrongly_is_refused_first(simulate, tmp_path, make, keys, cause):
    with pytest.raises(fedecg.InputError, match=cause):
        simulate(models=[make], out=tmp_path / "refused", **keys)
    assert not (tmp_path / "refused").exists()
