import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.run import checkpoint
from fedecg.run.checkpoint import Checkpoint


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "checkpoint.safetensors"
    lines = [{"round": 1, "loss": 0.25, "accuracy": float("nan")}]
    Checkpoint("data", {"ann-v1": np.arange(5, dtype=np.float32)}, lines=lines).save(path)
    return path


def test_it_reads_back(path):
    found = Checkpoint.load(path)
    assert found.weights["ann-v1"].tolist() == [0, 1, 2, 3, 4]
    assert found.lines[0]["loss"] == 0.25


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:-1] + b"\1", lambda b: b.replace(b"0.25", b"0.35"), lambda b: b[:-3]],
    ids=["a weight", "a figure", "cut short"],
)
def test_damage_is_named(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="is damaged"):
        Checkpoint.load(path)


def test_another_format_is_not_called_damaged(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "FORMAT", 0)
    with pytest.raises(InputError, match="needs a newer fedecg"):
        Checkpoint.load(path)
