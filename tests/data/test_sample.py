import numpy as np
import pytest
import wfdb

from fedecg.data.sources import load_dataset
from fedecg.data.synthetic import hospitals, sample
from fedecg.errors import InputError
from fedecg.signal.filters import Filters


@pytest.fixture
def wards(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "WARDS", {"north": 3, "south": 2})
    list(sample.write_sample(tmp_path / "wards"))
    return tmp_path / "wards"


def test_other_tools_read_the_records_as_they_were_drawn(wards):
    (drawn,) = next(iter(hospitals.describe(5).recordings())).read()
    record = wfdb.rdrecord(wards / "north/s0000-1")
    assert (record.fs, record.sig_name) == (drawn.leads.fs_hz, list(drawn.leads.signals))
    np.testing.assert_allclose(record.p_signal.T, list(drawn.leads.signals.values()), atol=6e-4)


def test_results_say_that_a_sample_is_synthetic_and_keep_its_wards_apart(wards):
    def load(*names):
        return load_dataset([wards / name for name in names], Filters(), "findings")

    both = load("north", "south")
    assert (both.name, set(both.windows.traits["source"])) == ("synthetic", {"north", "south"})
    assert load("north/labels.csv").name == "synthetic"
    (wards / "south/SYNTHETIC").unlink()
    assert (load("north", "south").name, load("south").name) == ("partly synthetic", "south")


def test_nothing_is_overwritten(wards):
    (wards / "ecg.csv").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        list(sample.write_sample(wards))
    with pytest.raises(InputError, match="cannot be written"):
        list(sample.write_sample(wards / "ecg.csv"))
    assert (wards / "ecg.csv").read_text() == "mine"
