"""Laboratory and wearable formats, and what holds for every format."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from fedecg.data.readers import read_recordings, text
from fedecg.data.readers.inspection import inspect_file
from tests.data.readers import exports
from tests.data.readers.checks import assert_anonymous, assert_holds, assert_refused, read_one
from tests.data.readers.exports import EVERY_LAYOUT, FORMATS
from tests.data.readers.layouts import PATIENT, ecg, plain_csv, withings, write_lines

SIGNAL_MV = ecg(400, 4)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_back_its_samples_and_names_nobody(tmp_path, caplog, name):
    layout = FORMATS[name]
    signal_mv = ecg(layout.fs_hz, 4)
    recording = read_one(path := layout.write(tmp_path, signal_mv))
    assert (recording.lead, recording.calibrated) == (layout.lead, True)
    assert_holds(recording, signal_mv, layout.fs_hz)
    (found,) = inspect_file(path)
    assert (found.file_format, found.warnings, caplog.text) == (name.split(",")[0], [], "")
    assert_anonymous(json.dumps(found.to_dict() | {"file": ""}))


@pytest.mark.parametrize("layout", EVERY_LAYOUT.values(), ids=EVERY_LAYOUT)
def test_every_format_is_known_by_its_content_and_read_from_an_archive(tmp_path, layout):
    (folder := tmp_path / "plain").mkdir()
    expected = read_one(path := layout.write(folder, ecg(layout.fs_hz, 3)))
    others = [exports.zipped(tmp_path / "zipped.csv", *folder.iterdir())]
    if len(list(folder.iterdir())) == 1:
        others += [exports.gzipped(tmp_path / "packed", path)]
        others += [path.rename(tmp_path / ("wrong.dcm" if path.suffix == ".edf" else "wrong.edf"))]
    elif path.suffix == ".hea":
        others += [path.rename(path.with_suffix(".txt"))]
    for other in others:
        recording = read_one(other)
        assert (recording.lead, recording.fs_hz) == (expected.lead, expected.fs_hz)
        np.testing.assert_array_equal(recording.signal, expected.signal)


def test_a_zip_gives_each_recording_and_tells_of_the_rest(tmp_path, caplog):
    files = [plain_csv(tmp_path / "a.csv", SIGNAL_MV, 400)]
    files += [exports.gzipped(tmp_path / "b.gz", withings(tmp_path / "b", ecg(300), 300))]
    files += [write_lines(tmp_path / f"{PATIENT}.txt", ["Dear colleague,"])]
    files += [write_lines(tmp_path / "export.xml", ["<?xml version='1.0'?><HealthData/>"])]
    files += [write_lines(tmp_path / "._a.csv", ["\0\0\0"])]
    first, second = read_recordings(exports.zipped(tmp_path / "all.zip", *files, folder="../.."))
    assert_holds(first, SIGNAL_MV, 400)
    assert_holds(second, ecg(300), 300)
    assert "passed over 1 of the archive's 3 files" in caplog.text
    assert_anonymous(caplog.text.replace(str(tmp_path), ""))
    assert_refused(exports.zipped(tmp_path / "none.zip", files[2]), "holds no samples")


def test_what_cannot_be_unpacked_is_refused(tmp_path):
    import openpyxl

    openpyxl.Workbook().save(tmp_path / "book.xlsx")
    assert_refused(tmp_path / "book.xlsx", "Save the sheet as CSV")
    path = plain_csv(tmp_path / "ecg.csv", SIGNAL_MV, 400)
    for depth in range(3):
        path = exports.gzipped(tmp_path / f"{depth}.gz", path)
    assert_refused(path, "archives within archives")
    path.write_bytes(path.read_bytes()[:500])
    assert_refused(path, "not a whole gzip or zip archive")


@pytest.mark.parametrize("before", ["", "{t:g}\t01/01/2024\t", "09:00:{t:06.3f}\t"])
@pytest.mark.parametrize("mark", ".,")
def test_labchart_with_any_time_columns_and_decimal_mark(tmp_path, before, mark):
    lines = [
        line.replace(".", mark) for line in exports.labchart_block(SIGNAL_MV, 400, before=before)
    ]
    assert_holds(read_one(write_lines(tmp_path / "a.txt", lines)), SIGNAL_MV, 400)


def test_labchart_with_a_last_channel_that_is_blank(tmp_path):
    path = exports.labchart_text(tmp_path / "a.txt", SIGNAL_MV, 400, titles=["Pulse", "ECG", "Off"])
    assert_holds(read_one(path), SIGNAL_MV, 400)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_labchart_block_is_a_recording(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(text, "_BLOCK_CHARS", 5000)
    blocks = [(SIGNAL_MV, 400), (SIGNAL_MV[:0], 400), (ecg(1000, 3), 1000)]
    lines = [f"{line}\r" for block in blocks for line in ["", *exports.labchart_block(*block)]]
    for path in (
        write_lines(tmp_path / "a.txt", lines, encoding),
        exports.labchart_matlab(tmp_path / "a.mat", *blocks[0], more=blocks[2:]),
    ):
        first, second = read_recordings(path)
        assert_holds(first, *blocks[0])
        assert_holds(second, *blocks[2])


def test_labchart_matlab_as_16_bit_numbers_and_in_its_simple_format(tmp_path):
    data = np.append(np.zeros(160), SIGNAL_MV * 1000 - 7).round().astype(np.int16)
    scaling = {"scaleunits": [[0], [1], [1e-6]], "scaleoffset": [[0], [0], [7]]}
    path = exports.labchart_matlab(tmp_path / "a.mat", SIGNAL_MV, 400, data=data, **scaling)
    assert_holds(read_one(path), SIGNAL_MV, 400)
    block = {"data": [-SIGNAL_MV, SIGNAL_MV], "titles": ["Pulse", "ECG"]}
    block["ticktimes"] = np.arange(len(SIGNAL_MV)) / 400
    savemat(path, {f"{name}_block{n}": value for name, value in block.items() for n in (1, 2)})
    for recording in read_recordings(path):
        assert_holds(recording, SIGNAL_MV, 400)


@pytest.mark.parametrize(
    "options", [{"timed": False}, {"separator": ",", "counted": "{n} samples"}, {"separator": " "}]
)
def test_biopac_text_in_any_layout(tmp_path, options):
    path = exports.biopac_text(tmp_path / "a.txt", SIGNAL_MV, 400, **options)
    assert_holds(read_one(path), SIGNAL_MV, 400)


def test_biopac_text_after_a_spreadsheet(tmp_path):
    path = exports.biopac_text(tmp_path / "a.txt", SIGNAL_MV, 400, counted="{n:.2E}")
    path.write_text(path.read_text().replace("min\t", "Ward 3\n\nmin\t") + "Total\t1.5\t2.5\n")
    assert_holds(read_one(path), SIGNAL_MV, 400)
    path.write_text(path.read_text().replace("CH1\tCH2", "CH2\tCH1"))
    assert_refused(path, "not in the order of its header")


@pytest.mark.parametrize(
    "contents",
    [
        {"header": {"freq": 400, "nsig": 1}, "signal": SIGNAL_MV},
        {"info": {"device": {"SampleRate": "400 Hz"}}, "x": SIGNAL_MV},
        {"header": {"dt": 0.0025}, "x": SIGNAL_MV},
        {"ecg": {"data": SIGNAL_MV, "fs": 400}, "resp": {"data": np.tile(SIGNAL_MV, 2), "fs": 800}},
        {
            "channels": [
                {"label": "ECG", "data": SIGNAL_MV, "fs": 400},
                {"label": "PPG", "data": -SIGNAL_MV, "fs": 64},
            ]
        },
        {"x": [-SIGNAL_MV, SIGNAL_MV], "hdr": [{"label": name, "Fs": 400} for name in ("I", "II")]},
        {"heasig": {"freq": 400, "gain": 500, "units": "mV"}, "x": (SIGNAL_MV * 500).round()},
    ],
)
def test_matlab_rate_in_a_header_struct(tmp_path, contents):
    savemat(tmp_path / "a.mat", contents)
    assert_holds(read_one(tmp_path / "a.mat"), SIGNAL_MV, 400)


@pytest.mark.parametrize(
    ("unit_mv", "wrap"),
    [
        (1, lambda packets: json.dumps({"Samples": [{"MeasECGmV": one} for one in packets]})),
        (None, lambda packets: json.dumps({"Meas": {"ECG": packets}})),
        (
            None,
            lambda packets: "\n".join(
                json.dumps({"Body": p, "Uri": "/Meas/ECG/400"}) for p in packets
            ),
        ),
        (
            None,
            lambda packets: json.dumps([*packets[:9], *packets[10:30], packets[9], *packets[30:]]),
        ),
        (None, lambda packets: json.dumps({"data": [*packets, packets[0]]})[:-30]),
    ],
)
def test_movesense_however_it_is_wrapped(tmp_path, unit_mv, wrap):
    packets = exports.movesense_packets(SIGNAL_MV, 400, *filter(None, [unit_mv]))
    recording = read_one(write_lines(tmp_path / "log.json", [wrap(packets)]))
    assert recording.calibrated
    assert_holds(recording, SIGNAL_MV, 400)


@pytest.mark.parametrize(
    ("position", "values"),
    [(3, ecg(500).round(4)), (1, ecg(500).round(4)), (2, (ecg(500) * 1000).round().astype(int))],
)
def test_withings_monitors_export_millivolts(tmp_path, position, values):
    row = f'2024-01-01,1,500,12,{position},"{",".join(map(str, values))}"'
    path = write_lines(
        tmp_path / "signal.csv", ["date,type,frequency,duration,wearposition,signal", row]
    )
    assert read_one(path).calibrated
    assert_holds(read_one(path), ecg(500), 500)
