import numpy as np
import pytest

import fedecg
from tests.pieces.models import Small, same_model, weights_of

STILL = {"rounds": 1, "attack": "scale:0", "attackers": 3, "clean_run": False}  # it moves nothing


@pytest.fixture
def first(simulate):
    return simulate()


def test_a_run_starts_from_the_earlier_model(simulate, first):
    assert same_model(simulate(init=first, seed=1, **STILL), first)


def test_other_classes_get_a_new_head_and_shared_ones_keep_their_rows(simulate, first):
    signals = np.random.default_rng(0).normal(size=(48, 1280))
    labels = ["PVC", "paced", "NSR"] * 16
    data = fedecg.Recordings(signals, fs_hz=128, labels=labels, patients=np.arange(48) // 3)
    task = fedecg.Task("ward", ["PVC", "paced", "NSR"])
    before, after = map(weights_of, (first, simulate(init=first, task=task, data=data, **STILL)))
    assert np.array_equal(after["body.0.weight"], before["body.0.weight"])
    assert np.array_equal(after["head.weight"][[0, 2]], before["head.weight"][[2, 0]])
    assert not np.isin(after["head.weight"][1], before["head.weight"]).any()


def test_a_subclass_may_freeze_what_was_learnt(simulate, first):
    class HeadOnly(Small):
        def __init__(self, classes):
            super().__init__(classes)
            self.body.requires_grad_(False)

    before, after = map(weights_of, (first, simulate(init=first, models=[HeadOnly], epsilon=8)))
    assert np.array_equal(after["body.0.weight"], before["body.0.weight"])
    assert not np.array_equal(after["head.weight"], before["head.weight"])


def test_a_model_that_cannot_serve_is_refused(simulate, first, tones, tmp_path):
    with pytest.raises(fedecg.InputError, match="none of this run's members"):
        simulate(init=first, models=["ann-v1"])
    with pytest.raises(fedecg.InputError, match="runs only if you name it"):
        fedecg.simulate(data=tones, init=first, out=tmp_path / "other")
    with pytest.raises(fedecg.InputError, match="no model there"):
        simulate(init=tmp_path / "nowhere")
