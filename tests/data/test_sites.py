from dataclasses import replace

import numpy as np
import pytest

from fedecg import InputError, Recordings, Settings
from fedecg.data.partitions import clients_of, merging_note, partition
from fedecg.data.windows import RHYTHM_CLASSES, Dataset
from fedecg.run.defaults import resolve
from fedecg.run.plan import dataset_of, make_plan
from tests.data.builders import make_windows, twelve, write_ptbxl


def at_sites(sizes):
    sites = np.repeat(list(sizes), list(sizes.values()))
    return make_windows(np.arange(len(sites)) % 4, range(len(sites))).with_trait("site", sites)


def sizes_of(windows):
    return {name: len(rows) for name, rows in partition(windows, "site", 6, seed=0).items()}


@pytest.mark.parametrize(
    ("sites", "clients"),
    [
        ({"0": 300, "A": 100}, {"A": 100, "site-0": 300}),
        ({"A": 300, "B": 99, "C": 5, "": 120}, {"A": 300, "other sites": 224}),
        ({"A": 300, "B": 200, "C": 7}, {"A": 300, "B": 200, "other sites": 7}),
        ({"A": 300, "B": 200, "C": 150, "D": 7}, {"A": 300, "B": 200, "other sites": 157}),
    ],
)
def test_small_sites_are_merged_with_a_message(sites, clients):
    windows = at_sites(sites)
    assert sizes_of(windows) == clients
    note = merging_note(windows, "site")
    assert f"holds {clients['other sites']} recordings" in note if len(sites) > 2 else note is None


def test_recordings_count_and_not_their_windows():
    windows = at_sites({"A": 100, "B": 10})
    assert sizes_of(windows[np.r_[0:100, np.tile(np.r_[100:110], 20)]]) == {
        "A": 100,
        "other sites": 200,
    }


def test_a_patient_goes_whole_to_their_usual_site():
    windows = at_sites({"A": 150, "B": 150, "": 5})
    windows = replace(windows, patients=windows.patients.copy())
    windows.patients[[0, 200, 201, *range(300, 305)]] = "x"
    shares = partition(windows, "site", 6, seed=0)
    assert {name: list(windows.patients[rows]).count("x") for name, rows in shares.items()} == {
        "A": 0,
        "B": 8,
    }


def test_unseen_patients_belong_where_they_would_have_trained():
    training, unseen = (
        at_sites({"A/1": 100, "B": 100, "C": 3}),
        at_sites({"B": 1, "A/1": 1, "new": 1}),
    )
    unseen.patients[:] = list("xyz")

    def by_class(windows, clients, rng):
        return np.where(windows.labels == 1, "ones", "rest")

    def owners(scheme):
        shares = partition(training, scheme, 4, seed=0)
        return clients_of(unseen, training, scheme, shares, seed=0).tolist(), shares

    assert owners("site")[0] == ["B", "A-1", "other sites"]
    assert owners(by_class)[0] == ["rest", "ones", "rest"]
    names, shares = owners("dirichlet:0.001")
    assert all(np.sum(training.labels[shares[n]] == c) > 40 for c, n in enumerate(names))


def plan_of(sites, **table):
    settings = resolve({"partition": "site", "fold": "none", **table})
    return make_plan(Dataset("ward", RHYTHM_CLASSES, at_sites(sites)), settings)


def test_the_data_decides_the_number_of_clients_and_what_follows_from_it():
    ten = dict.fromkeys("ABCDEFGHIJ", 100)
    keys = {"clients_per_round": 8, "epsilon": 3, "privacy_unit": "patient"}
    settled, usual = plan_of(ten, **keys).settings, resolve({"clients": 10, **keys})
    for key in ("clients", "clip", "honest_clients", "norm"):
        assert getattr(settled, key) == getattr(usual, key)
    assert plan_of(ten, baseline="pooled").settings.clients == 10
    assert [c.name for c in plan_of(ten, baseline="alone", only_client=8).clients] == ["I"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "--aggregation plain.*gives 2: A, other sites.*are merged"),
        ({"partition": "device"}, "names no device"),
        ({"aggregation": "plain", "attack": "noise", "attackers": 3}, "more than the 2 clients"),
    ],
)
def test_too_few_sites_are_explained(table, message):
    with pytest.raises(InputError, match=message):
        plan_of({"A": 100, "B": 50}, **table)


def test_privacy_for_patients_refuses_a_partition_that_divides_one():
    settings = resolve(
        {"partition": lambda w, *_: np.arange(len(w)) % 4, "epsilon": 3, "privacy_unit": "patient"}
    )
    with pytest.raises(InputError, match="divides a patient"):
        make_plan(Dataset("ward", RHYTHM_CLASSES, make_windows([0] * 16, "abcdefgh" * 2)), settings)


def test_each_source_is_a_client_with_its_own_names_leads_and_folds(tmp_path):
    database = write_ptbxl(tmp_path, ["SR", "AFIB"] * 5)
    holters = Recordings([twelve(n)[:2] for n in range(8)], 100, ["PVC"] * 8, leads=["II", "V1"])
    watch = Recordings([twelve()[0]], 100, ["AFIB"], leads=["I"])
    settings = Settings(data=[database, holters, watch], task="findings", partition="source")
    plan = make_plan(dataset_of(settings), settings)
    held = {
        client.name: (len(client.windows), int(client.windows.signals[0].any(axis=1).sum()))
        for client in plan.clients
    }
    assert held == {"ptbxl": (8, 12), "recordings": (5, 2), "recordings-2": (1, 1)}
    assert (plan.validation.patients[0], plan.test.patients[0]) == ("ptbxl/9", "ptbxl/10")
    assert plan.test.traits["client"].tolist() == ["ptbxl", "recordings", "recordings"]
    assert len(set(plan.dataset.windows.patients)) == 19
    assert f'data = [\n    "{database}",' in settings.as_toml()
    with pytest.raises(InputError, match="each source once"):
        dataset_of(Settings(data=[database, database], task="findings"))
