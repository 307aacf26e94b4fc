import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests import warm
from tests.simulation.commands import CNN, command, fedecg, wait_until, write_config

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds workers through /proc")


def workers_of(process):
    tasks = Path(f"/proc/{warm.pid_of(process.pid)}/task")
    found = (pid for path in tasks.glob("*/children") for pid in path.read_text().split())
    return list(map(warm.pid_of, found))


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def rounds_done(out):
    path = out / "rounds.jsonl"
    return len(path.read_text().splitlines()) if path.exists() else 0


def test_a_run_stopped_again_and_again_ends_as_an_unbroken_one(tmp_path):
    """SCAFFOLD and drop-outs give the server and the clients the most state to lose."""
    keys = {"strategy": "scaffold", "dropout": 0.2, "clients": 5, "rounds": 8}
    config = write_config(tmp_path / "run.toml", models=[CNN, "ann-v1", "rhythm-net"], **keys)
    unbroken, out = tmp_path / "unbroken", tmp_path / "broken"
    fedecg("simulate", config, "--out", unbroken, "--workers", 1)

    moments = [
        (signal.SIGKILL, lambda: (out / "config.toml").exists()),
        (signal.SIGKILL, lambda: rounds_done(out) >= 2),
        (signal.SIGINT, lambda: any(out.glob("clients/*/*-5.f32"))),  # in the middle of round 5
    ]
    for number, (how, reached) in enumerate(moments):
        start = ["--resume"] if number else [config]
        arguments = command("simulate", *start, "--out", out, "--workers", 2, cold=not number)
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            wait_until(reached)
            workers = workers_of(process)
            process.send_signal(how)
            said = process.communicate()[1]
        assert len(workers) == (2 if number else 0)
        wait_until(lambda workers=workers: not any(map(alive, workers)), 30)
        assert not (out / "result.json").exists()
    assert "--resume" in said
    assert "Traceback" not in said

    assert (
        "Resuming after round"
        in fedecg("simulate", "--out", out, "--resume", "--workers", 3).stderr
    )
    models = [(folder / "model.safetensors").read_bytes() for folder in (out, unbroken)]
    assert models[0] == models[1]
    lines = [json.loads(line) for line in (out / "rounds.jsonl").read_text().splitlines()]
    assert [line["round"] for line in lines] == list(range(1, 9))
    assert any(line["clients"] < 5 for line in lines)
