import gc
import os
import pickle
import tracemalloc

import numpy as np
import pytest

from fedecg import InputError, Recordings
from fedecg.data import strip_cache
from fedecg.data.sources import ptbxl
from fedecg.data.windows import Windows, hash_windows
from fedecg.signal.filters import Filters, clean_windows
from tests.data.builders import heights, load, twelve, write_ptbxl, write_twelve


@pytest.fixture
def strips(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "cache"))
    return lambda: sorted((tmp_path / "cache" / "strips").glob("*.[sp]*"))


@pytest.fixture
def reads(monkeypatch):
    headers, read = [], ptbxl.read_record
    monkeypatch.setattr(ptbxl, "read_record", lambda header: headers.append(header) or read(header))
    return headers


@pytest.fixture
def folder(tmp_path, strips):
    return write_ptbxl(tmp_path / "data", ["NORM SR", "IMI AFIB", "LVH"])


def test_rows_read_as_an_array_would_and_travel_as_a_path(folder):
    windows = load(folder, "findings").windows
    expected = clean_windows(np.array([twelve(row) for row in range(3)]), 100, Filters())
    handed = pickle.dumps(Windows.concatenate([windows[[2]], windows[:2]]))
    assert len(handed) < 3000
    for rows in (1, [2, 0, 2], slice(1, None), np.array([True, False, True]), np.arange(0)):
        signals = pickle.loads(handed).signals[rows]
        assert signals.dtype == np.float32
        np.testing.assert_allclose(signals, expected[[2, 0, 1]][rows], atol=2e-3)
    assert len({hash_windows(part) for part in (windows, windows[:], windows[::-1])}) == 2


def test_all_tasks_share_one_private_copy_until_a_file_changes(folder, strips, reads):
    first = hash_windows(load(folder, "diagnosis").windows)
    load(folder, "findings", leads="II"), load(folder)
    assert (len(reads), [path.stat().st_mode & 0o777 for path in strips()]) == (3, [0o600])
    signal = folder / "records100" / "00000" / "00001_lr.dat"
    before = signal.stat()
    write_twelve(signal.with_suffix(""), twelve()[::-1])
    os.utime(signal, ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = load(folder, "diagnosis")
    assert heights(changed)[0][0] == 12 and hash_windows(changed.windows) != first


@pytest.mark.parametrize("suffix", [".strips", ".npz"])
def test_a_damaged_entry_is_rebuilt(folder, strips, suffix):
    sound = load(folder, "findings").windows.signals[:]
    path = strips()[0].with_suffix(suffix)
    path.write_bytes(path.read_bytes()[:1000])
    np.testing.assert_equal(load(folder, "findings").windows.signals[:], sound)


def test_signals_deleted_during_a_run_are_reported(folder, strips):
    windows = load(folder, "findings").windows
    strips()[0].write_bytes(b"cut")
    with pytest.raises(InputError, match="deleted or cut short"):
        windows.signals[:]


def test_only_idle_entries_make_room(folder, strips, monkeypatch):
    monkeypatch.setattr(strip_cache, "BYTES_KEPT", 1)
    load(folder, "findings")
    (old,) = strips()
    load("synthetic:1", "findings")
    assert old.exists()
    os.utime(old.with_suffix(".npz"), (0, 0))
    load("synthetic:2", "findings")
    assert not old.exists() and len(strips()) == 2


def test_data_in_memory_leaves_nothing_behind(strips):
    part = load(Recordings([twelve()] * 2, 100, ["NSR"] * 2), "findings").windows[1:]
    gc.collect()
    assert part.signals[:].any() and len(strips()) == 1
    del part
    gc.collect()
    with pytest.raises(InputError):
        load(Recordings([twelve()] * 2, 100, ["NSR", "oops"]), "findings")
    assert strips() == []


def test_an_unusable_cache_does_not_stop_the_load(folder, monkeypatch):
    monkeypatch.setenv("FEDECG_CACHE", str(folder / "ptbxl_database.csv"))
    assert heights(load(folder, "findings")) == [list(range(1, 13))] * 3


def test_memory_holds_a_batch_and_not_the_data(strips):
    def peak_bytes(count, signal=twelve()):  # noqa: B008
        tracemalloc.start()
        load(lambda: ((signal + n, 100, "NSR", n) for n in range(count)), "findings", say=len)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    few, many = peak_bytes(50), peak_bytes(300)
    assert (many - few) / 250 < 0.05 * 12 * 1280 * 4
