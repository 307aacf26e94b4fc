import numpy as np
import pytest

from fedecg.errors import InputError
from tests.data.builders import findings, heights, load, twelve, write_record, write_twelve

CLASSES = "NSR,AFIB,AFLT,PVC"


def write(folder, records, **options):
    for name, diagnoses in records.items():
        comments = ["#Age: NaN", "# Sex: Female", diagnoses]
        write_twelve(
            folder / name, twelve(), comments=comments, suffix=".mat", offset=24, **options
        )
    return folder


def test_each_database_has_its_own_unknowns(tmp_path):
    records = {
        "chapman/g1/JS00001": "#Dx: 164889003,17338001",
        "chapman/g1/JS00002": "# Dx: 426783006, 164934002",
        "cpsc/A0001": "#Dx: Normal",
        "cpsc/A0002": "#Dx: AF,RBBB",
        "cpsc/A0003": "#Dx: RBBB",
        "ningbo/JS20001": "#Dx: 164890007",
        "ningbo/JS20002": "#Dx: 426783006",
    }
    dataset = load(write(tmp_path, records, gain=4880), "findings", CLASSES)
    assert (
        dataset.windows.traits["site"].tolist() == ["Chapman"] * 2 + ["CPSC"] * 3 + ["Ningbo"] * 2
    )
    assert findings(dataset) == [
        "AFIB AFLT? PVC",
        "NSR AFLT?",
        "NSR AFLT? PVC?",
        "AFIB AFLT? PVC?",
        "NSR? AFLT? PVC?",
        "AFIB? AFLT? PVC?",
        "NSR AFIB? AFLT? PVC?",
    ]
    assert heights(dataset)[0] == list(range(1, 13))
    assert set(dataset.windows.traits["sex"]) == {"female"} and "age" not in dataset.windows.traits


def test_a_vocabulary_replaces_single_entries_of_a_kind_a_source_or_a_folder(tmp_path):
    folder = write(tmp_path / "ward", {"r1": "#Dx: 1,426783006", "r2": "#Dx: 2", "r3": "#Dx: 3"})
    assert findings(load(folder, "findings", "NSR,AFIB,2")) == ["NSR AFIB?", "AFIB? 2", "AFIB?"]
    (folder / "vocabulary.toml").write_text("AFIB = [1]\nPVC = { present = [9], coded = true }")
    assert findings(load(folder, "findings", "NSR,AFIB,PVC")) == ["NSR AFIB", "", ""]
    own = tmp_path / "own.toml"
    own.write_text('[snomed]\nAFIB = [1]\nleave_out = [3]\n[ward]\nAFIB = ["2"]\n[other]\nNSR = []')
    dataset = load(folder, "findings", "NSR,AFIB", vocabulary=own)
    assert (findings(dataset), dataset.left_out) == (["NSR", "AFIB"], {"3": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("AFIB = [", "not a UTF-8 TOML file"),
        ("format = 2", "has format 2"),
        ("[snomed]\nAFIB = { presnt = [] }", "Did you mean 'present'"),
        ("AFIB = [[1]]", "needs a list of codes"),
    ],
)
def test_a_faulty_vocabulary_is_named(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=rf"own\.toml: .*{message}"):
        load("synthetic:1", "findings", vocabulary=tmp_path / "own.toml")


def test_records_without_a_header_a_signal_or_a_diagnosis_are_counted(tmp_path):
    write(tmp_path, {f"E0000{n}": "#Dx: 426783006" for n in (1, 2, 3)} | {"E00004": "#Dx:"})
    (tmp_path / "E00001.hea").unlink()
    (tmp_path / "E00002.mat").unlink()
    dataset = load(tmp_path, "findings")
    assert dataset.windows.recordings.tolist() == ["E00003"]
    assert list(dataset.unreadable) == ["E00001", "E00002", "E00004"]


def test_the_challenge_of_2017_knows_only_what_its_four_labels_say(tmp_path):
    for number in range(1, 5):
        write_record(tmp_path, f"A0000{number}", "N" * 10, leads={"ECG": twelve(fs_hz=250)[9]})
    (tmp_path / "REFERENCE.csv").write_text("A00001,N\nA00002,A\nA00003,O\nA00004,~\n")
    dataset = load(tmp_path, "findings", "NSR,AFIB,PVC,LBBB", "I,II")
    assert findings(dataset) == ["NSR LBBB?", "NSR? AFIB PVC? LBBB?", "NSR? PVC? LBBB?"]
    assert dataset.left_out == {"noise": 1}
    assert np.array(heights(dataset), bool).tolist() == [[True, False]] * 3


def test_the_odd_headers_of_the_real_challenge(real_data):
    dataset = load(real_data / "challenge-headers", "findings", "AFIB,RBBB,PAC,STACH")
    present = [[name for name in own.split() if "?" not in name] for own in findings(dataset)]
    assert present == [["RBBB"], ["AFIB", "RBBB"], [], ["PAC"], ["STACH"]]
