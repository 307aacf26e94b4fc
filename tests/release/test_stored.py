"""What the release stored opens, resumes and ends as it did there."""

import shutil
import sqlite3
from contextlib import closing
from hashlib import sha256

import numpy as np
import pytest

from tests.monitor.conftest import database, influxd  # noqa: F401
from tests.release.checks import (
    assert_holds,
    assert_same_run,
    json_lines,
    read_csv,
    read_json,
    read_rounds,
)
from tests.release.commands import HERE, run

STORED = HERE / "stored"


def resume(paused, name):
    """Finish a stored run, and check that its first rounds were kept, not trained again."""
    folder = paused / "unfinished" / name
    before = read_rounds(folder)
    run(paused, "fedecg", "simulate", "--out", folder, "--resume", "--workers", 1)
    assert len(before) == 2
    assert_holds(read_rounds(folder)[:2], before, within=0)
    return folder, STORED / "finished" / name


@pytest.mark.parametrize("name", ["scaffold", "fedadam", "fedbn", "patience"])
def test_an_unfinished_run_ends_with_the_model_that_the_release_reached(paused, name):
    ours, theirs = resume(paused, name)
    assert_same_run(ours, theirs)
    with np.load(ours / "predictions.npz") as new, np.load(theirs / "predictions.npz") as old:
        for key in old.keys() - {"format"}:
            assert_holds(new[key].tolist(), old[key].tolist(), at=key)


def test_an_unfinished_private_run_goes_on_counting_its_budget(paused):
    ours, theirs = resume(paused, "private")
    spent = [[line["epsilon"] for line in read_rounds(folder)] for folder in (ours, theirs)]
    assert spent[0] == pytest.approx(spent[1])
    assert_holds(*(read_json(folder / "result.json")["privacy"] for folder in (ours, theirs)))


def test_a_sweep_keeps_its_finished_runs_and_ends_with_the_same_table(paused):
    models = {path: path.stat().st_mtime_ns for path in paused.glob("sweep/*/*/model.safetensors")}
    shutil.copy(paused / "sweep/sweep.toml", paused)
    line = ("sweep.toml", "--out", "sweep", "--data", "synthetic:12", "--workers", 1)
    run(paused, "fedecg", "sweep", *line)
    assert len(models) == 3
    assert all(path.stat().st_mtime_ns == written for path, written in models.items())
    assert len(list(paused.glob("sweep/*/*/model.safetensors"))) == 4
    (new,), (old,) = read_csv(paused / "sweep/results.csv"), read_csv(STORED / "sweep-results.csv")
    assert old.keys() <= new.keys()
    for key in ("runs", "patients", "accuracy", "macro_f1", "mean_auc"):
        assert float(new[key]) == pytest.approx(float(old[key]), abs=0.005)


def test_an_audit_is_put_together_again_from_its_stages(paused):
    before = read_json(paused / "audit/audit.json")
    (paused / "audit/audit.json").unlink()
    line = ("audit.toml", "--out", "audit", "--quick", "--workers", 1, "--data", "synthetic:12")
    line += ("--models", "pieces.py:Small", "--clients", 3, "--rounds", 1, "--seed", 0)
    run(paused, "fedecg", "audit", *line, "--epsilon", 8, "--privacy-unit", "client")
    assert_holds(read_json(paused / "audit/audit.json"), before, apart=("versions", "format"))
    assert "<img" in (paused / "audit/report.html").read_text("utf-8")


def test_finished_runs_are_compared(desk):
    runs = ("rhythm", "finished/fedadam")
    run(desk, "fedecg", "report", *runs, "--html", "page.html", "--csv", "table.csv")
    expected = sorted(read_json(desk / name / "result.json")["test"]["macro_f1"] for name in runs)
    found = sorted(float(row["macro_f1"]) for row in read_csv(desk / "table.csv"))
    assert found == pytest.approx(expected, abs=1e-5)
    assert "rhythm-net" in (desk / "page.html").read_text("utf-8")


def assert_same_labels(new, old):
    """Where the release was in doubt, later code may know better."""
    for ours, theirs in zip(new, old, strict=True):
        doubted = ("label", "confidence", "reason") if theirs.get("label") == "uncertain" else ()
        assert_holds(ours, theirs, apart=("heart_rate", "decided", *doubted), within=0.02)


@pytest.mark.parametrize("task", ["rhythm", "aami"])
def test_a_stored_model_classifies_as_it_did(desk, task):
    (new,) = json_lines(
        run(desk, "fedecg", "classify", task, "ecg.csv", "--fs", 100, "--json").stdout
    )
    old = read_json(desk / f"{task}-classify.json")
    doubted = ("label",) if old["label"] == "uncertain" else ()
    assert_holds(new, old, apart=("windows", "beats", "cautions", *doubted), within=0.5)
    assert_same_labels(new["windows"] + new["beats"], old["windows"] + old["beats"])


@pytest.mark.parametrize("task", ["rhythm", "aami"])
def test_a_stored_model_monitors_as_it_did(desk, task):
    line = (task, "ecg.csv", "--fs", 100, "--speed", "inf", "--no-page")
    new = json_lines(run(desk, "fedecg", "monitor", *line).stdout)
    assert_same_labels(new, json_lines((desk / f"{task}-monitor.jsonl").read_text()))


def test_points_that_waited_in_a_spool_reach_the_database(desk, database):  # noqa: F811
    with closing(sqlite3.connect(desk / "spool.sqlite")) as file:
        waiting = [int(line.split()[-1]) for (line,) in file.execute("SELECT line FROM lines")]
    # The release names a spool by where its points are posted.
    name = sha256(f"{database.server.url}/write?db={database.name}".encode()).hexdigest()[:16]
    (desk / "state/fedecg/influx").mkdir(parents=True)
    (desk / "spool.sqlite").rename(desk / f"state/fedecg/influx/{name}.sqlite")

    line = ("aami", "ecg.csv", "--fs", 100, "--speed", "inf", "--no-page", "--name", "after")
    run(desk, "fedecg", "monitor", *line, "--influx", database.url, "--influx-samples")
    beats = database.query("SELECT * FROM beat")
    assert len(waiting) == 38
    assert [beat["time"] for beat in beats if beat["name"] == "before"] == waiting
    assert len(database.query("SELECT * FROM ecg WHERE \"name\" = 'after'")) == 3000
