from contextlib import nullcontext
from itertools import count

import numpy as np
import pytest

import fedecg
from fedecg.federation.local_grid import LocalGrid
from fedecg.simulation import single
from tests.pieces.models import Small


@pytest.fixture(scope="session")
def tones():
    """Twenty-four patients, whose class is the pitch of a tone."""
    rng, labels = np.random.default_rng(0), np.arange(96) % 4
    waves = np.sin(np.arange(1280) * (labels[:, None] + 1) * 0.2) + rng.normal(0, 0.3, (96, 1280))
    names = np.array(["NSR", "AFIB", "PVC", "LBBB"])[labels]
    return fedecg.Recordings(waves, fs_hz=128, labels=names, patients=np.arange(96) // 4)


@pytest.fixture
def in_workers(tones, tmp_path):
    """`fedecg.simulate`, with small defaults."""
    numbers = count()

    def simulate(**keys):
        small = {"data": tones, "models": [Small], "clients": 3, "rounds": 2, "local_steps": 3}
        small |= {"balance": "none", "disguise": False, "batch_size": 8, "workers": 1}
        return fedecg.simulate(**small | {"out": tmp_path / f"run-{next(numbers)}"} | keys)

    return simulate


@pytest.fixture
def simulate(in_workers, monkeypatch):
    """The same, with clients in this process and no page, which saves seconds a run."""
    monkeypatch.setattr(single, "start_workers", lambda *_: nullcontext(LocalGrid()))
    monkeypatch.setattr(single, "page_of", lambda *_, **__: lambda *_, **__: "")
    return in_workers
