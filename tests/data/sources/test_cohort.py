from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fedecg.data import synthetic
from fedecg.data.sources import cohort
from fedecg.errors import InputError
from fedecg.signal.beats import detect_beats
from tests.data.builders import label_names, load


@pytest.fixture
def writes(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path))
    calls, write = [], synthetic.write_cohort
    monkeypatch.setattr(synthetic, "write_cohort", lambda *args: calls.append(write(*args)))
    return calls


def test_the_cohort_has_every_class_and_says_what_it_is():
    dataset = load("synthetic:4")
    assert dataset.name == load(cohort.fetch("4")).name == "synthetic"
    assert set(label_names(dataset)) == set(dataset.classes)
    assert len(set(dataset.windows.patients)) == 4


def test_runs_that_start_together_write_it_once(writes):
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(cohort.fetch, ["2"] * 3))) == 1
    assert len(writes) == 1


def test_a_half_written_cohort_is_written_again(writes):
    path = next(cohort.fetch("1").glob("*.dat"))
    whole = path.read_bytes()
    path.write_bytes(whole[:100])
    cohort.fetch("1")
    assert path.read_bytes() == whole


@pytest.mark.parametrize("count", ["0", "-3", "many", "1000000"])
def test_an_impossible_size_is_refused(count):
    with pytest.raises(InputError, match="from 1 to 5,000"):
        load(f"synthetic:{count}")


def test_the_hospitals_have_twelve_leads_every_finding_and_patients_of_their_own():
    dataset = load("synthetic:30", "findings")
    windows = dataset.windows
    assert (dataset.name, windows.signals.shape) == ("synthetic", (120, 12, 1280))
    assert ((windows.labels == 1).any(axis=0) & (windows.labels == 0).any(axis=0)).all()
    assert len(set(windows.traits["site"])) == 6 and len(set(windows.traits["device"])) == 3
    assert (load("synthetic:30", "diagnosis").windows.labels == 1).any(axis=0).all()
    assert not np.allclose(load("synthetic:1", "findings").windows.signals[0], windows.signals[0])
    # What the labels say is there to be seen: a quick heart has more beats.
    beats = np.array([len(detect_beats(lead, 128)) for lead in windows.signals[:][:, 1]])
    slow, fast = (windows.labels[:, dataset.classes.index(c)] == 1 for c in ("SBRAD", "STACH"))
    assert np.median(beats[slow]) <= 10 < 17 <= np.median(beats[fast])


def test_an_unwritable_cache_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="FEDECG_CACHE"):
        load("synthetic:1")
