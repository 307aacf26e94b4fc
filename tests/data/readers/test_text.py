from datetime import datetime, timedelta

import numpy as np
import pytest

from fedecg.data.readers import limits, text
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.layouts import BORN, PATIENT, ecg, plain_csv, write_lines

FS_HZ = 250
SIGNAL_MV = ecg(FS_HZ, 6)
BEFORE_MIDNIGHT = datetime(2024, 1, 31, 23, 59, 57)


def table(folder, header, row, *, signal_mv=SIGNAL_MV, footer=()):
    """Write a table whose `row` is a template, or a function of the template's fields."""
    rows = []
    for i, v in enumerate(signal_mv):
        t = i / FS_HZ
        fields = {
            "i": i,
            "t": t,
            "ms": 4 * i,
            "v": v,
            "uv": round(np.nan_to_num(v) * 1000),
            "volts": v / 1000,
        }
        fields |= {"other": np.sin(t * 3), "at": BEFORE_MIDNIGHT + timedelta(seconds=t)}
        rows.append(row(**fields) if callable(row) else row.format(**fields))
    return write_lines(folder / "ecg.csv", [*header.splitlines(), *rows, *footer])


def commas(template):
    return lambda **fields: template.format(**fields).replace(".", ",")


STATE_RATE_AND_UNIT = [
    ("ECG [mV]\tTime [s]", "{v:.3f}\t{t:.3f}"),
    ("n|t_us|ECG_uV", "{i}|{ms}000|{uv}"),
    ("timeMs,ecgMicrovolts", "{ms},{uv}"),
    ("Time (min),Voltage (V)", lambda t, volts, **_: f"{t / 60:.9f},{volts:.4E}"),
    ("time,lead I,lead II,resp\ns,mV,mV,", "{t},{other},{v},{other}"),
    ("Ward 3;;\n;;\nZeit;EKG;Notiz\n[ms];[mV];", commas("{ms};{v:.3f};")),
    ("time,mV", "{t},{v}"),
    ("fs=250\nmV", "{v}"),
    ("Sample rate: 250 Hz\n[uV]", "{uv}"),
    ("s,mV", "{t},{v}"),
    ("Время (с);ЭКГ (мВ)", commas("{t:.3f};{v:.3f}")),  # noqa: RUF001
    ("時間（秒）,心電図（mV）", "{t},{v}"),  # noqa: RUF001
    ("Hora,Señal (mV)", "{at:%H:%M:%S.%f},{v}"),
    ("time,ecg mV", "{at:%Y-%m-%dT%H:%M:%S.%f}+01:00,{v}"),
    ("time,ecg mV", lambda at, v, **_: f"{at},{v}"),
    ("time,ecg mV", "{at:%m/%d/%Y %I:%M:%S.%f %p},{v}"),
    ("time,ecg mV", "{at:%d %b %Y %H:%M:%S.%f},{v}"),
    ("time,ecg mV", "{at:%Y-%m-%d %H:%M:%S},{v}"),
    ("time,ecg mV", "{at:%M:%S.%f},{v}"),
    ("time,ecg mV", lambda at, v, **_: f"{at:%H:%M:%S}:{at.microsecond // 1000:03},{v}"),
    ("time,ecg mV", "[{at:%H:%M:%S.%f %d/%m/%Y}],{v}"),
    ("time;ecg mV", commas("{at:%d/%m/%Y %H:%M:%S.%f};{v}")),
    ("date,time,ecg mV", "{at:%d/%m/%Y},{at:%H:%M:%S.%f},{v}"),
    ("timestamp,ecg mV", lambda t, v, **_: f"{45292.375 + t / 86400:.11f},{v}"),
    ("timestamp,ecg mV", lambda t, v, **_: f"{1704099600 + t:.3f},{v}"),
    ("  Elapsed time   MLII    V5\n  (seconds)   (mV)    (mV)", "{t:10.3f} {v:7.3f} {other:7.3f}"),
    ("time (s) ecg (mV)", commas("{t:.3f} {v:.3f}")),
    ("# time_s, ecg_mV", "{t}, {v}"),
    ("# time_s ecg_mV", "{t:.18e} {v:.18e}"),
    ("time_s,ecg_mV", commas("{t:.3f},{v:.3f}")),
    ("time_s,ecg_mV", commas('"{t:.3f}","{v:.3f}"')),
    ("time_s,ecg_mV", "{i},{t},{v}"),
    (",time_s,ecg_mV,label", '{i},{t},{v},"N, normal"'),
    ("time,ecg", "{ms} ms,{uv} µV"),
    ("ms;uV", "{ms:,};{uv:,}"),
    ("ms;uV", lambda ms, uv, **_: f"{ms:,};{uv:,}".replace(",", ".")),
    ("ms;uV", lambda ms, v, **_: f"{ms:,};{v * 1e3:,.1f}".translate({44: "\u202f", 46: ","})),
    ("sep=;\ntime_s;ecg_mV", "{t};{v}"),
    ("ecg_mV,fs,patient", "{v},250," + PATIENT),
    ("# fs = 250\n# unit: mV", "{v}"),
    ("Sampling rate (Hz);250\nUnits;mV", commas("{v:.3f}")),
    ("Sample interval: 4 ms\nECG (mV)", "{v}"),
    ("Low-pass 150 Hz\nNotch 50 Hz\nRecorded at 0.25 kHz\nsample,ECG (mV)", "{i},{v}"),
    ("Heart rate,72\nSampleRate,250\nindex,ecg_mV", "{i},{v}"),
    ("ECG (mV) at 250 Hz", "{v}"),
    ("'sample interval','MLII'\n'0.004 sec','mV'", "{i},{v}"),
    ('"Time\n(s)","ECG\n(mV)"', "{t},{v}"),
    ("_" * 80 + "\nGains,[1,1,1,1,1,1,1,1,1]\ntime_s,ecg_mV", "{t},{v}"),
    ("Messrate,250 Hertz\nEinheit,mV\nAbleitung,Ableitung I", commas("{v:.3f}")),
    ("# Sampling Rate (Hz):= 250.00\n# Units:= mV\n# Labels:= ECG", "{v}"),
    ('"t" "ecg_mV"', '"{i}" {t} {v}'),
    ("Time S,Ecg M V", "{t},{v}"),
    ("250 Hz\nEKG (mV)", commas("{v:.3f}")),
    ("ecg_mV,time_s", "{v},{t},,"),
    ("time,ecg_index,ecg_chest_mV", "{t},{i},{v}"),
    ("Rate,72\nFrequency,50 Hz\nSample rate,250\necg_mV", "{v}"),
    ("Frequency,250\necg_mV", "{v}"),
    ("ecg_mV,rate,acc_fs,ecg_fs", "{v},72,104,250"),
]


@pytest.mark.parametrize(("header", "row"), STATE_RATE_AND_UNIT)
def test_rate_unit_and_lead_come_from_the_file(tmp_path, header, row):
    recording = read_one(table(tmp_path, header, row))
    assert recording.calibrated
    assert_holds(recording, SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t},{v}"),
        ("", "{ms},{uv}"),
        ("", "{i} {t} {v}"),
        ("0,1", "{t},{v}"),
        ("", "{at:%H:%M:%S.%f} -> {uv}"),
        ("timestamp,sample", "{ms},{uv}"),
        ("time,ppg,ecg_quality,ekg", "{t},{other},{other},{v}"),
        ("time,lead_off,value", "{t},0,{v}"),
        ("time,ecg", lambda t, uv, **_: f"{t},{2**31 + uv}"),
        ("Gain: 200/mV\ntime,ecg", "{t},{uv}"),
        (f"Name,{PATIENT}", "{t},{v}"),
        (f"{PATIENT}\n{BORN}\nfs,250", "{uv}"),
    ],
)
def test_samples_without_a_unit_stay_counts(tmp_path, header, row):
    recording = read_one(table(tmp_path, header, row))
    assert not recording.calibrated
    assert recording.lead in {None, "ecg", "ekg", "column 3"}
    assert_holds(recording, SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{v}"),
        ("", commas("{v:.3f}")),
        ("", "{i},{uv}"),
        ("time,ecg", "{i},{v}"),
        ("'sample #','MLII'", "{ms},{uv}"),
        ("packet,ecg", lambda i, v, **_: f"{i // 100},{v}"),
        ("Filter,150 Hz\nMains,60 Hz\necg", "{v}"),
        ("Rate,120 bpm\nFrequency: 50 Hz\necg", "{v}"),
        ("ecg,rate,acc_fs", "{v},72,104"),
        ("time,ecg", "5.99616E+17,{v}"),
        ("time,ecg", "{at:%Y-%m-%d},{v}"),
    ],
)
def test_a_rate_is_never_guessed(tmp_path, header, row):
    path = table(tmp_path, header, row)
    assert_refused(path, "the sampling rate is not in the file; pass --fs")
    assert_holds(read_one(path, fs_hz=FS_HZ), SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("fs: 500\ntime_s,ecg", "{t},{v}", "500 Hz but the time column gives 250 Hz"),
        ("ECG sample rate: 250\nACC sample rate: 52\necg", "{v}", "rates of 52 and 250 Hz"),
        ("time_s,ecg", lambda t, v, **_: f"{min(t, 1.5 + t / 2)},{v}", "no single sampling rate"),
        ("time (s),ecg", "{ms},{v}", "0.25 Hz, outside the limits"),
        ("time_s,ecg", lambda t, v, **_: f"{t % 4},{v}", "time runs backwards at sample 1,001"),
    ],
)
def test_the_flag_settles_a_doubtful_rate(tmp_path, header, row, cause):
    path = table(tmp_path, header, row)
    assert_refused(path, cause)
    assert_holds(read_one(path, fs_hz=FS_HZ), SIGNAL_MV, FS_HZ)


def test_overriding_a_stated_rate_is_reported(tmp_path, caplog):
    assert read_one(table(tmp_path, "time_s,ecg", "{t},{v}"), fs_hz=500).fs_hz == 500
    assert "overrides the 250 Hz" in caplog.text


@pytest.mark.parametrize("fs_hz", [0, -250, 49, 20_001, float("nan"), float("inf")])
def test_a_rate_past_the_limits_is_refused(tmp_path, fs_hz):
    assert_refused(table(tmp_path, "ecg", "{v}"), "outside the limits", fs_hz=fs_hz)


@pytest.mark.parametrize("header", ["", "time,ch1,ch2", f"Patient,{PATIENT},born"])
def test_the_flag_settles_a_doubtful_lead(tmp_path, header):
    path = table(tmp_path, header, "{t},{other},{v}")
    assert_refused(path, "several channels could be the ECG. Pass --lead")
    assert_refused(path, "there is no lead 'V1'", lead="V1")
    assert_refused(path, "column 1 holds times", lead="1")
    assert_holds(read_one(path, lead="3"), SIGNAL_MV, FS_HZ)


def test_lead_v_is_not_volts(tmp_path):
    assert not read_one(table(tmp_path, "time,II,V", "{t},{other},{v}"), lead="V").calibrated


def test_two_columns_of_counts_are_not_one_of_decimals(tmp_path):
    path = table(tmp_path, "", lambda uv, **_: f"{2000 - uv // 2},{2000 + uv}")
    assert_refused(path, "several channels", fs_hz=FS_HZ)
    assert_holds(read_one(path, fs_hz=FS_HZ, lead="2"), SIGNAL_MV, FS_HZ)


def test_numbers_split_unevenly_by_decimal_commas_are_refused(tmp_path):
    assert_refused(table(tmp_path, "ms,ecg", commas("{ms},{v:.3f}")), "decimal commas")


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "n/a", "#DIV/0!", "inf", "lead off"])
@pytest.mark.parametrize("missing", [0, 3, 700])
def test_a_cell_without_a_number_is_a_missing_sample(tmp_path, cell, missing):
    path = table(tmp_path, "ms,mV", lambda i, ms, v, **_: f"{ms},{cell if i == missing else v}")
    expected = SIGNAL_MV.copy()
    expected[missing] = np.nan
    assert_holds(read_one(path), expected, FS_HZ)


@pytest.mark.parametrize("extra", ["", "  ", ",", '"",""', "\n" * 20, "# paused", "time_s,ecg_mV"])
def test_rows_between_the_samples_make_no_difference(tmp_path, extra):
    def row(i, t, v, **_):
        return f"{t},{v}" + (f"\n{extra}" if i == 600 else "")

    path = table(tmp_path, "time_s,ecg_mV", row, footer=["", "Total,1234.5", "End", ",", ""])
    assert_holds(read_one(path), SIGNAL_MV, FS_HZ)


def test_in_one_column_only_a_run_of_blank_lines_is_missing_samples(tmp_path):
    def row(i, v, **_):
        return "" if 500 <= i < 800 else f"{v}\n" if i == 100 else f"{v}"

    expected = SIGNAL_MV.copy()
    expected[500:800] = np.nan
    assert_holds(read_one(table(tmp_path, "mV", row), fs_hz=FS_HZ), expected, FS_HZ)


def test_rows_may_come_newest_first(tmp_path):
    path = plain_csv(tmp_path / "ecg.csv", SIGNAL_MV, FS_HZ)
    header, *rows = path.read_text().splitlines()
    assert_holds(read_one(write_lines(path, [header, *reversed(rows)])), SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    "order",
    [
        [0, 2, 1, *range(3, 30)],
        [1, 0, *range(2, 10), *range(11, 30), 10],
        [*range(20), 18, *range(20, 30)],
        [*range(5), 7, 6, *range(8, 30)],
    ],
    ids=["swapped", "late", "twice", "one lost"],
)
@pytest.mark.parametrize("stamp", ["{t:.3f}", "{packet_s}", "{at:%H:%M:%S.%f}"])
def test_packets_out_of_order_are_sorted(tmp_path, monkeypatch, caplog, order, stamp):
    monkeypatch.setattr(text, "_BLOCK_CHARS", 3000)

    def row(i, v, **fields):
        return f"{stamp.format(packet_s=i // 50 / 5, **fields)},{v}"

    header, *rows = (path := table(tmp_path, "time,ecg_mV", row)).read_text().splitlines()
    write_lines(path, [header, *np.reshape(rows, (30, 50))[order].ravel()])
    expected = np.where(np.isin(np.arange(1500) // 50, order), SIGNAL_MV, np.nan)
    assert_holds(read_one(path), expected, FS_HZ)
    assert "out of order or repeated" in caplog.text


@pytest.mark.parametrize("jitter_s", [0.0015, 0.004, 0.02])
def test_a_jittering_clock_does_not_reorder_samples(tmp_path, caplog, jitter_s):
    errors = np.random.default_rng(0).normal(0, jitter_s, len(SIGNAL_MV))
    path = table(tmp_path, "time_s,ecg_mV", lambda i, t, v, **_: f"{t + errors[i]:.5f},{v}")
    np.testing.assert_allclose(read_one(path).signal, SIGNAL_MV, atol=1e-6)
    assert not caplog.text


@pytest.mark.parametrize("header", ["time_s", "sample"])
def test_dropped_rows_become_missing_samples(tmp_path, header):
    expected = SIGNAL_MV.copy()
    expected[[40, *range(500, 900)]] = np.nan

    def row(i, t, v, **_):
        return "" if np.isnan(v) else f"{t if header == 'time_s' else i},{v}"

    path = table(tmp_path, f"fs=250\n{header},ecg_mV", row, signal_mv=expected)
    assert_holds(read_one(path), expected, FS_HZ)


def test_a_lead_may_be_empty_or_flat_at_first(tmp_path):
    for start in (np.nan, 0):
        signal_mv = np.concatenate([np.full(9000, start), SIGNAL_MV])
        recording = read_one(plain_csv(tmp_path / "ecg.csv", signal_mv, FS_HZ))
        assert_holds(recording, signal_mv, FS_HZ)


def test_a_single_column_may_start_with_a_long_gap(tmp_path):
    signal_mv = np.concatenate([np.full(5000, np.nan), SIGNAL_MV])
    path = table(tmp_path, "fs=250\necg_mV", "{v}", signal_mv=signal_mv)
    assert_holds(read_one(path), signal_mv, FS_HZ)


def test_leads_that_take_turns_are_not_read_as_one(tmp_path):
    path = table(tmp_path, "time,lead,value", "{t},I,{other}\n{t},II,{v}")
    assert_refused(path, "several channels, which column 2 names")


def test_a_file_read_in_many_blocks_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARS", 1000)
    path = table(tmp_path, "Zeit;EKG mV", commas("{at:%H:%M:%S.%f};{v:.3f}"), footer=["Summe;1"])
    assert_holds(read_one(path), SIGNAL_MV, FS_HZ)


def test_packets_of_samples_are_joined(tmp_path):
    packets = SIGNAL_MV.reshape(-1, 10).copy()
    rows = [f'{40 * i},"{packet.tolist()}"' for i, packet in enumerate(packets) if i != 70]
    packets[70] = np.nan
    path = write_lines(tmp_path / "ecg.csv", ["timestamp,samples_mV", *rows])
    assert_holds(read_one(path), packets.ravel(), FS_HZ)


def test_a_table_may_lie_on_its_side(tmp_path):
    np.savetxt(tmp_path / "ecg.csv", [np.arange(len(SIGNAL_MV)) / FS_HZ, SIGNAL_MV], delimiter=",")
    assert_holds(read_one(tmp_path / "ecg.csv"), SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"time_s,ecg_mV\n", "holds no samples"),
        (b"time_s,ecg_mV\n0,\n0.004,\n0.008,\n", "holds no samples"),
        (b"time_s\n0\n0.004\n0.008\n", "holds no samples"),
        (b"fs,250\n", "holds no samples"),
        (b"\xd0\xcf\x11\xe0", "Save the sheet as CSV"),
        (b"%PDF-1.4", "a PDF"),
        (bytes(range(256)) * 8, "not text"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cause):
    (tmp_path / "ecg.csv").write_bytes(content)
    assert_refused(tmp_path / "ecg.csv", cause)


def test_paths_that_are_not_files_are_refused(tmp_path):
    assert_refused(tmp_path / "absent.csv", "no such file")
    assert_refused(tmp_path, "a folder")


def test_a_gap_past_the_limit_is_refused(tmp_path):
    path = table(tmp_path, "time_s,ecg", lambda i, t, v, **_: f"{t + 1e9 * (i > 700)},{v}")
    assert_refused(path, f"limit of {limits.MAX_SAMPLES:,} samples")


@pytest.mark.parametrize(("size", "cause"), [(2e9, "100,000,000 samples"), (17e9, "16,000 MB")])
def test_a_file_past_the_limits_is_refused_unread(tmp_path, size, cause):
    with (tmp_path / "ecg.csv").open("wb") as file:
        file.write(b"0.125\n" * 100_000)
        file.truncate(int(size))  # sparse, so it takes no room
    assert_refused(tmp_path / "ecg.csv", cause, fs_hz=FS_HZ)
