"""Every format can be trained on, which is how a site's data is read too."""

import shlex
from itertools import pairwise

import numpy as np
import pytest

from fedecg.data.sources import load_dataset
from fedecg.errors import InputError
from fedecg.signal.filters import Filters
from tests.data.builders import label_names, load, write_record
from tests.data.readers import exports
from tests.data.readers.exports import CARTS, FORMATS
from tests.data.readers.layouts import PATIENT, RECORD_NUMBER, ecg, plain_csv, write_lines


@pytest.mark.parametrize(("task", "layouts"), [("rhythm", FORMATS), ("findings", CARTS)])
def test_each_format_gives_the_same_window_and_no_name_is_kept(
    tmp_path, monkeypatch, task, layouts
):
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "cache"))
    (ward := tmp_path / "ward").mkdir()
    paths = [one.writer(ward / one.file_name, ecg(400, 10), 400) for one in layouts.values()]
    exports.gzipped(ward / "small.dcm.gz", paths[0])
    names = [*(path.name for path in paths), "small"]
    write_lines(ward / "labels.csv", ["file,label", *(f"{name},NSR" for name in names)])

    windows = load_dataset(str(ward), Filters(), task).windows
    signals = np.asarray(windows.signals[:]).reshape(len(names), -1)
    assert np.corrcoef(signals).min() > 0.999
    kept = b"".join(path.read_bytes() for path in (tmp_path / "cache").rglob("*") if path.is_file())
    assert len(kept) > signals.size
    for secret in [*PATIENT.split(), RECORD_NUMBER]:
        assert secret.encode() not in kept.replace(b"\0", b"")


def test_the_flag_offered_for_each_of_two_tables_works(tmp_path):
    (ward := tmp_path / "ward 3").mkdir()
    plain_csv(ward / "a.csv", ecg(100, 10), 100)
    for label in ("AFIB", "NSR"):
        write_lines(ward / f"{label}.csv", ["file,label", f"a.csv,{label}"])
    with pytest.raises(InputError) as caught:
        load(ward)
    said = shlex.split(str(caught.value))
    tables = [value for flag, value in pairwise(said) if flag == "--data"]
    assert [label_names(load(table)) for table in tables] == [["AFIB"], ["NSR"]]


def test_na_from_r_is_a_blank_cell(tmp_path, caplog):
    for name in "abc":
        plain_csv(tmp_path / f"{name}.csv", ecg(100, 20), 100)
    rows = [
        '"1","a.csv","NSR",NA,NA,NA,NA',
        '"2","b.csv","NSR",NA,10,20,NA',
        '"3","c.csv",NA,NA,NA,NA,NA',
    ]
    write_lines(
        tmp_path / "labels.csv", ['"","file","label","patient","start","end","lead"', *rows]
    )
    windows = load(tmp_path).windows
    assert windows.patients.tolist() == ["a.csv", "a.csv", "b.csv"]
    assert windows.starts_s.tolist() == [0, 10, 10]
    assert "cells that hold NA" in caplog.text


def test_a_database_of_imperfect_headers_is_read_with_a_few_warnings(tmp_path, caplog):
    for number in range(12):
        write_record(tmp_path, f"r{number}", "N" * 10)
        first, rest = (header := tmp_path / f"r{number}.hea").read_text().split("\n", 1)
        header.write_text(f"{first.replace(' ', '.dat ', 1)}\n{rest}")
    assert len(load(tmp_path).windows) == 12
    assert len(caplog.messages) == 11
    assert caplog.messages[-1].startswith("2 more warnings")
