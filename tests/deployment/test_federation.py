"""One run on a real SuperLink and three sites, over TLS, through every fault in turn."""

import json
import os
import signal
import stat
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from safetensors.numpy import load_file

from fedecg.config import read_table
from fedecg.data.windows import Dataset, Windows
from fedecg.deployment.certificates import trust_in
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.site.holdings import Holdings
from fedecg.deployment.terms import Terms
from fedecg.federation.simulated import Client
from fedecg.progress import show_progress
from fedecg.run.defaults import resolve
from fedecg.run.folder import claim
from fedecg.run.plan import Plan
from fedecg.simulation.single import run_single
from tests.deployment.helpers import (
    MEMBERS,
    SMALL_TOML,
    Command,
    free_port,
    is_running,
    listening_hosts,
    wait_for,
)

NAMES = ["ward-0", "ward-1", "ward-2"]
pytestmark = pytest.mark.skipif(not Path("/proc").is_dir(), reason="it reads /proc")


@pytest.fixture(scope="module")
def story(tmp_path_factory, site_folders):
    top = tmp_path_factory.mktemp("federation")
    seen = SimpleNamespace(run=top / "run", homes=[top / name for name in NAMES], top=top)
    (top / "small.toml").write_text(SMALL_TOML)
    serve = ["serve", top / "small.toml", "--out", seen.run, "--rounds", 3, "--port", free_port()]
    serve += ["--held-out", 0.4]

    with ExitStack() as stack:

        def start(label, *arguments):
            log, cold = top / f"{label}.log", label in ("first", "site-2")  # these are killed
            return stack.enter_context(Command(log, "fedecg", *arguments, cold=cold))

        def join(number, label):
            place = ["--data", site_folders[number], "--home", seen.homes[number]]
            return start(label, "join", invitations[number], *place)

        def page():
            return httpx.get(status_address, trust_env=False, timeout=60).text

        first = start("first", *serve)
        first.says("Status page")
        status_address = (seen.run / "coordinator/status-address.txt").read_text().strip()
        invitations = [Registry(seen.run).invite(name, 1).to_line() for name in NAMES[:2]]
        inviting = start("invite", "invite", seen.run, NAMES[2])
        sites = [join(0, "site-0"), join(1, "site-1")]
        assert inviting.status() == 0
        invitations += [line for line in inviting.output().split() if line.startswith("fedecg1_")]
        first.says("2 ready, 3 needed")
        seen.waiting_page = page()

        sites.append(join(2, "site-2"))
        first.says("round 1/3")
        seen.running_page = page()
        processes = [each.pid for each in (first, *sites)]
        seen.orphans = first.children() + sites[2].children()
        seen.hosts = set().union(*map(listening_hosts, processes + seen.orphans))
        federation = Registry(seen.run).read()
        with httpx.Client(verify=trust_in(federation.authority), trust_env=False) as outsider:
            url = f"https://{federation.address}/v1/control/list-nodes"
            seen.control_status = outsider.post(url, timeout=60).status_code

        sites[2].kill()
        seen.before_crash = (seen.run / "rounds.jsonl").read_text()
        first.kill()
        wait_for(lambda: not any(map(is_running, seen.orphans)))
        second, sites[2] = start("second", *serve), join(2, "site-2-again")
        second.says("round 2/3")
        (link,) = second.children()
        os.kill(link, signal.SIGKILL)

        seen.statuses = [command.status() for command in (second, *sites)]
        seen.said = {log.stem: log.read_text() for log in top.glob("*.log")}
    seen.result = json.loads((seen.run / "result.json").read_text())
    seen.lines = list(map(json.loads, (seen.run / "rounds.jsonl").read_text().splitlines()))
    terms = Terms.load(seen.homes[0] / "terms.json")
    seen.holdings = [Holdings.load(str(folder), terms, scores=True) for folder in site_folders]
    return seen


@pytest.fixture(scope="module")
def simulated(story):
    """The same sites' training windows in a simulation, tested on all that they hold out."""
    parts = [own.dataset.windows[own.training_rows] for own in story.holdings]
    clients = [Client(name, part, MEMBERS) for name, part in zip(NAMES, parts, strict=True)]
    test = Windows.concatenate([own.held_out for own in story.holdings])
    dataset = Dataset("synthetic", story.holdings[0].dataset.classes, test, {}, {}, {})
    settings = resolve(read_table(story.run / "config.toml"))
    with claim(story.top / "simulated", settings, resume=False) as folder, show_progress() as shown:
        run_single(settings, Plan(dataset, clients, test[:0], test, settings), folder, 1, shown)
    return folder


def test_every_command_ends_well_and_no_finished_round_is_lost(story):
    assert story.statuses == [0, 0, 0, 0]
    assert [(line["round"], line["sites"]) for line in story.lines] == [
        (number, NAMES) for number in (1, 2, 3)
    ]
    assert (story.run / "rounds.jsonl").read_text().startswith(story.before_crash)
    assert "Resuming after round 1" in story.said["second"]
    assert "SuperLink stopped" in story.said["second"]
    assert not any("Traceback" in text for text in story.said.values())


def test_the_model_is_the_simulations_despite_the_faults(story, simulated):
    ours, theirs = (load_file(run / "model.safetensors") for run in (story.run, simulated.path))
    assert ours.keys() == theirs.keys()
    assert all(np.array_equal(ours[key], theirs[key]) for key in ours)


def test_summed_scores_are_those_of_the_pooled_held_out_windows(story, simulated):
    pooled, summed = simulated.read_result()["test"], story.result["test"]
    assert np.count_nonzero(np.sum(summed["confusion"], axis=1)) > 1
    for key in ("confusion", "accuracy", "macro_f1", "sensitivity"):
        assert summed[key] == pooled[key]
    for line, expected in zip(story.lines, simulated.read_rounds(), strict=True):
        assert line["accuracy"] == pytest.approx(expected["accuracy"], abs=1e-6)
        for member in MEMBERS:
            wanted = expected["members"][member]["accuracy"]
            assert line["members"][member]["accuracy"] == pytest.approx(wanted, abs=1e-6)


def test_each_site_ends_with_the_model(story):
    model = (story.run / "model.safetensors").read_bytes()
    assert all((home / "model.safetensors").read_bytes() == model for home in story.homes)
    assert all(site.has_model for site in Registry(story.run).read().sites.values())


def test_the_coordinator_learns_no_patient_and_says_that_the_data_is_synthetic(story):
    patients = {name for own in story.holdings for name in own.dataset.windows.patients}
    written = "".join((story.run / name).read_text() for name in ("result.json", "rounds.jsonl"))
    assert len(patients) == 15
    assert not any(name in written for name in patients)
    assert ["confusions" in line for line in story.lines] == [False, False, True]
    assert (story.result["data"], story.result["sites"]) == ("synthetic", NAMES)
    assert "Synthetic data" in (story.run / "report.html").read_text()


def test_a_site_is_told_what_it_holds_and_what_leaves(story):
    said = story.said["site-0"]
    assert (
        said.index("120 windows of 5 patients") < said.index("Will leave") < said.index("round 1")
    )
    assert Registry(story.run).read().sites["ward-1"].fingerprint in said
    assert "Lost the coordinator" in said


def test_everything_listens_on_loopback_and_control_is_out_of_reach(story):
    assert story.hosts == {"0100007F"}
    assert story.control_status == 404


def test_killed_commands_leave_no_process(story):
    assert len(story.orphans) == 1
    assert not any(map(is_running, story.orphans))


def test_only_their_owner_can_read_keys(story):
    for folder in (story.run / "coordinator", story.homes[0]):
        secrets = [*folder.glob("*.key"), *folder.glob("*.json")]
        assert len(secrets) >= 4
        assert {stat.S_IMODE(file.stat().st_mode) for file in secrets} == {0o600}
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_the_status_page_follows_the_run(story):
    assert "Waiting for sites: 2 ready, 3 needed" in story.waiting_page
    assert "2 of 3" in story.running_page
    assert f"{story.lines[0]['accuracy']:.3f}" in story.running_page
    assert all(name in story.running_page for name in NAMES)
