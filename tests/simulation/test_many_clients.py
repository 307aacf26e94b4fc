"""Rounds of many small clients, which each worker trains together."""

from contextlib import nullcontext

import fedecg
from fedecg.federation.local_grid import LocalGrid
from fedecg.federation.simulated import seat_together
from fedecg.run.folder import RunFolder
from fedecg.simulation import single
from fedecg.training import together

MANY = {"data": "synthetic:12", "partition": "iid", "clients": 44, "clients_per_round": 36}
MANY |= {"models": "ann-v1", "rounds": 2, "local_steps": 2, "batch_size": 2, "balance": "none"}
MANY |= {"dropout": 0.1, "strategy": "scaffold", "fold": "none", "attack": "flip-labels"}


class OneClassroom(LocalGrid):
    def add_nodes(self, apps):
        seat_together(apps.values())
        super().add_nodes(apps)


def test_the_model_does_not_depend_on_who_shares_a_worker(tmp_path, monkeypatch):
    fedecg.simulate(out=tmp_path / "two", workers=2, **MANY)

    stacked, train = [], together.train_together
    monkeypatch.setattr(single, "start_workers", lambda *_: nullcontext(OneClassroom()))
    monkeypatch.setattr(
        together, "train_together", lambda n, own: stacked.append(len(own)) or train(n, own)
    )
    fedecg.simulate(out=tmp_path / "one", workers=1, **MANY)

    lines = RunFolder(tmp_path / "one").read_rounds()
    model = "model.safetensors"
    assert (tmp_path / "one" / model).read_bytes() == (tmp_path / "two" / model).read_bytes()
    assert max(stacked) == 16
    assert sum(stacked) == sum(line["clients"] for line in lines) < 2 * 36
