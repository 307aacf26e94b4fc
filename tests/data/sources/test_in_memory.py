import numpy as np
import pandas as pd
import pytest

from fedecg import InputError, Recordings, Task
from fedecg.data.tasks import TASKS, task_named
from tests.data.builders import findings, heights, label_names, load, twelve

SIGNALS = np.array([twelve(seed)[:2] for seed in range(3)])
ONE = Task("pets", ["cat", "dog", "AF"], leads=["I", "II"])
ANY = Task("pets", ["cat", "dog", "AF"], leads=["I", "II"], multilabel=True)


def test_a_task_is_its_four_values():
    assert task_named("pets", ANY.classes, ["lead 1", "MLII"], True) is task_named(
        "pets", "cat,dog,AF", "I,II", True
    )
    assert task_named("findings", TASKS["findings"].classes) is TASKS["findings"]
    narrow = task_named("findings", leads="II")
    assert (narrow.leads, narrow.multilabel, len(narrow.classes)) == (("II",), True, 11)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (("x", ["a"]), "two classes or more"),
        (("x", "a,a"), "'a' twice"),
        (("x", "a,"), "no printable name"),
        (("x", "a,b", "II,MLII"), "twice"),
        (("aami", None, "II"), "labels beats"),
        (("finding",), "Did you mean 'findings'"),
    ],
)
def test_an_impossible_task_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        task_named(*given)


@pytest.mark.parametrize(
    "labels",
    [
        ["AF", "Cat", "dog"],
        [2, 0, 1],
        np.eye(3)[[2, 0, 1]],
        pd.Series(["AF", "cat", "dog"], [7, 8, 9]),
    ],
)
def test_one_class_is_a_name_a_number_or_a_row(labels):
    dataset = load(Recordings(SIGNALS, 100, labels, [1, 1, 2]), ONE)
    assert label_names(dataset) == ["AF", "cat", "dog"]
    assert (heights(dataset), dataset.windows.patients.tolist()) == ([[1, 2]] * 3, ["1", "1", "2"])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([["cat", "AF"], {"dog"}, []], ["cat AF", "dog", ""]),
        (["cat;dog?", "dog", "none"], ["cat dog? AF?", "dog AF?", "AF?"]),
        (np.array([[1, 0, 0], [np.nan, 0, -1], [1, 0, 1]]), ["cat", "cat? AF?", "cat AF"]),
        (np.eye(3, dtype=bool), ["cat", "dog", "AF"]),
    ],
)
def test_several_findings_are_lists_or_a_matrix(labels, expected):
    assert findings(load(Recordings(SIGNALS, 100, labels), ANY)) == expected


def test_recordings_may_differ_in_length_rate_leads_and_unit():
    signals = [twelve(seconds=25), {"II": twelve()[6]}, twelve(fs_hz=250).T, 1000 * twelve()[:2]]
    traits = {"ward": ["a", None, "b", "c"], "weight": [70, 80, np.nan, 1]}
    dataset = load(Recordings(signals, [100, 100, 250, 100], [0] * 4, traits=traits), ONE)
    assert heights(dataset)[:4] == [[1, 2], [1, 2], [0, 7], [1, 2]]
    assert 0.5 < dataset.windows.signals[4].max() < 2 and "not in millivolts" in dataset.notes[-1]
    assert dataset.windows.traits["ward"].tolist() == ["a", "a", "", "b", "c"]
    np.testing.assert_equal(dataset.windows.traits["weight"], [70, 70, 80, np.nan, 1])


def test_a_dead_lead_is_missing_and_a_dead_window_left_out():
    signals = SIGNALS.copy()
    signals[0, 0, 300:600], signals[1, 1, 500:520], signals[1, 0, 10:12], signals[2] = (
        0,
        np.nan,
        np.nan,
        0,
    )
    dataset = load(Recordings(signals, 100, [0, 1, 2]), ONE)
    assert (heights(dataset), dataset.left_out) == ([[0, 2], [1, 0]], {"flat": 1})


def test_a_torch_dataset_a_list_a_generator_and_a_named_object_are_alike(tmp_path):
    import torch

    items = [(SIGNALS[row], 100, row, row // 2) for row in range(3)]
    tensors = torch.utils.data.TensorDataset(
        *(torch.tensor(np.array(c)) for c in zip(*items, strict=True))
    )
    np.save(tmp_path / "signals.npy", SIGNALS)
    (tmp_path / "mine.py").write_text(
        f"import fedecg, numpy\nsignals = numpy.load({str(tmp_path / 'signals.npy')!r})\n"
        "ward = fedecg.Recordings(signals, 100, [0, 1, 2], [0, 0, 1])"
    )
    for data in (tensors, items, iter(items), lambda: items, f"{tmp_path}/mine.py:ward"):
        dataset = load(data, ONE)
        assert label_names(dataset) == ["cat", "dog", "AF"]
        assert (heights(dataset), dataset.windows.patients.tolist()) == ([[1, 2]] * 3, list("001"))
    assert heights(load(Recordings.of(tensors, leads=["II", "V1"]), ONE)) == [[0, 1]] * 3


def test_a_task_without_leads_sees_the_one_nearest_to_two():
    ward = Recordings(SIGNALS, 100, ["NSR", "AFIB", "noise"], leads=["V1", "MLII"])
    for task in ("rhythm", Task("own", ["AFIB", "NSR"])):
        dataset = load(ward, task)
        assert (label_names(dataset), heights(dataset)) == (["NSR", "AFIB"], [2, 2])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Recordings(SIGNALS, 100, [0, 1]), "3 signals, but 2 labels"),
        (lambda: Recordings(SIGNALS, 100, "cat"), "labels must be a list"),
        (lambda: Recordings(SIGNALS, 100, ["cat", "dgo", "cat"]), "example 2.*Did you mean 'dog'"),
        (lambda: Recordings(SIGNALS, 100, [0, 1, 3]), "number from 0 to 2"),
        (lambda: Recordings(SIGNALS, 100, [["cat", "dog"]] * 3), "multilabel=True"),
        (lambda: Recordings(SIGNALS, 100, np.zeros((3, 4))), "4 values, and the task 3"),
        (lambda: Recordings(SIGNALS, 100, np.full((3, 3), 0.3)), "1 for present"),
        (lambda: Recordings([twelve()[:3]], 100, [0]), "3 leads, and nothing says which"),
        (lambda: Recordings(SIGNALS, 100, [0] * 3, leads=["I"]), "its leads are called I"),
        (lambda: Recordings(SIGNALS, 100, [0] * 3, [1, np.nan, 2]), "patient is nan"),
        (lambda: SIGNALS, "ndarray is no data set"),
        (lambda: lambda: (1 / 0 for _ in "a"), r"(?s)The data .* failed.*1 / 0.*ZeroDivisionError"),
    ],
)
def test_a_fault_is_explained(make, message):
    with pytest.raises(InputError, match=message):
        load(make(), ONE)
