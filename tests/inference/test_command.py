import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import wfdb

from tests.data.readers import layouts
from tests.inference.rhythms import sinus
from tests.signal.hearts import FS_HZ, times

EVERY_OUTPUT = ("--html", "out/page.html", "--csv", "out/table.csv", "--annotations", "out")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def classify(run, model_path):
    return lambda *arguments: run("classify", model_path, *arguments)


def recording(name, seconds=20, bpm=72, gap=(0, 0)):
    signal = sinus(seconds, bpm=bpm)
    signal[(times(seconds) >= gap[0]) & (times(seconds) < gap[1])] = np.nan
    Path(name).parent.mkdir(exist_ok=True)
    return layouts.plain_csv(Path(name), signal, FS_HZ)


def objects(out):
    return [json.loads(line) for line in out.splitlines()]


def test_the_summary_gives_rate_shares_and_episodes(classify):
    status, out, err = classify(recording("a.csv", 30, gap=(12, 17)), recording("b.csv"))
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert (status, err) == (0, "")
    assert rows[0] == "a.csv: NSR, heart rate 72 bpm"
    assert {"NSR 83% 25 s sinus rhythm", "0:12 0:17 5 s unreadable –"} <= set(rows)
    for once in ("not a medical device", "do not mean normal", "Synthetic model"):
        assert out.count(once) == 1


@pytest.mark.parametrize("name", layouts.LAYOUTS)
def test_every_layout_is_classified_and_no_output_names_the_patient(classify, tmp_path, name):
    layout = layouts.LAYOUTS[name]
    path = layout.write(tmp_path, sinus(12, layout.fs_hz))
    status, out, err = classify(path, "--json", *EVERY_OUTPUT)
    (result,) = objects(out)
    assert (status, result["label"], result["lead"]) == (0, "NSR", layout.lead)
    assert result["heart_rate"] == pytest.approx(72, abs=1)
    written = [file.read_text(errors="replace") for file in Path("out").iterdir()]
    assert len(written) == 3
    for text in (out, err, *written):
        assert "synthetic" in text.lower() or text is err
        assert not any(part in text for part in (*layouts.PATIENT.split(), str(layouts.BORN)))


def test_bad_files_do_not_stop_the_others(classify):
    Path("junk.edf").write_bytes(b"junk" * 100)
    files = [recording("short.csv", 2), "junk.edf", "absent.csv", recording("good.csv")]
    status, out, err = classify(*files, "--json", "--html", "page.html")
    assert (status, [result["file"] for result in objects(out)]) == (2, ["good.csv"])
    assert "short.csv: the recording is too short: 2 s" in err
    for text in (err, Path("page.html").read_text()):
        assert all(name in text for name in ("short.csv", "junk.edf", "absent.csv"))


def test_each_recording_in_a_file_has_its_own_result(classify):
    more = [(sinus(3, 300), 300), (sinus(12, 300, bpm=90), 300)]
    path = layouts.withings(Path("signal.csv"), sinus(12, 300), 300, more)
    status, out, err = classify(path, "--json", "--annotations", "out")
    assert [(r["recording"], round(r["heart_rate"])) for r in objects(out)] == [(1, 72), (3, 90)]
    assert status == 2
    assert "signal.csv, recording 2: the recording is too short" in err
    assert sorted(file.stem for file in Path("out").iterdir()) == ["signal_1", "signal_3"]


def test_wfdb_reads_the_annotations(classify):
    _, out, _ = classify(
        recording("my ecg.v2.csv", 30, gap=(12, 17)), "--json", "--annotations", "."
    )
    marks = wfdb.rdann("my ecg.v2", "fedecg")
    rows = list(
        zip(marks.sample / marks.fs, marks.symbol, marks.aux_note, marks.subtype, strict=True)
    )
    beats_s = [beat["time"] for beat in objects(out)[0]["beats"]]
    assert [row[0] for row in rows if row[1] == "N"] == pytest.approx(beats_s)
    rhythms = [(time_s, note) for time_s, symbol, note, _ in rows if symbol == "+"]
    assert rhythms == [(0, "(N"), (12, "(unreadable"), (17, "(N")]
    assert [(row[0], row[3]) for row in rows if row[1] == "~"] == [(12, -1), (17, 0)]


def test_files_of_one_name_keep_their_own_annotations(classify):
    classify(recording("a/ecg.csv", bpm=60), recording("b/ECG.csv", bpm=90), "--annotations", "out")
    counts = [wfdb.rdann(f"out/{name}", "fedecg").symbol.count("N") for name in ("ecg", "ECG-2")]
    assert counts == [20, 30]


def test_names_stay_text(classify):
    name = "=1+1;<img src=x onerror=alert(1)>\x1b[2J\udcff.csv"
    status, out, _ = classify(recording(name), *EVERY_OUTPUT)
    with Path("out/table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["start"], row["label"]) for row in rows] == [("0.0", "NSR"), ("10.0", "NSR")]
    assert rows[0]["file"].startswith("'=1+1;<img")
    assert "<img" not in Path("out/page.html").read_text()
    assert (status, "\x1b" in out) == (0, False)


@pytest.mark.parametrize(
    "flags",
    [
        ("--csv", "a.csv"),
        ("--csv", "link.csv"),
        ("--csv", "other.csv"),
        ("--html", "record.dat"),
        ("--html", "record.atr"),
        ("--html", "same", "--csv", "same"),
        ("--html", "."),
        ("--html", "a.csv/page.html"),
        ("--annotations", "a.csv"),
    ],
)
def test_outputs_never_replace_a_recording(classify, flags):
    shutil.copy(recording("a.csv"), "other.csv")
    Path("link.csv").symlink_to("a.csv")
    layouts.wfdb_record(Path("record.hea"), sinus(12), FS_HZ)
    Path("record.atr").write_bytes(b"\0\0")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    status, out, err = classify("a.csv", "record.hea", *flags)
    assert (status, out, flags[-1].split("/")[0] in err) == (2, "", True)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_earlier_results_are_replaced_only_by_new_ones(classify):
    assert classify(recording("first.csv"), *EVERY_OUTPUT)[0] == 0
    assert classify(recording("second.csv"), *EVERY_OUTPUT)[0] == 0
    assert classify("absent.csv", *EVERY_OUTPUT)[0] == 2
    for name in ("out/table.csv", "out/page.html"):
        assert "second.csv" in Path(name).read_text()


def test_a_damaged_model_is_named(run, model_path):
    Path("cut.safetensors").write_bytes((model_path / "model.safetensors").read_bytes()[:-9])
    status, _, err = run("classify", "cut.safetensors", recording("a.csv"))
    assert (status, "cut.safetensors: is damaged" in err) == (2, True)


class Tags(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.found = []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.found.append(dict(attributes) | {"tag": tag})

    def of_class(self, name):
        return [tag for tag in self.found if tag.get("class") == name]


def test_the_page_draws_a_short_recording_whole_and_to_scale(classify):
    classify(recording("a.csv", 30, gap=(12, 17)), "--html", "page.html")
    tags = Tags("page.html")
    assert [len(tags.of_class(name)) for name in ("timeline", "strip", "veil")] == [1, 3, 1]
    assert not any(tag["tag"] == "script" or "src" in tag for tag in tags.found)
    first, second, _ = (tag["d"] for tag in tags.of_class("ink") if "transform" in tag)
    assert (first.count("M"), second.count("M")) == (1, 2)  # the pen lifts at the gap
    steps = np.array(first.partition("l")[2].replace("-", " -").split(), int).reshape(-1, 2)
    width_mm, height_mm = np.ptp(steps.cumsum(axis=0), axis=0) / 10
    assert (width_mm, height_mm) == pytest.approx((250, 11), abs=1)


def test_the_page_of_a_long_recording_shows_examples(classify):
    np.savez("long.npz", ecg=np.tile(np.r_[sinus(15), np.full(5 * FS_HZ, np.nan)], 60), fs=FS_HZ)
    classify("long.npz", "--html", "page.html")
    tags = Tags("page.html")
    assert 8 <= len(tags.of_class("strip")) == len(tags.of_class("pin")) <= 10
    assert "out of 120" in Path("page.html").read_text()
    assert Path("page.html").stat().st_size < 250_000


@pytest.mark.parametrize("level", [0, np.nan])
def test_every_output_takes_a_recording_without_signal(classify, level):
    np.save("dead.npy", np.r_[1, np.full(100 * FS_HZ, level)])
    status, out, _ = classify("dead.npy", "--fs", FS_HZ, *EVERY_OUTPUT)
    assert (status, out.splitlines()[0]) == (0, "dead.npy: unreadable, heart rate unknown")
    assert "nan" not in Path("out/page.html").read_text()


def test_real_files_give_their_expected_answers(classify, real_inputs):
    def check(name, expected, *flags):
        status, out, _ = classify(real_inputs / name, "--json", *flags)
        (result,) = objects(out)
        assert status == 0
        assert result["fs"] == pytest.approx(expected["fs"], rel=0.01), name
        assert result["seconds"] == pytest.approx(expected["seconds"], abs=0.1), name
        assert result["heart_rate"] == pytest.approx(expected.get("heart_rate"), abs=3), name
        for key in expected.keys() & {"label", "lead"}:
            assert result[key] == expected[key], name
        spans = [[w["start"], w["end"]] for w in result["windows"] if w["label"] == "unreadable"]
        whole = [[0, 30]] if expected.get("label") == "unreadable" else []
        np.testing.assert_allclose(spans, expected.get("unreadable", whole), atol=0.3, err_msg=name)

    for name, expected in json.loads((real_inputs / "expected.json").read_text()).items():
        if "error" not in expected:
            check(name, expected)
            continue
        status, out, err = classify(real_inputs / name)
        assert (status, out, expected["error"].partition(";")[0] in err) == (2, "", True), name
        if "with_fs_360" in expected:
            check(name, expected["with_fs_360"], "--fs", 360)


def test_a_doubt_in_reading_is_among_the_cautions(classify):
    wfdb.wrsamp("ward", FS_HZ, ["mV"], ["II"], sinus(20)[:, None], fmt=["16"])
    header = Path("ward.hea").read_text()
    Path("ward.hea").write_text(header.replace(f" {20 * FS_HZ}\n", " 0\n", 1))
    result = json.loads(classify("ward.hea", "--json")[1])
    assert any("a length of 0" in caution for caution in result["cautions"])
