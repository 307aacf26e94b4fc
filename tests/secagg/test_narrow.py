"""16-bit lanes, and the residuals that make up for their rounding."""

import json

import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.secagg import encoding, secure_mean
from fedecg.secagg.encoding import Scale
from fedecg.secagg.errors import Refusal, ScaleError
from fedecg.secagg.wire import Reader, pack_scale
from tests.secagg.helpers import Federation, assert_mean
from tests.secagg.test_encoding import unmasked_sum


def test_uploads_are_halved_and_the_tail_keeps_its_precision():
    federation, saved = Federation(length=100_000), None
    plain = np.average(
        [update.values for update in federation.updates.values()],
        axis=0,
        weights=[update.weight for update in federation.updates.values()],
    )
    for number in (1, 2, 3):
        result = federation.start(round=number, scale=saved, narrow=99_000).finish()
        federation.assert_exact(result)
        assert federation.exchange.bytes_received < 0.52 * 5 * 4 * 100_000
        assert result.error_bound < 5e-3 * abs(plain).max()
        assert abs(result.mean - plain)[99_000:].max() < 1e-7
        assert (federation.context.scale is None) == (number == 1)
        saved = json.loads(json.dumps(result.next_scale))
    for narrow in (0, 50_000):
        assert federation.start(scale=saved, narrow=narrow).context.scale is None


def test_rounding_does_not_add_up_with_residuals():
    rng = np.random.default_rng(0)
    updates, weights, residuals = rng.normal(size=(5, 1280)), [1, 2, 3, 4, 500], {}
    drift = {"with": 0, "without": 0}
    for number in range(20):
        dropouts = {1: 2} if number % 3 == 1 else {}
        before = residuals.get(1)
        for kind, kept in (("with", residuals), ("without", None)):
            found = secure_mean(updates, weights, dropouts=dropouts, lane_bits=16, residuals=kept)
            drift[kind] += found.total - np.take(weights, found.included) @ updates[found.included]
        assert (residuals[1] is before) == bool(dropouts)
    owed = sum(weights[index] * residual for index, residual in residuals.items())
    assert abs(drift["with"] + owed).max() < 1e-4 * abs(owed).max()
    assert abs(drift["without"]).max() > 10 * abs(drift["with"]).max()


def test_a_sum_in_wide_lanes_pays_the_residuals_off():
    updates, residuals = np.random.default_rng(0).normal(size=(5, 1280)), {}
    first = secure_mean(updates, [1] * 5, lane_bits=16, residuals=residuals)
    assert_mean(first, updates, [1] * 5)
    owed = np.array([residuals[index] for index in range(4)])
    second = secure_mean(updates, [1] * 5, dropouts={4: 5}, lane_bits=16, residuals=residuals)
    assert_mean(second, updates[:4] + owed, [1] * 4)
    assert second.error_bound < 1e-8
    assert list(residuals) == [4]
    assert encoding.load_scale(second.next_scale, 1280, 5, narrow=5).narrow == 5


@pytest.mark.parametrize("size", [2**15 - 1, 2**15, 2**16, 2**34])
def test_a_wrap_around_is_noticed_and_a_large_client_is_not_one(size):
    scale, update = Scale.of(4, np.zeros(2), narrow=1), np.zeros(300)
    update[7] = size
    with pytest.raises(ScaleError):
        unmasked_sum([update] * 3, [1] * 3, scale)
    assert unmasked_sum([update, 5 - update, 0 * update], [1] * 3, scale)[0].tolist() == [5] * 300


@pytest.mark.parametrize("clients", [3, 100, encoding.MAX_NARROW_COHORT])
def test_scales_follow_a_shrinking_sum_and_leave_room_for_residuals(clients):
    rng, shared = np.random.default_rng(clients), np.sin(np.arange(512))
    updates, weights = shared + rng.normal(size=(clients, 512)), rng.integers(1, 100, clients)
    scale = encoding.scale_from_probes(sum(map(encoding.probe, updates, weights)), clients, 2)
    owed, missing = np.zeros_like(updates), 0
    for size in (1, 8, 1, 0, 0, 0.1):
        sent = size * updates + owed
        total, weight = unmasked_sum(sent, weights, scale)
        owed = np.array([encoding.residual(*own, scale) for own in zip(sent, weights, strict=True)])
        missing += size * weights @ updates - total
        peaks = encoding.block_peaks(total / weight)
        saved = encoding.next_scale(peaks, weight, clients, clients, 2, scale)
        scale = encoding.load_scale(saved, 512, clients, 2)
    assert abs(missing / weight).max() < 0.02


@pytest.mark.parametrize("change", [1e3, 1e-5])
def test_a_scale_that_no_longer_suits_is_refused(change):
    federation = Federation(length=1280)
    federation.rescale(values=100)
    saved = federation.start(narrow=1280).finish().next_scale
    federation.rescale(values=change)
    with pytest.raises(ScaleError):
        federation.start(round=2, scale=saved, narrow=1280).finish()
    federation.assert_exact(federation.start(round=2, attempt=1, narrow=1280).finish())


def test_a_block_that_was_still_may_move_as_the_others_do():
    federation = Federation(length=1280)
    moving = dict(federation.updates)
    federation.rescale(values=np.arange(1280) >= 256)
    saved = federation.start(narrow=1280).finish().next_scale
    federation.updates = moving
    federation.assert_exact(federation.start(round=2, scale=saved, narrow=1280).finish())


def test_a_large_cohort_gets_32_bits(monkeypatch):
    monkeypatch.setattr(encoding, "MAX_NARROW_COHORT", 4)
    result = Federation(length=1280).start(narrow=1280).finish()
    assert (result.residual_label, result.error_bound < 1e-8) == ("", True)


def test_a_scale_is_read_back_unless_its_narrow_blocks_overrun_the_vector():
    scale = Scale.of(4, np.arange(3), narrow=2)
    assert Reader(pack_scale(scale)).scale(600) == scale
    with pytest.raises(Refusal, match="holds 3 where 1 to 2"):
        Reader(pack_scale(Scale.of(4, np.arange(3), narrow=3))).scale(600)


@pytest.mark.parametrize(
    ("clients", "keys", "said"),
    [
        (3, {"lane_bits": 8}, "lane_bits is 8"),
        (1025, {"lane_bits": 16}, "1,024 updates at most"),
        (3, {"residuals": {3: np.zeros(2)}}, "empty dict"),
        (3, {"residuals": {0: np.zeros(3)}}, "empty dict"),
        (3, {"residuals": []}, "empty dict"),
    ],
)
def test_bad_arguments_are_named(clients, keys, said):
    with pytest.raises(InputError, match=said):
        secure_mean(np.zeros((clients, 2)), np.ones(clients), **keys)
