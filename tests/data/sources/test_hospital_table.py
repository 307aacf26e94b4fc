import json

import numpy as np
import pytest
from typer.testing import CliRunner

from fedecg.cli import app
from fedecg.data.survey import Survey
from fedecg.deployment.site.first_look import first_look
from fedecg.errors import InputError
from tests.data.builders import findings, heights, label_names, load, pulses, twelve, write_twelve

CLASSES = "NSR,AFIB,PVC,PACED"
FORMS = {
    "semicolons": "file,findings\ncart,AFIB; PVC\nholter.csv,NSR\nwatch.csv,none\n",
    "words": 'file,label\ncart,"atrial fibrillation, VES"\nholter,Sinus Rhythm\nwatch,LVH\n',
    "codes": "file;Dx\ncart;164889003,17338001\nholter;426783006\nwatch;164934002\n",
    "Python": "file,label\ncart,\"{'AFIB': 100.0, 'PVC': 0.0}\"\nholter,['SR']\nwatch,LAO/LAE\n",
    "slashes": "file,label\ncart,AF/PVC\nholter,normal sinus\nwatch,LVH NDT\n",
    "a row each": "file,label\ncart,AFIB\nholter,NSR\ncart,PVC\nwatch,none\n",
    "two columns": "file,rhythm,findings\ncart,AFIB,PVC\nholter,NSR,\nwatch,,LVH\n",
    "a column each": "file,NSR,AFIB,PVC,note\ncart,0,1,1,a\nholter,1,0,0,b\nwatch,0,0,0,c\n",
    "ticks": "file,NSR,AFIB,PVC\ncart,,x,x\nholter,x\nwatch,,,\n",
}


def write_csv(path, leads):
    rows = np.column_stack([np.arange(1000) / 100, *leads.values()])
    header = ",".join(["time (s)", *(f"{name} (mV)" for name in leads)])
    np.savetxt(path, rows, "%.4f", ",", header=header, comments="")


@pytest.fixture
def ward(tmp_path):
    write_twelve(tmp_path / "ward" / "cart", twelve())
    write_csv(tmp_path / "ward" / "holter.csv", {"II": twelve()[1], "V5": twelve()[10]})
    write_csv(tmp_path / "ward" / "watch.csv", {"ECG": twelve()[4]})
    return tmp_path / "ward"


def labelled(ward, table):
    (ward / "labels.csv").write_text(table)
    return ward


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_write_several_findings_means_the_same(ward, form):
    dataset = load(labelled(ward, FORMS[form]), "findings", CLASSES, "I,II,V5")
    assert findings(dataset) == ["AFIB PVC PACED?", "NSR PACED?", "PACED?"]
    assert heights(dataset) == [[1, 2, 11], [0, 2, 11], [0, 5, 0]]


def test_a_finding_can_be_unknown_in_one_recording(ward):
    for table in (
        "file,AFIB,PVC\ncart,1,\nholter,0,0\n",
        "file,label\ncart,AFIB;PVC?\nholter,none",
    ):
        assert findings(load(labelled(ward, table), "findings", "AFIB,PVC")) == ["AFIB PVC?", ""]


def test_the_table_names_a_lone_lead_and_says_where_and_who(ward):
    table = "file,label,lead,Hospital,Device,Sex,Age\nwatch,AFIB,I,St Anne,Watch 7,F,71\n"
    dataset = load(labelled(ward, table), "findings", leads="I,II")
    assert heights(dataset) == [[5, 0]]
    expected = {
        "site": "St Anne",
        "device": "Watch 7",
        "sex": "female",
        "age": 71,
        "source": "ward",
    }
    assert {name: values[0] for name, values in dataset.windows.traits.items()} == expected
    labelled(ward, table.replace(",I,", ",,"))
    for _ in ("read", "from the cache"):
        assert {name: values[0] for name, values in load(ward).windows.traits.items()} == expected


@pytest.mark.parametrize("task", ["rhythm", "findings"])
def test_missing_and_damaged_files_are_named_and_passed_over(ward, task):
    (ward / "cart.dat").write_bytes(b"cut")
    labelled(ward, "file,label\ncart,NSR\ngone.edf,NSR\n../holter.csv,NSR\nholter.csv,AFIB\n")
    for _ in ("read", "from the cache"):
        dataset = load(ward, task)
        assert list(dataset.unreadable) == ["../holter.csv", "cart.hea", "gone.edf"]
        assert dataset.windows.recordings.tolist() == ["holter.csv"]


def test_a_task_on_one_lead_takes_the_rhythm_from_the_findings(ward):
    dataset = load(labelled(ward, "file,label\ncart,NSR+PVC\nholter,SBRAD\nwatch,AFIB+PACED"))
    assert (label_names(dataset), dataset.left_out) == (["PVC", "NSR"], {"paced": 1})
    assert heights(dataset) == [2, 2]


def test_a_label_that_means_nothing_is_reported(ward):
    dataset = load(labelled(ward, "file,label\ncart,AFIB\nholter,AFBI\nwatch,\n"), "findings")
    assert "mean none of the classes: AFBI (1)" in dataset.notes[1]
    assert dataset.left_out == {"unlabelled": 1}


def test_a_site_enrols_with_findings_but_not_with_a_slip(ward):
    assert isinstance(first_look(str(labelled(ward, "file,label\nwatch,cardiomyopathy"))), Survey)
    assert first_look(str(labelled(ward, FORMS["words"]))).leads["twelve leads"] == 1
    with pytest.raises(InputError, match="Did you mean 'AFIB'"):
        first_look(str(labelled(ward, "file,label\nwatch,afbi")))


def test_inspect_shows_a_folder(ward):
    np.save(ward / "odd.npy", pulses(10))
    labelled(
        ward, "file,label,patient,site\ncart,AF+PVC,1,A\nholter,NSR,1,A\nwatch,AF,2,B\nodd,AF,3,B"
    )
    text = " ".join(CliRunner().invoke(app, ["inspect", str(ward)]).stdout.split())
    for fact in (
        "Patients 2",
        "Sites A (2), B (1)",
        "II V5 (1)",
        "100 Hz (3)",
        "AFIB 2 1 0",
        "odd",
    ):
        assert fact in text
    done = CliRunner().invoke(app, ["inspect", str(ward), "--json", "--classes", "PVC,MI"])
    assert json.loads(done.stdout)["tasks"]["findings"]["classes"] == {
        "PVC": {"present": 1, "absent": 2, "unknown": 0},
        "MI": {"present": 0, "absent": 0, "unknown": 3},
    }
    (ward / "labels.csv").unlink()
    assert CliRunner().invoke(app, ["inspect", str(ward)]).exit_code == 2
