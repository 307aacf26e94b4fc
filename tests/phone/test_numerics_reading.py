"""The phone's reader, on the files that test Python's."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from fedecg.data.recording import Recording
from tests.data.readers import layouts
from tests.data.readers.checks import assert_anonymous, assert_holds, read_one
from tests.data.readers.layouts import APPLE_LOCALES, LAYOUTS, ecg, write_lines
from tests.data.readers.test_text import FS_HZ, SIGNAL_MV, STATE_RATE_AND_UNIT, commas, table
from tests.phone.numerics import Refused

pytestmark = pytest.mark.phone

TEXT_LAYOUTS = [
    name
    for name, layout in LAYOUTS.items()
    if layout.file_name.endswith((".csv", ".txt")) and name not in ("withings", "fitbit")
]
NINE_O_CLOCK_MS = 1000 * datetime(2024, 1, 1, 9, tzinfo=UTC).timestamp()


@pytest.fixture
def read(port):
    def read(*arguments):
        found = port("read", *arguments)
        return Recording(found["signal"], found["fsHz"], None, calibrated=found["calibrated"])

    return read


def assert_as_in_python(found, path):
    expected = read_one(path)
    assert (found.fs_hz, found.calibrated) == (expected.fs_hz, expected.calibrated)
    np.testing.assert_allclose(found.signal, expected.signal, rtol=1e-6)


@pytest.mark.parametrize("name", TEXT_LAYOUTS)
def test_devices(read, tmp_path, name):
    path = LAYOUTS[name].write(tmp_path, ecg(LAYOUTS[name].fs_hz, 4))
    assert_as_in_python(read(path), path)


@pytest.mark.parametrize(
    ("locale", "encoding"),
    [
        *((locale, "utf-8") for locale in APPLE_LOCALES),
        ("en", "utf-8-sig"),
        ("fr", "cp1252"),
        ("ru", "cp1251"),
        ("ja", "cp932"),
        ("zh", "gbk"),
        ("de", "utf-16-be"),
    ],
)
def test_apple_watch_in_any_locale(read, tmp_path, locale, encoding):
    signal_mv = ecg(512.508, 3)
    found = read(layouts.apple_watch(tmp_path / "ecg.csv", signal_mv, 512.508, locale, encoding))
    assert found.calibrated
    assert_holds(found, signal_mv, 512.508)


@pytest.mark.parametrize(
    ("line", "label"),
    [
        ("Classification,Sinus Rhythm", "NSR"),
        ('Classification,"Atrial Fibrillation"', "AFIB"),
        ("Klassifizierung;Vorhofflimmern;", "AFIB"),
        ("Классификация,Синусовый ритм", "NSR"),
        ("分類,洞調律", "NSR"),
        ("Classification,Inconclusive", None),
        ("Classification,No atrial fibrillation", None),
        ("Classification,Atrial fibrillation not checked", None),
        ("Classification,", None),
    ],
)
def test_a_watchs_classification_and_time_come_out_but_no_name(port, tmp_path, line, label):
    path = layouts.apple_watch(tmp_path / "ecg.csv", ecg(512, 1), 512)
    more = ["Recorded Date,2024-01-01 10:00:00 +0100", line]
    found = port("read", write_lines(path, [*more, *path.read_text("utf-8").splitlines()]))
    assert (found["deviceLabel"], found["recordedAt"]) == (label, NINE_O_CLOCK_MS)
    assert_anonymous(str({**found, "signal": None}))


def test_the_time_comes_from_a_column_only_if_it_is_a_date(port, tmp_path):
    def recorded_at(name):
        return port("read", LAYOUTS[name].write(tmp_path, ecg(130, 4)))["recordedAt"]

    assert recorded_at("polar_ecglogger") == NINE_O_CLOCK_MS
    assert recorded_at("polar_sensor_logger") == 1000 * datetime(2024, 1, 1, 9).timestamp()
    assert recorded_at("movesense") is recorded_at("plain_csv") is None


@pytest.mark.parametrize(("header", "row"), STATE_RATE_AND_UNIT)
def test_plain_tables(read, tmp_path, header, row):
    found = read(table(tmp_path, header, row))
    assert found.calibrated
    assert_holds(found, SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t},{v}"),
        ("", "{i} {t} {v}"),
        ("0,1", "{t},{v}"),
        ("", "{at:%H:%M:%S.%f} -> {uv}"),
        ("time,ppg,ecg_quality,ekg", "{t},{other},{other},{v}"),
        ("time,ecg", lambda t, uv, **_: f"{t},{2**31 + uv}"),
        ("Gain: 200/mV\ntime,ecg", "{t},{uv}"),
        ("ms,mV", lambda i, ms, v, **_: f"{ms},{'lead off' if i in (0, 700) else v}"),
        ("ms,mV", lambda i, ms, v, **_: "" if i == 40 or 500 < i < 900 else f"{ms},{v}"),
        (
            "fs=250\necg_mV",
            lambda i, v, **_: "" if 500 < i < 900 else f"{v}\n" if i == 9 else f"{v}",
        ),
        ("ms,mV", lambda ms, v, **_: f"{9000 - ms},{v}"),
        ("ms,mV", lambda i, ms, v, **_: f"{ms},{v}" + "\n# paused\nms,mV" * (i == 600)),
        ("ms,mV", lambda i, v, **_: f"{i // 20 * 80 + i // 20 % 3 + 400 * (i >= 800)},{v}"),
    ],
)
def test_counts_gaps_and_unsteady_clocks(read, tmp_path, header, row):
    path = table(tmp_path, header, row, footer=["", "Total,1234.5", "End"])
    assert_as_in_python(read(path), path)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("", "{v}", "not in the file"),
        ("", commas("{v:.3f}"), "not in the file"),
        ("time,ecg", "{i},{v}", "not in the file"),
        ("'sample #','MLII'", "{ms},{uv}", "not in the file"),
        ("Filter,150 Hz\nMains,60 Hz\necg", "{v}", "not in the file"),
        ("Rate,120 bpm\nFrequency: 50 Hz\necg", "{v}", "not in the file"),
        ("ecg,rate,acc_fs", "{v},72,104", "not in the file"),
        ("time,ecg", "5.99616E+17,{v}", "not in the file"),
        ("fs: 500\ntime_s,ecg", "{t},{v}", "500 Hz but the time column gives 250 Hz"),
        ("ECG sample rate: 250\nACC sample rate: 52\necg", "{v}", "rates of 250 and 52 Hz"),
        ("time_s,ecg", lambda t, v, **_: f"{min(t, 1.5 + t / 2)},{v}", "no single sampling rate"),
        ("time (s),ecg", "{ms},{v}", "0.25 Hz is outside the limits"),
        ("time_s,ecg", lambda t, v, **_: f"{t % 4},{v}", "runs backwards"),
    ],
)
def test_a_rate_is_asked_for_and_never_guessed(read, tmp_path, header, row, cause):
    path = table(tmp_path, header, row)
    with pytest.raises(Refused, match=f"RateNeeded: .*{cause}"):
        read(path)
    assert_holds(read(path, FS_HZ), SIGNAL_MV, FS_HZ)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,ch1,ch2", "{t},{other},{v}", "Several columns could be the ECG"),
        ("time,ppg", "{t},{other}", "No column is an ECG"),
        ("ms,ecg", commas("{ms},{v:.3f}"), "decimal commas"),
        ("time,lead,value", "{t},I,{other}\n{t},II,{v}", "several channels"),
        ("time_s,ecg", lambda t, v, **_: f"{t + 1e6 * (t > 3)},{v}", "over the limit"),
    ],
)
def test_a_doubtful_table_is_refused(read, tmp_path, header, row, cause):
    with pytest.raises(Refused, match=f"InputError: .*{cause}"):
        read(table(tmp_path, header, row))


@pytest.mark.parametrize(
    ("content", "times", "cause"),
    [
        (b"", 1, "holds no samples"),
        (b"time_s,ecg_mV\n", 1, "holds no samples"),
        (b"time_s,ecg_mV\n0,\n0.004,\n0.008,\n", 1, "holds no samples"),
        (b"Dear diary,\n", 99, "holds no samples"),
        (b"fs,250\n", 1, "holds no samples"),
        (b"PK\x03\x04", 1, "unpack the archive"),
        (b"%PDF-1.4", 1, "a PDF"),
        (bytes(range(256)), 8, "not text"),
        (b"0.5,", 3000, "one sample a row"),
        (b"1\n", 2_100_000, "2 million samples"),
        (b"1", 30_000_001, "30 MB"),
    ],
)
def test_other_files_are_refused(read, tmp_path, content, times, cause):
    (tmp_path / "ecg.csv").write_bytes(content * times)
    with pytest.raises(Refused, match=f"InputError: .*{cause}"):
        read(tmp_path / "ecg.csv")


@pytest.mark.parametrize("name", TEXT_LAYOUTS)
def test_a_damaged_file_is_read_or_refused_and_names_nobody(read, tmp_path, name):
    path = LAYOUTS[name].write(tmp_path, ecg(LAYOUTS[name].fs_hz, 4)[:150])
    whole, rng = path.read_bytes(), random.Random(0)
    for _ in range(15):
        damaged = bytearray(whole[: rng.choice([len(whole), rng.randrange(1, 400)])])
        for _ in range(3):
            damaged[rng.randrange(min(len(damaged), 200))] = rng.choice(b'09 ,-."\n\xff')
        path.write_bytes(damaged)
        try:
            assert 50 <= read(path).fs_hz <= 20_000
        except Refused as refusal:
            assert_anonymous(str(refusal))
