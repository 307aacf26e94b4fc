import json
from dataclasses import replace

import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.secagg import encoding
from fedecg.secagg.encoding import Lanes, Scale, decode, encode, fixed_scale
from fedecg.secagg.errors import Guard, Refusal, ScaleError
from tests.secagg.helpers import Federation

SALT = bytes(32)


def unmasked_sum(updates, weights, scale):
    total = Lanes.zeros(len(updates[0]), scale)
    for update, weight in zip(updates, weights, strict=True):
        lanes = encode(update, weight, scale, len(updates), SALT)
        for summed, own in zip(total.arrays, lanes.arrays, strict=True):
            summed += own
    return decode(total, scale, SALT)


@pytest.mark.parametrize("clients", [3, 37, 1000])
@pytest.mark.parametrize("counts", ["ones", "millions", "mixed", "one heavy"])
def test_the_stated_bounds_hold_over_the_stated_range(clients, counts):
    rng = np.random.default_rng(clients)
    weights = {
        "ones": np.ones(clients),
        "millions": np.full(clients, 1e6),
        "mixed": np.round(10 ** rng.uniform(0, 6, clients)),
        "one heavy": np.r_[1e6, np.ones(clients - 1)],
    }[counts]
    sizes = np.array([1e-4, 1e-1, 1e3])
    updates = rng.uniform(-1, 1, (clients, 3, 256)) * sizes[:, None]
    updates[:, :, 0], updates[:, :, 1] = sizes, -sizes  # every client at the extreme at once
    updates = updates.reshape(clients, -1)
    plain = np.average(updates, axis=0, weights=weights)

    def errors(scale):
        total, weight = unmasked_sum(updates, weights, scale)
        assert weight == weights.sum()
        return np.abs(total / weight - plain).reshape(3, -1).max(axis=1)

    probed = encoding.scale_from_probes(sum(map(encoding.probe, updates, weights)), clients)
    saved = encoding.next_scale(sizes, weights.sum(), clients, clients)
    carried = encoding.load_scale(saved, 768, clients)
    assert np.all(errors(probed) <= clients * 2.0**-29 * np.maximum(sizes, 2.0**-13))
    assert np.all(errors(carried) <= np.maximum(clients * 2.0**-26 * sizes, 2.0**-25))
    assert np.all(errors(encoding.wide_scale(768, clients)) <= clients * 2.0**-30)


def test_every_wrap_around_is_noticed():
    rng = np.random.default_rng(0)
    for _ in range(200):
        update = np.zeros(700)
        places = rng.choice(700, 2, replace=False)
        update[places] = np.array([1, rng.choice([-1, 0, 1])]) * 2.0 ** rng.integers(30, 38)
        with pytest.raises(ScaleError):
            unmasked_sum([update] * 3, [1] * 3, Scale.of(4, np.zeros(3)))


@pytest.mark.parametrize("size", [2**31 - 1, 2**31, 2**31 + 1, 2**34])
def test_a_client_may_exceed_the_range_if_the_sum_does_not(size):
    updates = np.array([[size], [7 - size], [-2]], float)
    assert unmasked_sum(updates, [1] * 3, Scale.of(4, np.zeros(1)))[0] == 5


def test_a_client_that_does_not_fit_hides_the_others_too():
    lanes = encode(np.r_[1e30, np.zeros(999)], 7, Scale.of(4, np.zeros(4)), 3, SALT)
    assert np.count_nonzero(lanes.values) > 990
    assert lanes.header[1:].all()


def test_a_carried_scale_is_json_takes_five_steps_and_few_bytes():
    federation = Federation(length=60_000)
    saved = json.loads(json.dumps(federation.start().finish().next_scale))
    assert federation.exchange.bytes_received < 1.05 * 5 * 4 * 60_000
    federation.rescale(values=20)
    federation.start(round=2, scale=saved)
    for step in ("keys", "shares", "upload", "confirm", "unmask"):
        assert federation.exchange.step == step
        assert federation.exchange.needs_update == (step == "upload")
        federation.play_step()
    federation.assert_exact(federation.exchange.result())
    assert federation.exchange.bytes_received < 1.01 * 5 * 4 * 60_000


@pytest.mark.parametrize("change", [{"values": 1e4}, {"values": 1e9}, {"weight": 1}])
def test_a_scale_that_no_longer_suits_is_refused_and_a_new_attempt_succeeds(change):
    federation = Federation(length=1030)
    federation.rescale(weight=1e6 if "weight" in change else 10)
    saved = federation.start().finish().next_scale
    federation.rescale(**change)
    with pytest.raises(ScaleError):
        federation.start(round=2, scale=saved).finish()
    federation.assert_exact(federation.start(round=2, attempt=1).finish())


@pytest.mark.parametrize(("length", "scale"), [(16, None), (2000, fixed_scale(0))])
def test_whole_numbers_are_summed_exactly(length, scale):
    federation = Federation(length=length)
    counts = np.random.default_rng(0).integers(0, 10**8, (5, length))
    for (name, update), row in zip(federation.updates.items(), counts, strict=True):
        federation.updates[name] = replace(update, values=row, weight=1)
    result = federation.start(scale=scale).finish()
    assert np.array_equal(result.total, counts.sum(axis=0))
    assert result.next_scale == scale


@pytest.mark.parametrize(
    "saved",
    [{}, [], "x", {"version": 2, "fixed": 0}, {"version": 1, "clients": 5, "exponents": []}],
)
def test_a_damaged_scale_is_named(saved):
    with pytest.raises(InputError, match="saved scale"):
        Federation().start(scale=saved)


@pytest.mark.parametrize("length", [8, 1030])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused_at_the_first_upload(length, value):
    federation = Federation(length=length).start().play_step().play_step()
    name, request = next(iter(federation.exchange.requests().items()))
    federation.updates[name].values[-1] = value
    with pytest.raises(Refusal, match=Guard.FINITE.value):
        federation.ask(name, request)
