"""`simulate` and `sweep` under torchrun."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.simulation.commands import write_config
from tests.simulation.torchrun import Job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and names an interface")

PIECES = Path(__file__).with_name("rank_pieces.py").resolve()
TINY = {"data": f"{PIECES}:tones", "models": [f"{PIECES}:small"], "local_steps": 2}
TINY |= {"balance": "none", "disguise": False, "batch_size": 4, "screening": False}
TINY |= {"synthetic_share": 0.0}
EVENTFUL = TINY | {"strategy": f"{PIECES}:Eventful", "clients": 6, "dropout": 0.2, "rounds": 4}
TWO = ("--nproc-per-node", 2, "--max-restarts", 2)


def models_in(folder):
    found = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.safetensors")}
    assert found
    return found


def complaints(said):
    return [line for line in said.splitlines() if line.startswith("fedecg: ")]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A file of settings, and the run that one process makes of it."""
    folder = tmp_path_factory.mktemp("unbroken")
    config = write_config(folder / "run.toml", **EVENTFUL)
    Job(folder / "one", ["simulate", config, "--out", "run", "--workers", 1]).finish()
    lines = (folder / "one/run/rounds.jsonl").read_text().splitlines()
    assert 0 < min(json.loads(line)["clients"] for line in lines) < 6
    return config, folder / "one/run"


def test_killed_ranks_lose_no_round_and_the_model_is_that_of_one_process(tmp_path, unbroken):
    (config, expected), here = unbroken, tmp_path / "job"
    said = Job(here, ["simulate", config, "--workers", 1], TWO, EVENTS="kill-1-2 kill-0-4").finish()

    (out,) = (here / "runs").iterdir()
    assert models_in(out) == models_in(expected)
    assert {path.name for path in out.iterdir()} == {path.name for path in expected.iterdir()}
    once = ["Resuming after round 1.", "Resuming after round 3.", "Model: "]
    once += [f"round {number}/4" for number in range(1, 5)]
    assert [said.count(words) for words in once] == [1] * len(once), said
    trained = {path.name for path in here.glob("trained-*")}
    assert trained == {f"trained-{number % 2}-client-{number}" for number in range(6)}


@pytest.fixture
def namespaces():
    """Two hosts, 10.48.0.1 and 10.48.0.2, with one cable between them and no other."""
    ip = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not ip or os.geteuid():
        pytest.skip("network namespaces need root and iproute2")
    names = [f"fedecg-{os.getpid()}-{number}" for number in (1, 2)]

    def run(words, check=True):
        return subprocess.run([ip, *words.split()], check=check).returncode

    with ExitStack() as stack:
        for name in names:
            if run(f"netns add {name}", check=False):
                pytest.skip("this system allows no network namespaces")
            stack.callback(run, f"netns delete {name}")
        run(f"-netns {names[0]} link add eth0 type veth peer eth0 netns {names[1]}")
        for number, name in enumerate(names, 1):
            run(f"-netns {name} address add 10.48.0.{number}/24 dev eth0")
            run(f"-netns {name} link set eth0 up")
            run(f"-netns {name} link set lo up")
        yield names


@pytest.fixture
def on_two_hosts(namespaces, tmp_path, request):
    """It starts a command on each, with the flags of the Slurm script."""

    def start(words, workers, **environment):
        for number, (namespace, own) in enumerate(zip(namespaces, workers, strict=True)):
            flags = ["--nnodes", 2, "--max-restarts", 1, "--node-rank", number]
            flags += ["--master-addr", "10.48.0.1", "--master-port", 29400]
            line, place = [*words, "--workers", own], {"GLOO_SOCKET_IFNAME": "eth0"}
            job = Job(tmp_path / "job", line, flags, namespace=namespace, **place, **environment)
            request.addfinalizer(job.stop)
            yield job

    return lambda *arguments, **environment: list(start(*arguments, **environment))


def test_bad_input_on_one_host_ends_both(tmp_path, unbroken, on_two_hosts):
    jobs = on_two_hosts(["simulate", unbroken[0], "--out", "run"], (1, 0))
    (message,) = complaints("".join(job.finish(succeeds=False) for job in jobs))
    assert message.endswith("--workers must be 1 or more, not 0.")
    assert not list((tmp_path / "job").iterdir())


def test_two_hosts_with_their_own_workers_survive_a_kill(tmp_path, unbroken, on_two_hosts):
    (config, expected), here = unbroken, tmp_path / "job"
    jobs = on_two_hosts(["simulate", config, "--out", "run"], (1, 2), EVENTS="kill-1-3")
    first, second = (job.finish() for job in jobs)

    assert models_in(here / "run") == models_in(expected)
    assert "Resuming after round 2." in first
    assert "round 4/4" not in second
    assert len(list(here.glob("trained-1-*"))) == 4


def test_folds_baselines_and_attacks_on_stored_leads_are_those_of_one_process(tmp_path):
    keys = {"task": "findings", "leads": ["I", "II"], "classes": ["NSR", "AFIB"]}
    keys |= {"data": "synthetic:12", "clients": 2}
    keys |= {"partition": "patient", "strategy": "fedbn", "rounds": 2, "fold": "all", "folds": 2}
    keys |= {"compare": True, "attack": "flip-sign", "attackers": 2, "clean_run": False}
    keys |= {"aggregation": "plain"}
    config = write_config(tmp_path / "run.toml", **TINY | keys)
    words = ["simulate", config, "--out", "run", "--workers", 1]
    Job(tmp_path / "one", words).finish()
    Job(tmp_path / "three", words, ["--nproc-per-node", 3]).finish()
    assert len(models_in(tmp_path / "one")) == 2 * 4
    assert models_in(tmp_path / "three") == models_in(tmp_path / "one")


def test_a_sweep_spreads_its_runs_and_survives_a_kill(tmp_path, unbroken):
    config = write_config(tmp_path / "sweep.toml", **EVENTFUL, grid={"seed": [1, 0]})
    words, out = ["sweep", config, "--out", "out", "--workers", 1], tmp_path / "job/out"
    said = Job(out.parent, words, TWO, EVENTS="kill-1-2").finish()

    (second,) = out.glob("seed-0-*")
    assert f"{second.name}, on rank 1" in said
    assert (out.parent / "kill-1-2").exists()
    assert models_in(second) == models_in(unbroken[1])
    assert len(list(out.glob("*/result.json"))) == 2
    assert said.count("Wrote out/results.csv") == 1
    assert Job(out.parent, words).finish().count("is finished") == 2


def test_a_restart_does_not_rewind_again(tmp_path, unbroken):
    words, here = ["simulate", unbroken[0], "--out", "run", "--workers", 1], tmp_path / "job"
    Job(here, words, ["--nproc-per-node", 1], EVENTS="kill-0-3").finish(succeeds=False)
    flags = ["--nproc-per-node", 1, "--max-restarts", 1]
    Job(here, [*words, "--resume", "--rewind", 1], flags, EVENTS="kill-0-4").finish()
    lines = map(json.loads, (here / "run/rounds.jsonl").read_text().splitlines())
    assert [line.get("rewound_to") for line in lines] == [None, 1, None, None]


def test_a_bad_flag_is_one_message_however_often_torchrun_restarts(tmp_path):
    job = Job(tmp_path / "job", ["simulate", "--cleints", 4], TWO, cold=True)
    (message,) = complaints(job.finish(succeeds=False))
    assert "--cleints" in message
    assert not list((tmp_path / "job").iterdir())


def test_a_restart_does_not_resume_the_run_of_another_job(tmp_path, unbroken):
    config, finished = unbroken
    said = Job(tmp_path / "job", ["simulate", config, "--out", finished], TWO).finish(
        succeeds=False
    )
    (message,) = complaints(said)
    assert "already holds a run" in message


@pytest.mark.parametrize("command", ["simulate", "sweep"])
def test_a_fault_on_another_rank_ends_a_busy_rank_0(tmp_path, command):
    grid = {"grid": {"seed": [1, 0]}} if command == "sweep" else {}
    config = write_config(tmp_path / "run.toml", **EVENTFUL | {"dropout": 0.0} | grid)
    words = [command, config, "--out", "out", "--workers", 1]
    said = Job(tmp_path / "job", words, TWO, EVENTS="stall-0-1 fail-1-1").finish(succeeds=False)
    (message,) = complaints(said)
    assert message.startswith("fedecg: Rank 1, on ")
    assert said.count("ValueError: no such ward") == 1
