import shutil
import zipfile

import numpy as np
import pytest

from fedecg.data.readers import limits, read_recordings
from fedecg.errors import InputError
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.layouts import ecg, wfdb_record, write_lines

SIGNAL_MV = ecg(360)


@pytest.fixture
def header(tmp_path):
    folder = tmp_path / "ward [3] é"
    folder.mkdir()
    return wfdb_record(folder / "r.hea", SIGNAL_MV, 360)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("name", ["r.hea", "r.dat", "r"])
def test_a_record_is_named_by_any_of_its_files(header, name):
    assert_holds(read_one(header.with_name(name)), SIGNAL_MV, 360)


@pytest.mark.parametrize("fmt", ["212", "16", "24", "516"])
def test_blocks_join_up_and_keep_missing_samples(tmp_path, monkeypatch, fmt):
    monkeypatch.setattr(limits, "BLOCK_VALUES", 3003)
    signal_mv = SIGNAL_MV.copy()
    signal_mv[900:1100] = np.nan
    path = wfdb_record(tmp_path / "r.hea", signal_mv, 360, fmt, names=["I", "V1", "II"])
    assert_holds(read_one(path), signal_mv, 360)


def test_lead_by_name(header):
    assert_holds(read_one(header, lead="v5"), -SIGNAL_MV / 2, 360)


def test_segments_of_varying_layout_with_a_gap(tmp_path):
    wfdb_record(tmp_path / "a.hea", SIGNAL_MV[:1000], 360, names=["V5", "II"])
    wfdb_record(tmp_path / "b.hea", SIGNAL_MV[1200:1500], 360, names=["V5"])
    wfdb_record(tmp_path / "c.hea", SIGNAL_MV[1500:], 360, names=["II"])
    signals = [f"~ 0 400/mV 12 0 0 0 0 {name}" for name in ("V5", "II")]
    write_lines(tmp_path / "layout.hea", ["layout 2 360 0", *signals])
    segments = ["layout 0", "a 1000", "~ 200", "b 300", "c 2820"]
    path = write_lines(tmp_path / "m.hea", ["m/5 2 360 4320", *segments])
    expected = SIGNAL_MV.copy()
    expected[1000:1500] = np.nan
    assert_holds(read_one(path), expected, 360)
    (tmp_path / "c.hea").unlink()
    assert_refused(path, "c.hea is missing")


def test_segments_in_a_zip_are_one_recording(tmp_path, caplog):
    folder = tmp_path / "record"
    folder.mkdir()
    wfdb_record(folder / "a.hea", SIGNAL_MV[:2000], 360, names=["II"])
    wfdb_record(folder / "b.hea", SIGNAL_MV[2000:], 360, names=["II"])
    write_lines(folder / "m.hea", ["m/2 1 360 4320", "a 2000", "b 2320"])
    (recording,) = read_recordings(shutil.make_archive(folder, "zip", folder))
    assert_holds(recording, SIGNAL_MV, 360)
    assert not caplog.text


def test_a_lead_with_several_samples_a_frame_keeps_its_own_rate(tmp_path):
    frames = np.column_stack([np.zeros(1080), SIGNAL_MV.reshape(-1, 4) * 1000])
    frames.round().astype("<i2").tofile(tmp_path / "r.dat")
    signals = ["r.dat 16 1/mmHg 16 0 0 0 0 ABP", "r.dat 16x4 1/uV 16 0 0 0 0 ECG"]
    path = write_lines(tmp_path / "r.hea", ["r 2 90 1080", *signals])
    recording = read_one(path)
    assert recording.calibrated
    assert_holds(recording, SIGNAL_MV, 360)


def test_a_header_without_rate_or_length(header):
    edit(header, "r 2 360 4320", "r 2")
    assert_refused(header, "pass --fs")
    assert_holds(read_one(header, fs_hz=360), SIGNAL_MV, 360)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("360 4320", "360 4322", "header claims 12,966 bytes, but r.dat holds 12,960"),
        ("360 4320", "360 99999999999999", "header claims"),
        ("r.dat", "../r.dat", "in another folder"),
        ("r 2 360", "r 2 1", "1 Hz, outside the limits"),
        ("r 2 360", "r 9999 360", "9,999 channels"),
        ("r.dat", "s.dat", "s.dat is missing"),
    ],
)
def test_a_header_at_odds_with_its_files_is_refused(header, old, new, cause):
    edit(header, old, new)
    assert_refused(header, cause)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("4320", "4320 2024-03-05 09:00:00", "date or time"),
        ("4320", "4320 05-Mar-2024 09:00:00", "date or time"),
        ("4320", "4320 09:00:00 12/31/2024", "date or time"),
        ("4320", "4320 25:61:00", "date or time"),
        ("r 2", "r.mat 2", "has a suffix"),
        ("360 4320", "360 0", "length of 0"),
        ("4320", "4320 9:00:00.5 31/12/2024", ""),
        ("r 2", "é 2", ""),
    ],
)
def test_a_header_of_clear_meaning_is_read(header, caplog, old, new, warning):
    edit(header, old, new)
    assert_holds(read_one(header), SIGNAL_MV, 360)
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize(("mu", "encoding"), [("µ", "utf-8"), ("μ", "utf-8"), ("µ", "latin-1")])
def test_microvolts_are_not_volts(header, mu, encoding):
    text = header.read_text().replace("400(0)/mV", f"4E-1(0)/{mu}V").replace("r.dat", "r.é.dat")
    header.with_suffix(".dat").rename(header.with_name("r.é.dat"))
    header.write_text(text, encoding)
    assert read_one(header).calibrated
    assert_holds(read_one(header), SIGNAL_MV, 360)


def test_a_signal_file_needs_its_header(header):
    header.unlink()
    assert_refused(header.with_suffix(".dat"), ".hea header")


def test_real_records(real_data):
    import wfdb

    for name, channel, lead in [("mitdb/114", 1, "MLII"), ("cinc2017/A00001", 0, "ECG")]:
        record, recording = wfdb.rdrecord(str(real_data / name)), read_one(real_data / name)
        assert recording.lead == lead
        assert_holds(recording, record.p_signal[:, channel], record.fs)


def test_a_zip_that_lacks_a_signal_file_names_nobody(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("Doe.hea", "Doe 1 250 5000\nDoe.dat 16 200 16 0 0 0 0 II\n")
    with pytest.raises(InputError, match=": one of its files is missing"):
        read_recordings(tmp_path / "export.zip")
