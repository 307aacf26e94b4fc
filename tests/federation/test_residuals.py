"""Under 16-bit lanes, a client owes what rounding left out of the last update that counted."""

from copy import deepcopy

import numpy as np
import pytest
from flwr.app import Error, Message

from fedecg.audit.recorder import Recorder
from fedecg.config import Settings
from fedecg.errors import InputError
from fedecg.federation.messages import Reply
from fedecg.secagg import crypto
from fedecg.secagg.wire import Step
from tests.federation.rig import CNN, Rig


class Steady(Rig):
    """Each client's update is the same in every round, times `size`. `silent` miss the upload."""

    def __init__(self, folder):
        super().__init__(folder, (CNN,), clients=4, lane_bits=16)
        self.count, self.size, self.silent = self.layouts[CNN].parameters // 256 * 256, 1, ()
        shape = 4, self.layouts[CNN].update_size(0)
        self.updates = np.random.default_rng(0).normal(0, 0.01, shape).astype("f")
        for site, update in zip(self.sites, self.updates, strict=True):
            site.train = lambda _, update=update: ({CNN: self.size * update}, 1)
        self.tamper, self.fleet.listener.on_sum = self._lose, self._hear
        self.missing = np.zeros(self.count)

    def _lose(self, message, reply):
        step = Reply.from_records(reply.content).steps[CNN][7]
        lost = message.metadata.dst_node_id in self.silent and step == Step.UPLOAD
        return Message(Error(0, "lost"), reply_to=message) if lost else reply

    def _hear(self, member, result):
        sent = self.size * self.updates[[int(name[-1]) for name in result.included]]
        self.missing += (sent.sum(axis=0, dtype=float) - result.total)[: self.count]

    def assert_balanced(self):
        """All that the sums lack is in the residuals that the server would name next."""
        labels = self.strategy.residuals[CNN]
        files = [next(s.folder.glob(f"*{labels[s.identity.name]}.f32")) for s in self.sites]
        owed = sum(np.fromfile(file, "<f4") for file in files)
        assert abs(self.missing - owed).max() < 1e-2 * abs(owed).max()


def test_only_a_round_that_counts_moves_a_residual_on(tmp_path):
    rig = Steady(tmp_path)
    for number, (rig.silent, included) in enumerate([((), 4), ((1,), 3), ((1, 2), 0), ((), 4)], 1):
        assert len(rig.play(number).included.get(CNN, ())) == included
        rig.assert_balanced()
    assert all(len(list(site.folder.iterdir())) == 2 for site in rig.sites)


def test_a_round_that_outgrows_its_scale_owes_its_residuals_once(tmp_path):
    rig = Steady(tmp_path)
    for number, rig.size in enumerate([1, 1, 40], 1):
        rig.heard.clear()
        assert rig.play(number).included
        rig.assert_balanced()
    assert len(rig.heard) == 4 * (5 + 8)


def test_a_round_that_a_crash_undid_starts_from_the_same_residuals(tmp_path):
    rig = Steady(tmp_path)
    rig.play(1)
    saved = deepcopy((rig.weights, rig.strategy.scales, rig.strategy.residuals, rig.strategy.since))
    rig.play(2)
    first = rig.weights[CNN]
    rig.weights, rig.strategy.scales, rig.strategy.residuals, rig.strategy.since = saved
    rig.play(2)
    assert np.array_equal(rig.weights[CNN], first)


def test_an_audit_reads_both_widths_of_an_upload(tmp_path, monkeypatch):
    monkeypatch.setattr(crypto, "apply_masks", lambda *_: None)
    rig = Steady(tmp_path)
    recorder = rig.fleet.listener = Recorder("masked", rig.layouts, [1])
    rig.play(1)
    np.testing.assert_allclose(recorder.views[1].uploads[CNN]["site-0"], rig.updates[0], atol=2e-5)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"epsilon": 8}, "epsilon cannot go with lane_bits = 16"),
        ({"aggregation": "plain"}, "is for masked uploads"),
        ({"clients": 1025}, "1,024 at most"),
        ({"lane_bits": 8}, "lane_bits cannot be 8"),
    ],
)
def test_settings_that_do_not_suit_16_bits_are_refused(keys, said):
    with pytest.raises(InputError, match=said):
        Settings(**{"lane_bits": 16} | keys)


def test_only_a_run_with_16_bits_tells_peers_or_files_of_them():
    for bits in (16, 32):
        settings = Settings(lane_bits=bits, clients=2000, clients_per_round=100)
        for text in (settings.as_toml(), settings.recipe().model_dump_json()):
            assert ("lane_bits" in text) == (bits == 16)
