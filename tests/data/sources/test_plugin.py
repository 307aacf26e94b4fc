import re
from pathlib import Path

import numpy as np
import pytest

from fedecg.errors import InputError
from tests.data.builders import label_names, load, pulses


def ward():
    yield pulses(25, 500), 500, "a-fib", 7
    yield list(pulses(10, 200)), 200, "Sinus rhythm", "b"
    yield pulses(10), 250, "paced", "c"
    yield pulses(9), 250, "NSR", "c"


def test_a_function_in_a_module_is_cut_into_windows():
    dataset = load("tests.data.sources.test_plugin:ward")
    assert label_names(dataset) == ["AFIB", "AFIB", "NSR"]
    assert dataset.windows.patients.tolist() == ["7", "7", "b"]
    assert dataset.left_out == {"paced": 1, "too short": 1}


def test_the_example_in_the_manual_works_and_sees_new_data(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[3] / "docs" / "extending.md").read_text("utf-8")
    code = re.search(r"```python\n(# my_ward\.py.*?)```", manual, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    Path("my_ward.py").write_text(code)
    Path("ward").mkdir()
    np.save("ward/p01_AFIB.npy", pulses(20, 500))
    assert label_names(load("my_ward.py:examples")) == ["AFIB", "AFIB"]
    np.save("ward/p02_NSR.npy", pulses(10, 500))
    assert load("my_ward.py:examples").windows.patients.tolist() == ["p01", "p01", "p02"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def example(): pass", "Did you mean 'example'"),
        ("def examples(folder): pass", "take no arguments"),
        ("def examples(): pass", "returned NoneType"),
        ("def examples(): yield [0.0], 250, 'NSR'", "example 1: not enough values"),
        ("def examples(): yield [[0.0]], 250, 'NSR', 1", r"shape \(1, 1\)"),
        ("def examples(): yield [0.0], 0, 'NSR', 1", "rate is 0 Hz"),
        ("def examples(): yield [0.0], 250, 'afbi', 1", "Did you mean 'AFIB'"),
        ("def examples(): yield [0.0], 250, 'NSR', None", "patient is None"),
        ("def examples(): return []", "nothing to train on"),
    ],
)
def test_a_broken_contract_is_explained(tmp_path, code, message):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=message):
        load(f"{tmp_path / 'mine.py'}:examples")


@pytest.mark.parametrize("place", ["no_such_module", "no_such_file.py"])
def test_a_missing_plug_in_is_named(place):
    with pytest.raises(InputError, match=place):
        load(f"{place}:examples")
