"""Beat labels made by rule from findings: what they say, and that they never test."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from fedecg.config import parse_settings
from fedecg.data import cache
from fedecg.data.beat_views import describe_anew
from fedecg.data.combining import scorable_rows
from fedecg.data.tasks import TASKS
from fedecg.deployment.site.holdings import Holdings
from fedecg.errors import InputError
from fedecg.run.plan import make_plan
from fedecg.signal.ectopy import name_beats, survey_beats
from fedecg.signal.filters import Filters
from tests.data.builders import label_names, load, write_ptbxl, write_twelve

FS_HZ = 100
TIMES_S = {  # the fifth beat is the ectopic one
    "N": 0.5 + np.arange(10),
    "V": np.array([0.5, 1.5, 2.5, 3.5, 4.1, 5.5, 6.5, 7.5, 8.5, 9.5]),
    "S": np.array([0.5, 1.5, 2.5, 3.5, 4.1, 5.2, 6.2, 7.2, 8.2, 9.2]),
}


def twelve_leads(kind):
    """A V is wide and inverted, but not in the first two leads."""
    lags_s = np.arange(10 * FS_HZ) / FS_HZ - TIMES_S[kind][:, None]
    beats = np.tile(np.exp(-((lags_s / 0.02) ** 2)), (12, 1, 1))
    if kind == "V":
        beats[2:, 4] = -np.exp(-((lags_s[4] / 0.04) ** 2))
    return beats.sum(axis=1) + np.random.default_rng(0).normal(0, 0.01, (12, 10 * FS_HZ))


@pytest.mark.parametrize(
    ("kind", "coded", "fibrillating", "fifth"),
    [
        ("V", "V", False, "V"),
        ("S", "S", False, "S"),
        ("S", "N", True, "N"),
        ("S", "N", False, ""),
        ("S", "V", False, ""),
        ("V", "N", False, ""),
    ],
)
def test_a_beat_is_named_only_where_signal_and_findings_agree(kind, coded, fibrillating, fifth):
    names = name_beats(survey_beats(twelve_leads(kind), FS_HZ), coded, fibrillating=fibrillating)
    assert names.tolist() == [*"NNNN", fifth, *"NNNNN"]


def test_a_flat_recording_has_no_beats_to_name():
    assert survey_beats(np.zeros((12, 1000)), FS_HZ) is None


@pytest.fixture
def hospital(tmp_path):
    codes = ["SR PVC", "SR PAC", "AFIB", "PVC PAC", "PACE PVC", "PVC", "BIGU", "SR", "PVC", "PVC"]
    write_ptbxl(tmp_path, codes)
    for number, kind in enumerate("VSSVVNNNVV", 1):
        write_twelve(tmp_path / f"records100/00000/{number:05}_lr", twelve_leads(kind))
    return str(tmp_path)


def test_clear_records_of_the_training_folds_give_beats_once(hospital, monkeypatch):
    dataset = load(hospital, "aami")
    pairs = set(zip(dataset.windows.patients, label_names(dataset), strict=True))
    assert pairs == {("1", "N"), ("1", "V"), ("2", "N"), ("2", "S"), ("3", "N"), ("8", "N")}
    assert np.isfinite(dataset.windows.signals).all()
    monkeypatch.delattr(cache, "prepare_weak_beats")
    again = load(hospital, "aami")
    assert again.weak
    np.testing.assert_equal(vars(again.windows), vars(dataset.windows))


@pytest.mark.parametrize("split", ["patient", "window"])
def test_weak_labels_neither_test_nor_validate(hospital, split):
    settings = parse_settings({"task": "aami", "clients": 3, "patience": 2, "split": split})
    dataset = load([hospital, "synthetic:8"], "aami")
    plan = make_plan(dataset, settings)
    for windows in (plan.test, plan.validation, dataset.windows[scorable_rows(dataset)]):
        assert set(windows.traits["source"]) == {"synthetic"}
    trained = sum(np.sum(client.windows.traits["source"] == "ptbxl") for client in plan.clients)
    assert trained == len(load(hospital, "aami").windows)
    with pytest.raises(InputError, match="only weak labels, which cannot test"):
        make_plan(load(hospital, "aami"), settings)


def test_a_site_holds_out_no_weak_labels(hospital):
    terms = SimpleNamespace(recipe=parse_settings({"task": "aami"}), split="patient", held_out=0.2)
    assert len(Holdings.load(hospital, terms, scores=True).held_out) == 0
    held = Holdings.load([hospital, "synthetic:8"], terms, scores=True).held_out
    assert set(held.traits["source"]) == {"synthetic"}


def test_in_another_view_a_false_detection_stands_in_for_a_normal_beat_only():
    task = replace(
        TASKS["aami"],
        detect=lambda *_: np.array([101, 130, 300, 330]),
        describe=lambda stretch, rows: stretch.beats[rows, None],
    )
    beats, is_normal = np.array([100, 200, 300]), np.array([True, True, False])
    rows = describe_anew(
        task, np.zeros(500), FS_HZ, Filters(), real=beats, wanted=beats, is_normal=is_normal
    )
    assert rows.ravel().tolist() == [130, 200, 300]
