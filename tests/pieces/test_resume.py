"""Resuming with pieces: their state is kept, and a change is noticed."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn import functional

import fedecg
from fedecg.pieces import import_object
from fedecg.pieces.digest import digest
from tests.federation.rig import CNN
from tests.pieces.models import same_model


class Averaging(fedecg.Strategy):
    mean = None

    def prepare(self, settings, layout):
        self.rounds = 0

    def start(self, client):
        return client.weights if client.memory is None else (client.weights + client.memory) / 2

    def finish(self, client, change):
        client.memory = client.trained
        return change

    def step(self, server):
        self.rounds += 1
        self.mean = server.change if self.mean is None else self.mean + server.change
        return self.mean / self.rounds


def interrupt(round):
    if round.number == 2:
        raise KeyboardInterrupt


def smoothed(logits, labels, smoothing):
    return functional.cross_entropy(logits, labels, label_smoothing=smoothing)


def test_a_run_resumes_with_the_same_pieces_and_no_others(simulate, tmp_path):
    keys = {"strategy": Averaging, "loss": partial(smoothed, smoothing=0.1), "rounds": 4}
    broken = partial(simulate, out=tmp_path / "broken", **keys)
    with pytest.raises(KeyboardInterrupt):
        broken(callbacks=[interrupt])
    with pytest.raises(fedecg.InputError, match=r"loss = .*smoothed.* has changed since"):
        broken(resume=True, loss=partial(smoothed, smoothing=0.2))
    assert same_model(broken(resume=True), simulate(**keys))


def test_residuals_of_16_bit_lanes_outlast_a_stop_and_a_change_of_workers(in_workers, tmp_path):
    keys = {"models": [CNN], "lane_bits": 16, "rounds": 4, "clients": 5, "dropout": 0.2}
    broken = partial(in_workers, out=tmp_path / "broken", **keys)
    with pytest.raises(KeyboardInterrupt):
        broken(callbacks=[interrupt])
    assert any(tmp_path.glob("broken/clients/*/residual-*"))
    assert same_model(broken(resume=True, workers=2), in_workers(**keys))


SOURCE = """
import logging, torch
log = logging.getLogger("ward")
WEIGHTS = torch.tensor([1.0, 2.0])

def helper(x):
    return x * 2

class Piece:
    "A piece."
    def __call__(self, x):
        log.info("called")
        return [helper(v) for v in WEIGHTS if str(x) in {"a", "b", "c"}]

rounds = 3
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("x * 2", "x * 3", False),
        ("2.0]", "2.5]", False),
        ('"c"', '"d"', False),
        ("rounds = 3", "rounds = 4", True),
        ('"A piece."', '"Reworded."  # with a comment\n', True),
    ],
)
def test_only_what_a_piece_does_counts(tmp_path, old, new, same):
    found = []
    for source in (SOURCE, SOURCE.replace(old, new)):
        (tmp_path / "piece.py").write_text(source)
        found.append(digest(import_object(f"{tmp_path}/piece.py:Piece")))
    assert (found[0] == found[1]) == same


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("rate=0.1", "rate=0.2", False),
        ("GAIN = 2", "GAIN = 3", False),
        ("torch.relu", "torch.tanh", False),
        ("return 5", "return 6", False),
        ("workers=1", "workers=2", True),
        ("steps = 1", "steps = 2", True),
    ],
)
def test_a_piece_is_followed_through_arguments_and_modules(old, new, same):
    source = """
import argparse, functools, types, torch
args, steps = argparse.Namespace(rate=0.1, workers=1), 0
steps = 1
helpers, squash = types.ModuleType("helpers"), torch.relu
helpers.GAIN = 2

@functools.cache
def offset():
    return 5

def piece(client):
    return squash(args.rate * helpers.GAIN * client.steps + offset())
"""
    found = []
    for text in (source, source.replace(old, new)):
        exec(text, names := {"__name__": "__main__"})
        found.append(digest(names["piece"]))
    assert (found[0] == found[1]) == same


def test_a_digest_is_the_same_in_another_process(tmp_path):
    (tmp_path / "piece.py").write_text(
        SOURCE.replace("torch.tensor", "list").replace(", torch", "")
    )
    path = f"{tmp_path}/piece.py:Piece"
    script = "from fedecg.pieces import digest, import_object as find; import sys"
    script += "; print(digest.digest(find(sys.argv[1])))"
    other = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert other.stdout.strip() == digest(import_object(path))


def test_a_layers_values_count():
    losses = (torch.nn.CrossEntropyLoss(torch.tensor([1.0, w])) for w in (1, 1, 2))
    first, again, other = map(digest, losses)
    assert first == again != other != digest(np.ones(2))
