"""Predictions survive their file, and a bad file or array gets a clear message."""

from dataclasses import replace

import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.run.scores.metrics import Predictions, score
from tests.report.helpers import findings, made_up


@pytest.fixture
def path(tmp_path):
    made_up().save(tmp_path / "predictions.npz")
    return tmp_path / "predictions.npz"


def rewrite(path, **changes):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | changes)


@pytest.mark.parametrize(
    "saved", [made_up(members=["a/b", "file"]), replace(made_up(), members={}), findings()]
)
def test_a_file_gives_back_what_was_saved(saved, path):
    saved.save(path)
    np.testing.assert_equal(vars(Predictions.load(path)), vars(saved))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("length", [0, 10, 500, -30])
def test_a_truncated_file_is_refused(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"predictions\.npz: damaged"):
        Predictions.load(path)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.npz: No such file"):
        Predictions.load(tmp_path / "absent.npz")


def test_pickled_arrays_are_refused(path):
    rewrite(path, patients=made_up().patients.astype(object))
    with pytest.raises(InputError, match="damaged"):
        Predictions.load(path)


def test_a_later_format_is_refused(path):
    rewrite(path, format=3)
    with pytest.raises(InputError, match=r"format 3.*Upgrade"):
        Predictions.load(path)


def test_a_file_of_format_1_opens(path):
    rewrite(path, format=1)
    np.testing.assert_equal(vars(Predictions.load(path)), vars(made_up()))


def test_other_models_stay_with_their_windows(path):
    whole = replace(findings(), others={"alone/a": findings(1, members="x")})
    Predictions.concatenate([whole, whole]).save(path)
    second = Predictions.load(path)[len(whole.truth) + np.arange(len(whole.truth))]
    assert score(second.others["alone/a"])["members"] == score(whole.others["alone/a"])["members"]
    with pytest.raises(InputError, match="'pooled' was scored on other windows"):
        replace(whole, others={"pooled": findings(unknown=0.5)})


def test_pooled_runs_keep_their_own_thresholds():
    low, high = (replace(findings(), thresholds=np.full(5, value)) for value in (0.1, 0.9))
    pooled = Predictions.concatenate([low, high])
    second = np.arange(len(pooled.truth)) >= len(low.truth)
    assert score(pooled[second])["macro_f1"] == score(high)["macro_f1"] != score(low)["macro_f1"]


def test_pooling_keeps_the_order_and_the_members_that_all_parts_have():
    first, second = made_up(1, members="ab"), made_up(2, members="bc", patients=[20, 21])
    pooled = Predictions.concatenate([first, second])
    assert list(pooled.members) == ["b"]
    assert pooled.patients.tolist() == [*first.patients, *second.patients]
    np.testing.assert_array_equal(pooled.members["b"][-40:], second.members["b"])


def test_other_classes_cannot_be_pooled():
    with pytest.raises(InputError, match="same classes"):
        Predictions.concatenate([made_up(), made_up(classes=tuple("NSVF"))])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"truth": np.full(240, 4)}, "from 0 to 3"),
        ({"truth": np.zeros((240, 3), int)}, "Labels have shape"),
        ({"truth": np.full((240, 4), 2)}, "from 0 to 1, or -1"),
        ({"thresholds": np.zeros(3)}, "4 thresholds"),
        ({"traits": {"sex": np.array(["male"])}}, "sex has 1 values"),
        ({"patients": np.array(["100"])}, "label and patient"),
        ({"probabilities": np.zeros((240, 3))}, "the ensemble have shape"),
        ({"members": {"ann-v1": np.full((240, 4), np.nan)}}, "ann-v1 are not all finite"),
    ],
)
def test_arrays_that_cannot_be_scored_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(made_up(), **changes)
