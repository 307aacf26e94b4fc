import json

import pytest
from typer.testing import CliRunner

from fedecg.cli import app
from tests.data.readers import layouts
from tests.data.readers.checks import assert_anonymous
from tests.data.readers.layouts import LAYOUTS, PATIENT, ecg, write_lines


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)])


def test_it_shows_the_format_channels_rate_units_and_choice(tmp_path):
    result = inspect(layouts.edf(tmp_path / "holter.edf", ecg(256), 256))
    assert result.exit_code == 0
    assert [" ".join(line.split()) for line in result.stdout.strip().splitlines()[1:]] == [
        "Format EDF",
        "Rate 256 Hz",
        "Length 12 s",
        "Lead ECG II, since the models are trained on lead II",
        "Unit read as mV",
        "",
        "Name Holds Stored as Rate Flag",
        "1 Resp another signal - 32 Hz -",
        "2 ECG II ECG µV 256 Hz --lead II <- chosen",
    ]


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_it_agrees_with_the_reader_and_names_nobody(tmp_path, layout):
    path = layout.write(tmp_path, ecg(layout.fs_hz))
    found = json.loads(inspect(path, "--json").stdout)
    assert (found.pop("file"), found["format"], found["error"]) == (str(path), 1, None)
    assert (found["fs"], found["lead"]) == (pytest.approx(layout.fs_hz, rel=1e-4), layout.lead)
    assert (found["unit"] == "mV", found["warnings"]) == (layout.calibrated, [])
    assert sum(channel["chosen"] for channel in found["channels"]) == 1
    assert_anonymous(json.dumps(found))


def test_a_refused_file_shows_its_channels_and_the_others_go_on(tmp_path):
    rows = (f"{i / 250},{v},{-v}" for i, v in enumerate(ecg(250)))
    unclear = write_lines(tmp_path / "unclear.csv", [f"time,{PATIENT},b", *rows])
    both = layouts.withings(tmp_path / "signal.csv", ecg(300), 300, more=[(ecg(500), 500)])
    result = inspect(unclear, tmp_path / "absent.csv", both, "--json")
    first, absent, *rest = map(json.loads, result.stdout.splitlines())
    assert result.exit_code == 2
    assert [channel["flag"] for channel in first["channels"]] == [None, "--lead 2", "--lead 3"]
    assert first["error"].startswith("several channels could be the ECG")
    assert absent["error"].startswith("no such file")
    assert [(found["recording"], found["fs"]) for found in rest] == [(1, 300), (2, 500)]
    assert_anonymous(inspect(unclear).output.replace(str(tmp_path), ""))
    assert "since --lead names it" in inspect(unclear, "--lead", "2").stdout
