import numpy as np
import pytest

from fedecg.data.splits import split_dataset
from fedecg.errors import InputError
from tests.data.builders import findings, label_names, load, pulses, write_record

NORMAL = "N" * 10


def test_mitdb_has_the_published_windows_and_folds(real_data):
    dataset = load(real_data / "mitdb")
    windows = dataset.windows
    assert dataset.name == "mitdb"
    assert np.bincount(windows.labels).tolist() == [3440, 708, 1378, 483]
    assert [len(set(windows.recordings[windows.labels == k])) for k in range(4)] == [32, 7, 21, 4]
    assert set(windows.recordings[windows.patients == "201"]) == {"201", "202"}
    for fold, patient in enumerate(["109", "111", "207", "214"]):
        tested = windows[split_dataset(dataset, by="patient", fold=fold, seed=0)[1]]
        assert set(tested.patients[tested.labels == 3]) == {patient}


def test_part_of_mitdb_is_known_by_its_content(tmp_path):
    for name, leads in [("201", ["MLII"]), ("202", ["MLII"]), ("102", ["V5", "V2"])]:
        signals = dict.fromkeys(leads, pulses(10, 360))
        write_record(tmp_path / "copy", name, NORMAL, fs_hz=360, leads=signals)
    write_record(tmp_path / "copy" / "excerpts", "x_201", NORMAL)
    dataset = load(tmp_path)
    assert dataset.name == "mitdb"
    assert dataset.windows.patients.tolist() == ["201", "201"]
    assert dataset.folds["201"] == 0


def test_another_database_is_not_taken_for_mitdb(tmp_path):
    for name in ("201", "202"):
        write_record(tmp_path / "mitdb", name, NORMAL)
    dataset = load(tmp_path / "mitdb")
    assert (dataset.name, dataset.folds) == ("mitdb/", {})
    assert dataset.windows.patients.tolist() == ["201", "202"]


def test_records_at_any_rate_give_like_windows(tmp_path):
    for number, fs_hz in enumerate([128, 257, 499.7, 1000]):
        write_record(tmp_path / "ward", f"r{number}", NORMAL + "NNNVNNNNNN", fs_hz=fs_hz)
    before = sorted(tmp_path.rglob("*"))
    dataset = load(tmp_path / "ward")
    assert dataset.name == "ward"
    assert label_names(dataset) == ["NSR", "PVC"] * 4
    assert dataset.windows.starts_s == pytest.approx([0, 10] * 4)
    assert np.corrcoef(dataset.windows.signals).min() > 0.98
    assert dataset.raw_examples[1] == pytest.approx(pulses(20, 128)[1280:], abs=1e-3)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("other", "wanted"), [("V5", "MLII"), ("I", "II"), ("V1", "i"), ("ABP", "ECG1"), ("Resp", "x")]
)
def test_the_lead_is_chosen_by_name(tmp_path, other, wanted):
    write_record(tmp_path, "a", NORMAL, leads={other: -pulses(10), wanted: pulses(10)})
    assert load(tmp_path).windows.signals.max() > 0.7


def test_a_patient_named_in_the_header_keeps_their_records_together(tmp_path):
    for name, patient in [("a", 1), ("b", 1), ("c", 2)]:
        write_record(tmp_path, name, NORMAL, comments=["age 60", f"patient {patient}"])
    assert load(tmp_path).windows.patients.tolist() == ["patient 1", "patient 1", "patient 2"]


def test_of_nameless_leads_the_first_is_taken(tmp_path):
    write_record(tmp_path, "a", NORMAL, leads={"chan 1": pulses(10), "chan 2": -pulses(10)})
    assert load(tmp_path).windows.signals.max() > 0.7


def test_a_table_about_the_records_does_not_replace_their_annotations(tmp_path):
    write_record(tmp_path, "a", NORMAL)
    (tmp_path / "subjects.csv").write_text("record,diagnosis\na,AFIB\n")
    assert label_names(load(tmp_path)) == ["NSR"]


def test_a_record_in_segments_is_read_as_one(tmp_path):
    write_record(tmp_path, "whole", NORMAL + "L" * 10)
    (tmp_path / "whole.dat").unlink()
    (tmp_path / "whole.hea").write_text("whole/2 1 250 5000\none 2500\ntwo 2500\n")
    for name in ("one", "two"):
        write_record(tmp_path, name, NORMAL).with_suffix(".atr").unlink()
    assert label_names(load(tmp_path)) == ["NSR", "LBBB"]


def test_gaps_and_flat_lines_are_left_out_and_counted(tmp_path):
    signal = pulses(40)
    signal[300:400], signal[3000:3600], signal[6000] = np.nan, 0.2, np.nan
    write_record(tmp_path, "a", NORMAL * 3 + "/" * 10, leads={"II": signal})
    dataset = load(tmp_path)
    assert dataset.windows.starts_s.tolist() == [20]
    assert np.isfinite(dataset.windows.signals).all()
    assert dataset.left_out == {"gap": 1, "flat": 1, "paced": 1}


@pytest.mark.parametrize("suffix", ["atr", "dat", "hea"])
@pytest.mark.parametrize("kept_bytes", [None, 0, 6])
def test_a_missing_or_truncated_file_is_named(tmp_path, suffix, kept_bytes):
    write_record(tmp_path, "good", NORMAL)
    path = write_record(tmp_path, "bad", NORMAL).with_suffix(f".{suffix}")
    if kept_bytes is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=rf"bad\.{suffix}"):
        load(tmp_path)


def test_a_folder_with_nothing_to_learn_says_why(tmp_path):
    with pytest.raises(InputError, match="not an existing folder"):
        load(tmp_path / "absent")
    with pytest.raises(InputError, match="no labelled ECG found"):
        load(tmp_path)
    write_record(tmp_path, "a", "/" * 20)
    with pytest.raises(InputError, match=r"nothing to train on \(left out, paced: 2\)"):
        load(tmp_path)


def test_annotations_give_findings_on_every_lead(tmp_path):
    leads = {"MLII": pulses(40), "V1": -pulses(40)}
    beats = "N" * 10 + "N N A N V " + "NFNNNNNNNN" + "LLLLLLLLLL"
    write_record(tmp_path, "a", beats, [(30, "+", "(AFIB")], leads=leads)
    write_record(tmp_path, "b", "N" * 10)
    (tmp_path / "b.dat").write_bytes(b"cut")
    dataset = load(tmp_path, "findings", "NSR,SBRAD,AFIB,PAC,PVC,LBBB,PACED", "I,II,V1")
    # F is a fusion beat; only f would be a paced one.
    assert findings(dataset) == [
        f"{own} PACED?" for own in ("NSR", "SBRAD PAC PVC", "NSR", "AFIB LBBB")
    ]
    assert np.abs(dataset.windows.signals[0]).max(axis=1).astype(bool).tolist() == [
        False,
        True,
        True,
    ]
    assert list(dataset.unreadable) == ["b"]
