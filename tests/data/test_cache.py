import dataclasses
import os

import numpy as np
import pytest

from fedecg.data import cache
from fedecg.data.examples import Excerpt, Source
from fedecg.signal.filters import Filters
from tests.data.builders import pulses


@pytest.fixture
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "cache"))
    return lambda: list((tmp_path / "cache" / "windows").iterdir())


@pytest.fixture
def reads():
    return []


@pytest.fixture
def source(tmp_path, entries, reads):
    path = tmp_path / "label.txt"
    path.write_text("NSR")

    def examples():
        reads.append(path)
        yield Excerpt(pulses(20), 250, path.read_text(), "p", "r")
        yield Excerpt(pulses(10), 250, "paced", "p", "r")

    return Source("ward", examples, [path], {"p": 2})


def assert_same(first, second):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


def test_the_second_load_is_the_same_and_reads_nothing(source, reads):
    assert_same(cache.prepare_once(source, Filters()), cache.prepare_once(source, Filters()))
    assert len(reads) == 1


def test_new_content_of_the_same_size_and_date_is_noticed(source):
    cache.prepare_once(source, Filters())
    path = source.files[0]
    before = path.stat()
    path.write_text("PVC")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.prepare_once(source, Filters()).windows.labels.tolist() == [2, 2]


def test_other_filters_give_other_windows(source):
    usual = cache.prepare_once(source, Filters())
    narrow = cache.prepare_once(source, Filters(highpass_hz=5))
    assert not np.allclose(usual.windows.signals, narrow.windows.signals)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:5000], lambda data: data[:999] + b"oops" + data[1003:]],
)
def test_a_damaged_entry_is_rebuilt(source, entries, reads, damage):
    sound = cache.prepare_once(source, Filters())
    (entry,) = entries()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert_same(cache.prepare_once(source, Filters()), sound)
    assert len(reads) == 2


def test_old_entries_make_room(source, entries, monkeypatch):
    monkeypatch.setattr(cache, "ENTRIES_KEPT", 2)
    for highpass_hz in (1, 2, 3):
        cache.prepare_once(source, Filters(highpass_hz=highpass_hz))
    assert len(entries()) == 2


def test_an_unusable_cache_does_not_stop_the_load(source, monkeypatch):
    monkeypatch.setenv("FEDECG_CACHE", str(source.files[0]))
    assert len(cache.prepare_once(source, Filters()).windows) == 2
