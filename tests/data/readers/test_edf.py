import edfio
import numpy as np
import pytest

from fedecg.data.readers import limits
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.layouts import ecg, edf

SIGNAL_MV = ecg(256)
RECORDS, RECORD_S, CHANNELS = 236, 244, 252  # offsets in the header


@pytest.fixture(params=["holter.edf", "holter.bdf"])
def path(tmp_path, request, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_VALUES", 3000)
    return edf(tmp_path / request.param, SIGNAL_MV, 256, [edfio.EdfAnnotation(1, None, "note")])


def patch(path, offset, text, width=8):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(text.ljust(width).encode())


def test_a_rate_need_not_be_whole(path):
    patch(path, RECORD_S, "1.000016")
    assert read_one(path).fs_hz == pytest.approx(255.996, abs=1e-3)


@pytest.mark.parametrize(
    ("records", "warning"), [("12", "is cut short"), ("-1", "not finish"), ("0", "not finish")]
)
def test_a_recorder_that_stopped_early(path, caplog, records, warning):
    patch(path, RECORDS, records)
    path.write_bytes(path.read_bytes()[:-100])
    assert_holds(read_one(path), SIGNAL_MV[: 11 * 256], 256)
    assert warning in caplog.text
    path.write_bytes(path.read_bytes()[:1100])
    assert_refused(path, "header claims" if records == "12" else "holds no samples")


@pytest.mark.parametrize("channel", [0, 1])
def test_a_blank_range_costs_only_that_channels_unit(path, caplog, channel):
    patch(path, 256 + 3 * 104 + 8 * channel, "")
    assert read_one(path).calibrated == (channel == 0)
    assert_holds(read_one(path), SIGNAL_MV, 256)
    assert f"channel {channel + 1} has a blank" in caplog.text


def test_samples_outside_the_declared_range_are_kept(path):
    for field, value in [(104, "-1000"), (112, "1000"), (120, "-100"), (128, "100")]:
        patch(path, 256 + 3 * field + 8, value)
    read = edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf
    np.testing.assert_allclose(read_one(path).signal, read(path).signals[1].digital / 100, 1e-6)


def test_a_pause_between_records_becomes_missing_samples(path):
    data = path.read_bytes()
    size = (len(data) - 1024) // 12
    path.write_bytes(data[: 1024 + 4 * size].replace(b"DF+C", b"DF+D") + data[1024 + 7 * size :])
    patch(path, RECORDS, "9")
    expected = SIGNAL_MV.copy()
    expected[4 * 256 : 7 * 256] = np.nan
    assert_holds(read_one(path), expected, 256)


def test_lead_by_name_or_number(path):
    assert read_one(path, lead="ii").lead == "ECG II"
    assert_refused(path, "32 Hz, outside the limits", lead="1")
    assert_refused(path, "holds annotations", lead="3")
    assert_refused(path, "Pass --lead II (ECG II) to choose.", lead="V1")


@pytest.mark.parametrize(
    ("offset", "text", "cause"),
    [
        (RECORDS, "99999999", "header claims"),
        (RECORDS, "many    ", "damaged"),
        (RECORD_S, "0       ", "pass --fs"),
        (CHANNELS, "9999", "9,999 channels"),
        (CHANNELS, "500 ", "header claims"),
    ],
)
def test_a_header_at_odds_with_its_file_is_refused(path, offset, text, cause):
    patch(path, offset, text, width=0)
    assert_refused(path, cause)
