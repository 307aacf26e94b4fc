import numpy as np
import pytest

from fedecg.config import Settings
from fedecg.data.readers import read_leads
from fedecg.data.sources import plain_wfdb
from fedecg.data.tasks import TASKS
from fedecg.data.vocabulary import built_in
from fedecg.errors import InputError
from fedecg.run.plan import make_plan
from tests.data.builders import findings, heights, label_names, load, write_ptbxl

STATEMENTS = ["NORM SR", "IMI LVH AFIB PVC", "PACE", "CLBBB SBRAD", "NDT SR PVC"]


@pytest.mark.parametrize("fs_hz", [100, 500])
def test_each_task_reads_its_classes_from_the_statements(tmp_path, fs_hz):
    folder = write_ptbxl(tmp_path / "download", STATEMENTS, fs_hz=fs_hz)
    diagnosis = load(folder, "diagnosis")
    assert findings(diagnosis) == ["NORM", "MI HYP", "CD", "STTC"]
    assert (diagnosis.name, diagnosis.left_out) == ("ptbxl", {"no class": 1})
    assert np.abs(np.subtract(heights(diagnosis), np.arange(1, 13))).max() <= (fs_hz == 500)
    assert findings(load(folder, "findings")) == [
        "NSR",
        "AFIB PVC",
        "PACED",
        "SBRAD LBBB",
        "NSR PVC",
    ]
    assert [set(own.split()) for own in findings(load(tmp_path, "statements"))] == [
        set(own.split()) for own in STATEMENTS
    ]
    rhythm = load(folder)
    assert (label_names(rhythm), rhythm.left_out) == (["NSR", "AFIB", "LBBB", "PVC"], {"paced": 1})
    assert rhythm.windows.signals.shape == (4, 1280)


def test_classes_and_leads_of_ones_own(tmp_path):
    dataset = load(write_ptbxl(tmp_path, STATEMENTS), "diagnosis", "MI,AFIB,QT", "v6, lead II,V7")
    assert findings(dataset) == ["QT?", "MI AFIB QT?", "QT?", "QT?", "QT?"]
    assert heights(dataset)[0] == [12, 2, 0]
    assert "never codes QT" in dataset.notes[0]


def test_traits_have_one_spelling(tmp_path):
    traits = load(write_ptbxl(tmp_path, ["SR"] * 2, sites=["3.0", ""]), "findings").windows.traits
    assert {name: values.tolist() for name, values in traits.items()} == {
        "site": ["3", ""],
        "device": ["CS-12 E"] * 2,
        "age": [56, 90],
        "sex": ["male", "female"],
        "source": ["ptbxl"] * 2,
    }


@pytest.mark.parametrize(
    ("keys", "validation", "test"),
    [({}, 9, 10), ({"fold": 0}, 9, 10), ({"fold": 3}, 9, 3), ({"validation_fold": 9}, 8, 9)],
)
def test_the_standard_folds_validate_and_test(tmp_path, keys, validation, test):
    folder = write_ptbxl(tmp_path, ["SR", "AFIB"] * 10)
    plan = make_plan(load(folder, "findings"), Settings(data=folder, task="findings", **keys))
    assert plan.validation.patients.tolist() == [str(validation), str(validation + 10)]
    assert plan.test.patients.tolist() == [str(test), str(test + 10)]
    trained = {int(patient) for client in plan.clients for patient in client.windows.patients}
    assert len(trained) == (14 if "validation_fold" in keys else 16)
    assert (10 in trained) == (test == 3)


def test_unreadable_records_are_named_and_the_rest_is_used(tmp_path):
    records = write_ptbxl(tmp_path, STATEMENTS) / "records100" / "00000"
    (records / "00001_lr.dat").write_bytes(b"cut short")
    (records / "00002_lr.hea").unlink()
    (records / "00003_lr.hea").write_text("nonsense")
    dataset = load(tmp_path, "findings")
    assert list(dataset.unreadable) == ["00001_lr", "00002_lr", "00003_lr"]
    assert findings(dataset) == ["SBRAD LBBB", "NSR PVC"]
    assert heights(dataset) == [list(range(1, 13))] * 2


def test_what_cannot_be_used_says_why(tmp_path):
    table = write_ptbxl(tmp_path, ["SR"]) / "ptbxl_database.csv"
    with pytest.raises(InputError, match="no label for each beat"):
        load(tmp_path, "beats4")
    with pytest.raises(InputError, match=r"has the leads I, II.*and the task V9"):
        load(tmp_path, "findings", leads="V9")
    table.write_text(table.read_text().replace("records100/00000", "../" * 9))
    with pytest.raises(InputError, match=r"cannot be read: 1.*unnamed"):
        load(tmp_path, "findings")
    table.write_text("ecg_id,age\n1,2\n")
    with pytest.raises(InputError, match="no column patient_id"):
        load(tmp_path, "findings")
    (tmp_path / "records100").rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="not its signals"):
        load(tmp_path, "findings")


def test_the_superclasses_are_those_of_the_databases_own_table(real_data):
    import pandas as pd

    folder = real_data / "ptbxl-sample"
    statements = pd.read_csv(folder / "scp_statements.csv", index_col=0)
    assert tuple(statements.index) == TASKS["statements"].classes
    rules = built_in()["ptbxl"]
    for name, own in statements.groupby("diagnostic_class"):
        assert set(own.index) == ({name} if name == "NORM" else rules[name.lower()].present)
    dataset = load(folder, "diagnosis")
    assert dataset.windows.labels.sum(axis=0).tolist() == [280, 153, 142, 134, 77]


def test_the_quick_reader_agrees_with_the_general_one(real_data):
    headers = sorted((real_data / "challenge-headers").glob("*.hea"))
    for header in [*headers, min((real_data / "ptbxl-sample").rglob("*.hea"))]:
        quick, (general,) = plain_wfdb._read_plain(header), read_leads(header)
        assert (quick.fs_hz, list(quick.signals)) == (general.fs_hz, list(general.signals))
        np.testing.assert_allclose([*quick.signals.values()], [*general.signals.values()], 1e-6)
