import numpy as np
import pytest

from fedecg.data.partitions import partition as named_shares
from fedecg.errors import InputError
from tests.data.builders import make_windows

RNG = np.random.default_rng(0)
WINDOWS = make_windows(RNG.integers(0, 4, 6000), RNG.integers(0, 1200, 6000))
SCHEMES = ["patient", "iid", "dirichlet:0.001", "dirichlet:0.5", "dirichlet:1000"]


def partition(windows, scheme, clients, seed):
    return list(named_shares(windows, scheme, clients, seed).values())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("clients", [1, 7, 1000])
def test_every_window_has_one_client_and_every_client_a_window(scheme, clients):
    shares = partition(WINDOWS, scheme, clients, seed=0)
    assert len(shares) == clients
    assert min(map(len, shares)) > 0
    assert np.array_equal(np.sort(np.concatenate(shares)), np.arange(len(WINDOWS)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_seed_decides_the_shares(scheme):
    first, again, other = (partition(WINDOWS, scheme, 5, seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_patients_stay_whole_in_even_shares():
    shares = partition(WINDOWS, "patient", 7, seed=0)
    assert sum(len(set(WINDOWS.patients[rows])) for rows in shares) == len(set(WINDOWS.patients))
    assert np.ptp([len(rows) for rows in shares]) <= 3


def test_small_alpha_skews_the_classes():
    def largest_share_of_a_class(scheme):
        shares = partition(WINDOWS, scheme, 5, seed=0)
        counts = np.array([np.bincount(WINDOWS.labels[rows], minlength=4) for rows in shares])
        return (counts.max(axis=0) / counts.sum(axis=0)).mean()

    assert largest_share_of_a_class("dirichlet:0.01") > 0.9
    assert largest_share_of_a_class("dirichlet:1000") < 0.25


@pytest.mark.parametrize(
    ("scheme", "clients", "message"),
    [
        ("patient", 3, "there are 2 to train on. Use --clients 2"),
        ("iid", 5, "5 clients cannot share 4"),
        ("iid", 0, "at least one client"),
        ("patients", 1, "Did you mean 'patient'"),
        *[(f"dirichlet{tail}", 1, "dirichlet:0.5") for tail in ("", ":0", ":nan", ":ALPHA")],
    ],
)
def test_impossible_partitions_are_refused(scheme, clients, message):
    with pytest.raises(InputError, match=message):
        partition(make_windows([0, 0, 1, 1], "aabb"), scheme, clients, seed=0)


def test_a_function_names_its_clients_and_no_name_leaves_a_folder():
    windows = make_windows([0, 0, 1, 1], "abcd")
    shares = named_shares(windows, lambda *_: ["north", "../x", "north", "North"], 9, seed=0)
    assert {name: rows.tolist() for name, rows in shares.items()} == {
        "-x": [1],
        "North": [3],
        "north~2": [0, 2],
    }
    by_class = named_shares(windows, lambda windows, *_: windows.labels > 0, 9, seed=0)
    assert list(by_class) == ["client-0", "client-1"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returned NoneType"),
        ([0, 1], r"shape \(2,\).*each of the 4 windows"),
        ([[0], [1, 2, 3]], "several lengths"),
        ([0, 0.5, 1, 1], "fractions"),
        ([0, None, 1, 1], "None"),
    ],
)
def test_a_wrong_answer_names_the_function(answer, message):
    def mine(windows, clients, rng):
        return answer

    with pytest.raises(InputError, match=f"partition mine.*{message}"):
        partition(make_windows([0, 0, 1, 1], "aabb"), mine, 2, seed=0)
