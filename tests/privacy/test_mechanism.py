import numpy as np
import pytest
from scipy import optimize, stats

from fedecg import InputError
from fedecg.config import Recipe
from fedecg.privacy.mechanism import RADIUS, Mechanism, mechanism_of
from fedecg.run.defaults import resolve

BUDGETS = [(0.5, 1e-5, 5, 3), (8, 1e-5, 20, 4), (2, 1e-8, 300, 777), (50, 1e-3, 1, 10)]


def make(epsilon, delta, rounds, honest):
    recipe = Recipe(epsilon=epsilon, delta=delta, rounds=rounds, honest_clients=honest, clip=1)
    return mechanism_of(recipe)


@pytest.mark.parametrize(("epsilon", "delta", "rounds", "honest"), BUDGETS)
def test_the_last_round_spends_the_budget_and_no_more(epsilon, delta, rounds, honest):
    mechanism = make(epsilon, delta, rounds, honest)
    assert 0.995 * epsilon < mechanism.epsilon(rounds) <= epsilon < mechanism.epsilon(rounds + 1)
    assert mechanism.epsilon(0) == 0


@pytest.mark.parametrize(("epsilon", "delta", "rounds", "honest"), BUDGETS)
def test_epsilon_agrees_with_other_accountants(epsilon, delta, rounds, honest):
    from opacus.accountants import RDPAccountant

    multiplier = make(epsilon, delta, rounds, honest).sigma * np.sqrt(honest) / RADIUS
    opacus = RDPAccountant()
    opacus.history = [(multiplier, 1.0, rounds)]
    assert opacus.get_epsilon(delta) == pytest.approx(epsilon, rel=0.01)

    shift = np.sqrt(rounds) / multiplier  # the exact curve: Balle and Wang 2018, theorem 8

    def excess(e):
        upper, lower = stats.norm.cdf([shift / 2 - e / shift, -shift / 2 - e / shift])
        return upper - np.exp(e) * lower - delta

    assert 0.85 * epsilon < optimize.brentq(excess, 0, epsilon) < epsilon


def test_no_update_is_longer_than_the_radius_after_rounding():
    rng, mechanism = np.random.default_rng(0), Mechanism(0.3, 1, 3, 1e-5)
    for _ in range(300):
        size, length = 10 ** rng.uniform(-4, 30), int(10 ** rng.uniform(0, 4))
        changes = {m: (size * rng.standard_t(2, length)).astype("f") for m in "abc"}
        squared = sum(int(steps @ steps) for steps in mechanism.bound(changes).values())
        assert squared <= RADIUS**2
        assert size < 10 or squared > (0.99 * RADIUS) ** 2


def test_members_are_clipped_together_and_a_short_update_is_kept():
    mechanism = Mechanism(1.0, 1, 3, 1e-5)
    for scale, expected in ((10, [0.6, 0.8]), (0.1, [0.3, 0.4])):
        steps = mechanism.bound({"a": np.array([3.0 * scale]), "b": np.array([4.0 * scale])})
        found = mechanism.mean(np.concatenate(list(steps.values())), 1)
        np.testing.assert_allclose(found, expected, atol=2 / RADIUS)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_unit_that_diverged_counts_as_zeros(bad):
    steps = Mechanism(1.0, 1, 3, 1e-5).bound({"a": np.ones(2), "b": np.array([bad, 1.0])})
    assert not any(each.any() for each in steps.values())


def test_the_honest_alone_hold_all_the_noise():
    mechanism = Mechanism(0.5, 2.0, 4, 1e-5)
    total = sum(mechanism.release([{"a": np.zeros(40_000)}])["a"] for _ in range(4))
    assert np.array_equal(total, total.round())
    assert mechanism.mean(total, 1).std() == pytest.approx(0.5 * 2.0, rel=0.03)


def test_defaults_follow_the_cohort():
    few, many = (resolve({"epsilon": 8, "clients": n}) for n in (6, 1000))
    assert (few.honest_clients, many.honest_clients) == (3, 777)
    assert resolve({"epsilon": 8, "clients": 1000, "group_size": 4}).honest_clients < 500
    assert few.clip < many.clip / 100
    assert resolve({"epsilon": 8, "clients": 1000, "clients_per_round": 6}).clip == few.clip
    assert (few.norm, resolve({"epsilon": 8, "data": "mitdb"}).norm) == ("group", "batch")
    assert resolve({"epsilon": 8, "norm": "batch"}).norm == "batch"
    assert resolve(few.as_table()) == few


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"aggregation": "plain"}, "needs masks"),
        ({"baseline": "pooled"}, "needs masks"),
        ({"strategy": "scaffold"}, "cannot go with scaffold"),
        ({"privacy_unit": "patient", "partition": "iid"}, "each patient at one client"),
        ({"privacy_unit": "patient", "split": "window"}, "scores the protected patients"),
        ({"split": "window", "copy_before_split": True}, "mixes"),
        ({"clients": 20, "honest_clients": 19}, "trusted to hold only 18"),
        ({"epsilon": 0.05, "rounds": 10_000}, "Raise epsilon"),
        ({"epsilon": 0}, "epsilon cannot be 0"),
    ],
)
def test_settings_that_would_break_the_promise_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        resolve({"epsilon": 8} | keys)
