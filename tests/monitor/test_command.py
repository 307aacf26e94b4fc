"""`fedecg monitor` with real models, pipes and a database."""

import json
import signal as signals
import socket
import sys
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedecg
from fedecg.data.synthetic import synthesize
from fedecg.monitor import sources
from tests.monitor.database import PASSWORD
from tests.monitor.helpers import as_text, monitoring
from tests.simulation.commands import wait_until

FS_HZ = 128
SIGNAL = synthesize("PVC", 70, FS_HZ, 1).signal_mv
SHORT = SIGNAL[: 15 * FS_HZ]


@pytest.fixture
def replay(run, tmp_path):
    def replay(model, signal, *flags):
        np.save(tmp_path / "ecg.npy", signal)
        usual = ["--fs", FS_HZ, "--speed", "inf", "--no-page"]
        status, out, err = run("monitor", model, tmp_path / "ecg.npy", *usual, *flags)
        assert status == 0, err
        return list(map(json.loads, out.splitlines()))

    return replay


@pytest.fixture
def pipe_in(run, tmp_path, monkeypatch):
    def pipe_in(text, *arguments):
        (tmp_path / "input").write_text(text)
        with (tmp_path / "input").open() as file:
            monkeypatch.setattr(sys, "stdin", file)
            return run("monitor", *arguments)

    return pipe_in


def column(events, key):
    return [event[key] for event in events]


def test_beats_get_the_labels_that_classify_gives(beat_model, replay):
    live, offline = (
        replay(beat_model, SIGNAL),
        fedecg.load_model(beat_model).classify(SIGNAL, FS_HZ),
    )
    assert_allclose(column(live, "time"), [beat.time for beat in offline.beats], atol=0.01)
    assert column(live, "label") == [beat.label for beat in offline.beats]
    assert_allclose(column(live, "confidence"), [b.confidence for b in offline.beats], atol=0.01)
    assert {"N", "V"} <= set(column(live, "label"))
    assert list(live[0]) == [
        *("format", "event", "time", "label", "confidence"),
        *("reason", "window_end", "heart_rate", "decided"),
    ]


@pytest.mark.parametrize("task", ["beats4", "beats19", "rr-frames"])
def test_every_other_beat_task_can_be_monitored(task, trained, replay):
    live = replay(trained(task), SHORT)
    offline = fedecg.load_model(trained(task)).classify(SHORT, FS_HZ).beats
    same = [
        any(abs(event["time"] - b.time) < 0.1 and event["label"] == b.label for event in live)
        for b in offline
    ]
    assert np.mean(same) > 0.9


def test_a_window_model_gives_each_beat_the_last_whole_window(model_path, replay):
    rhythms = [synthesize(rhythm, 20, FS_HZ, 2).signal_mv for rhythm in ("NSR", "AFIB")]
    signal = np.concatenate(rhythms)
    windows = {w.end: w for w in fedecg.load_model(model_path).classify(signal, FS_HZ).windows}
    assert {"NSR", "AFIB"} <= {window.label for window in windows.values()}
    for event in replay(model_path, signal):
        if event["decided"] < 10:
            assert (event["label"], event["window_end"]) == ("uncertain", None)
        else:
            window = windows[event["decided"] // 10 * 10]
            assert (event["label"], event["window_end"]) == (window.label, window.end)


def test_unsure_beats_are_rejected(beat_model, replay):
    usual = replay(beat_model, SHORT)
    least = sorted(column(usual, "confidence"))[len(usual) // 2] + 5e-5  # where rounding turns
    strict = replay(beat_model, SHORT, "--min-confidence", least)
    assert [(event["label"], event["reason"]) for event in strict] == [
        (event["label"], None) if event["confidence"] > least else ("uncertain", "low confidence")
        for event in usual
    ]


def test_standard_input_gives_what_a_file_does(beat_model, replay, pipe_in):
    status, out, err = pipe_in("ecg_mV\n" + as_text(SHORT), beat_model, "--fs", FS_HZ, "--no-page")
    assert (status, list(map(json.loads, out.splitlines()))) == (0, replay(beat_model, SHORT))
    assert "Synthetic model" in err


@pytest.mark.parametrize("speed", [1, 4])
def test_a_replay_keeps_time_with_the_clock(speed, tmp_path, monkeypatch):
    def sleep(seconds):
        clock.now += 1.3 * seconds  # oversleeping must not add up

    clock = SimpleNamespace(now=0.0, sleep=sleep, monotonic=lambda: clock.now)
    monkeypatch.setattr(sources, "time", clock)
    np.save(tmp_path / "ecg.npy", SIGNAL)
    sent = 0
    for piece in sources.replay(tmp_path / "ecg.npy", FS_HZ, None, speed).pieces:
        sent += len(piece)
        assert sent / FS_HZ == pytest.approx(speed * clock.now, abs=0.04 * speed)
    assert sent == len(SIGNAL)


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("1\n", [], "pass their rate"),
        ("1\n", ["--fs", 10], "outside the limits"),
        ("1\n", ["--fs", "nan"], "outside the limits"),
        ("1\n", ["--fs", 9000], "over the monitor's limit"),
        ("", ["--fs", 250], "held no samples"),
        ("Dear\nreader\n", ["--fs", 250], "starts with text"),
        ("1\n", ["--fs", 250, "--min-confidence", 99], "0 to 1"),
        ("1\n", ["--fs", 250, "--speed", 2], "--speed is for replaying"),
        ("1\n", ["--fs", 250, "--influx-samples"], "Pass --influx too"),
        ("", ["absent.csv"], "absent.csv: no such file"),
        ("", ["absent.csv", "--speed", 0], "positive number"),
    ],
)
def test_bad_input_is_refused(beat_model, pipe_in, text, flags, cause):
    status, out, err = pipe_in(text, beat_model, "--no-page", *flags)
    assert (status, out) == (2, "")
    assert cause in err


def test_a_port_in_use_is_refused(beat_model, pipe_in):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = pipe_in("1\n", beat_model, "--fs", 250, "--port", taken.getsockname()[1])
    assert status == 2
    assert "pass another --port" in err


def test_beats_come_while_the_pipe_is_open_and_ctrl_c_labels_the_last(beat_model, replay):
    with monitoring(beat_model, "--fs", FS_HZ) as monitor, httpx.Client(trust_env=False) as client:
        address = monitor.wait_to_say("Live page: http://127.0.0.1:").split()[-1]
        monitor.send(SHORT)
        monitor.read_until(13)
        wait_until(lambda: client.get(f"{address}/now").json()["now"] == 15)
        assert "standard input" in client.get(address).text
        monitor.process.send_signal(signals.SIGINT)
        assert monitor.read_to_end() == 0
    assert monitor.events == replay(beat_model, SHORT)


def test_nothing_is_lost_or_doubled_when_the_database_restarts(beat_model, database, replay):
    flags = ["--influx", database.url, "--influx-samples", "--name", "bed 1", "--no-page"]
    parts = iter(np.split(SIGNAL, 7))
    with monitoring(beat_model, "--fs", FS_HZ, *flags) as monitor:
        for kill in (True, False):
            monitor.send(next(parts))
            wait_until(lambda: database.query("SELECT count(label) FROM beat"))
            monitor.send(next(parts))  # in flight as the database goes
            database.server.stop(kill=kill)
            monitor.send(next(parts))
            monitor.wait_to_say("Points wait on disk")
            database.server.start()
            monitor.wait_to_say("writing again")
        monitor.send(next(parts))
        monitor.process.stdin.close()
        assert monitor.read_to_end() == 0

    assert monitor.events == replay(beat_model, SIGNAL)
    beats, samples = (database.query(f"SELECT * FROM {kind}") for kind in ("beat", "ecg"))
    assert column(beats, "seconds") == column(monitor.events, "time")
    assert column(beats, "label") == column(monitor.events, "label")
    assert_allclose(column(samples, "value"), SIGNAL, rtol=1e-8)
    assert set(np.diff(column(samples, "time"))) == {1e9 / FS_HZ}
    assert set(column(beats + samples, "name")) == {"bed 1"}
    assert PASSWORD not in database.server.log()
