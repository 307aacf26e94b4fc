import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.training.entries import EntryRows, make_once, store_once
from fedecg.training.synthetic import cache_entry


@pytest.mark.parametrize("once", [make_once, store_once])
def test_an_entry_is_made_once_and_again_when_damaged(once):
    entry, calls = cache_entry("a test", once.__name__), []

    def make():
        calls.append(1)
        return {"values": np.arange(100.0)}

    once(entry, make)
    once(entry, make)
    assert len(calls) == 1
    entry.write_bytes(entry.read_bytes()[:-1] + b"x")
    assert np.array_equal(once(entry, make)["values"][:], np.arange(100.0))
    assert len(calls) == 2
    assert cache_entry("a test", 2) != entry


def test_arrays_that_stay_on_disk_index_as_they_would_in_memory(tmp_path):
    signals = np.random.default_rng(0).random((9, 2, 5), np.float32)
    arrays = {"signals": signals, "labels": np.arange(9), "states": np.ones((9, 3), np.int8)}
    stored = store_once(tmp_path / "entry", lambda: arrays)
    assert {path.name for path in tmp_path.iterdir()} <= {"entry", "entry.lock"}
    (tmp_path / "entry").unlink()
    for name, whole in arrays.items():
        assert isinstance(stored[name], EntryRows)
        for rows in (np.array([8, 0, 8]), np.arange(0), slice(7, 99), slice(None)):
            np.testing.assert_array_equal(stored[name][rows], whole[rows], strict=True)


def test_an_entry_that_is_cut_short_while_in_use_is_named(tmp_path):
    stored = store_once(entry := tmp_path / "entry", lambda: {"values": np.arange(9.0)})
    entry.write_bytes(entry.read_bytes()[:-1])
    with pytest.raises(InputError, match="entry: was cut short"):
        stored["values"][:]


def test_a_cache_that_cannot_be_written_leaves_the_arrays_in_memory(tmp_path):
    (tmp_path / "file").touch()
    stored = store_once(tmp_path / "file/entry", lambda: {"values": np.arange(3)})
    assert stored["values"].tolist() == [0, 1, 2]
