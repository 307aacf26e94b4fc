import sqlite3
import tracemalloc
from contextlib import closing
from hashlib import sha256

import numpy as np
import pytest

from fedecg.errors import InputError
from fedecg.monitor import influx
from fedecg.monitor.connection import PASSWORD_VARIABLE, USER_VARIABLE, Connection
from fedecg.monitor.events import BeatEvent, SignalEvent
from fedecg.monitor.influx import Influx
from fedecg.monitor.points import Points
from fedecg.monitor.replies import Outcome, Reply
from fedecg.monitor.spool import Spool
from tests.monitor.database import LARGEST_BODY, PASSWORD
from tests.simulation.commands import wait_until


def lines(numbers):
    return (f"ecg value={number} {1_700_000_000_000_000_000 + number}" for number in numbers)


def stored(database):
    return [row["value"] for row in database.query("SELECT value FROM ecg")]


def test_a_batch_whose_answer_was_lost_is_not_doubled(database, monkeypatch):
    post, bodies, said = Connection.write, [], []

    def lose_the_first_answer(self, body):
        answer = post(self, body)
        bodies.append(body)
        return Reply(Outcome.UNAVAILABLE, "no answer") if len(bodies) == 2 else answer

    monkeypatch.setattr(Connection, "write", lose_the_first_answer)
    with Influx(database.url, said.append) as sink:
        sink.write(lines(range(100)))
    assert bodies[1] == bodies[2]
    assert stored(database) == list(range(100))
    assert said[-1] == "InfluxDB: writing again."


def test_a_long_outage_takes_no_memory_and_the_next_run_sends_it(database, monkeypatch, state_home):
    database.server.stop()
    said, peaks = [], []
    with monkeypatch.context() as patch:
        patch.setattr(influx, "_PATIENCE_S", 0)
        patch.setattr(influx, "_BATCH_LINES", 100)
        with Influx(database.url, said.append) as sink:
            tracemalloc.start()
            for start in range(0, 60_000, 1000):
                sink.write(lines(range(start, start + 1000)))
                peaks.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.stop()
    assert peaks[-1] < 500_000  # the lines come to over 5 MB
    assert not sink.complete
    assert "60,000 points wait in" in said[-1]
    (path,) = state_home.rglob("*.sqlite")
    assert path.stat().st_mode & 0o077 == path.parent.stat().st_mode & 0o077 == 0

    database.server.start()
    with Influx(database.url, said.append) as sink:
        pass
    assert sink.complete
    (totals,) = database.query("SELECT count(value), sum(value) FROM ecg")
    assert (totals["count"], totals["sum"]) == (60_000, sum(range(60_000)))
    assert path.stat().st_size < 100_000


def test_points_wait_while_the_database_refuses_them(database):
    said = []
    with Influx(database.url, said.append) as sink:
        database.query(f"DROP DATABASE {database.name}")
        sink.write(lines(range(10)))
        wait_until(lambda: said)
        database.query(f"CREATE DATABASE {database.name}")
    assert "database not found" in said[0]
    assert stored(database) == list(range(10))


def test_a_point_that_can_never_be_stored_does_not_hold_up_the_rest(database):
    said = []
    with Influx(database.url, said.append) as sink:
        sink.write(lines(range(3)))
        wait_until(lambda: stored(database))
        sink.write(['ecg value="text" 1700000000000000099', *lines(range(3, 6))])
    assert stored(database) == list(range(6))
    assert not sink.complete
    assert "field type conflict" in said[0]


@pytest.mark.parametrize("beside", [0, 3])
def test_a_malformed_line_is_dropped_alone(database, beside):
    said = []
    with Influx(database.url, said.append) as sink:
        sink.write(["ecg value= 17", *lines(range(beside))])
        wait_until(lambda: said)
        sink.write(lines(range(beside, 6)))
    assert (stored(database), sink.complete) == (list(range(6)), False)
    assert "unable to parse" in said[0]


def test_a_batch_over_the_servers_limit_goes_in_parts(database):
    padded = [line.replace("ecg", "ecg,name=" + "x" * 200) for line in lines(range(5000))]
    assert sum(map(len, padded)) > 3 * LARGEST_BODY
    with Influx(database.url, pytest.fail) as sink:
        sink.write(padded)
    assert (stored(database), sink.complete) == (list(range(5000)), True)


def test_a_spool_of_format_1_is_found_and_sent(database, state_home):
    name = sha256(f"{database.server.url}/write?db={database.name}".encode()).hexdigest()[:16]
    (folder := state_home / "fedecg/influx").mkdir(parents=True)
    with closing(sqlite3.connect(folder / f"{name}.sqlite")) as file, file:
        file.execute("PRAGMA user_version = 1")
        file.execute("CREATE TABLE lines (number INTEGER PRIMARY KEY AUTOINCREMENT, line)")
        file.executemany("INSERT INTO lines (line) VALUES (?)", zip(lines(range(9))))
    with Influx(database.url, pytest.fail):
        pass
    assert stored(database) == list(range(9))


def test_names_and_labels_stay_text(database):
    name, label = 'bed 1,x=2 "é"', 'a",b=1 \\'
    points = Points(name, 100, with_samples=True)
    with Influx(database.url, print) as sink:
        sink.write(points.of_samples(np.array([1, np.nan, -2e-7])))
        events = [BeatEvent(0.02, label, 1.0, "x\ny", None, 60.0, 1.3), SignalEvent(0.02, "s", 1.3)]
        sink.write(points.of_events(events))
    samples, (beat,), (change,) = (
        database.query(f"SELECT * FROM {kind}") for kind in ("ecg", "beat", "signal")
    )
    assert [(row["name"], row["value"]) for row in samples] == [(name, 1), (name, -2e-7)]
    assert (beat["label"], beat["reason"], beat["seconds"]) == (label, "x?y", 0.02)
    assert beat["time"] == change["time"] == samples[1]["time"] == samples[0]["time"] + 20_000_000


@pytest.mark.parametrize("password", ["wrong", ""])
def test_a_wrong_password_is_refused_at_the_start(database, monkeypatch, password):
    monkeypatch.setenv(PASSWORD_VARIABLE, password)
    with pytest.raises(InputError, match=PASSWORD_VARIABLE), Influx(database.url, print):
        pass
    monkeypatch.delenv(USER_VARIABLE)
    with pytest.raises(InputError, match=USER_VARIABLE), Influx(database.url, print):
        pass


def test_a_missing_database_is_refused_at_the_start(database):
    with pytest.raises(InputError, match="database not found"), Influx(f"{database.url}x", print):
        pass


@pytest.mark.parametrize(
    "form",
    ["http://ward:{1}@{0}/ecg", "http://{0}/ecg?p={1}", "http://{0}", "{0}/ecg", "ftp://{0}/ecg"],
)
def test_a_bad_address_is_refused_and_not_repeated(influxd, form):
    with pytest.raises(InputError, match="--influx") as refusal:
        Influx(form.format(influxd.url.removeprefix("http://"), PASSWORD), print)
    assert PASSWORD not in str(refusal.value)


@pytest.mark.parametrize("name", ["", "a\nb", "a\\", "x" * 201])
def test_a_name_that_cannot_be_a_tag_is_refused(name):
    with pytest.raises(InputError, match="--name"):
        Points(name, 100, with_samples=False)


def test_two_monitors_can_share_a_spool(tmp_path):
    first, second = Spool(tmp_path / "spool"), Spool(tmp_path / "spool")
    first.add(["a", "b"])
    seen = max(second.oldest(9))
    first.remove_through(seen)
    first.add(["c"])
    second.remove_through(seen)
    assert list(second.oldest(9).values()) == ["c"]


def test_a_damaged_spool_is_named(tmp_path):
    (tmp_path / "spool").write_text("not a database, but long enough to be taken for a header" * 9)
    with pytest.raises(InputError, match="spool: cannot hold points"):
        Spool(tmp_path / "spool")
