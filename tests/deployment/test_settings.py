"""What a site accepts, what a coordinator is set up with, and the units that run them."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wfdb

from fedecg.data.synthetic import write_varied_cohort
from fedecg.deployment.certificates import Authority
from fedecg.deployment.coordinator.endpoint import Endpoint
from fedecg.deployment.coordinator.setup import read_setup
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.first_look import first_look
from fedecg.deployment.site.holdings import Holdings
from fedecg.errors import InputError
from fedecg.progress import show_progress
from fedecg.run.defaults import resolve
from fedecg.run.folder import claim
from fedecg.secagg.errors import Refusal
from fedecg.web import listen
from tests.deployment.helpers import ROOT, make_terms, system_tool


@pytest.mark.parametrize(
    ("terms", "flag", "value"),
    [
        (make_terms(masked=False), "allow-plain", True),
        (make_terms(models=("theirs.py:Net",)), "models", "theirs.py:Net"),
        (make_terms({"local_steps": 1, "batch_size": 2}), "min-examples", 2),
        (make_terms({"synthetic_share": 0.9}), "min-examples", 6),
        (make_terms({"local_steps": 1_000_000}), "max-examples", 10**8),
        (make_terms({"batch_size": 4096}), "max-batch", 4096),
        (make_terms({"size": "thesis"}), "allow-large", True),
        (make_terms({"lane_bits": 16}), "allow-residuals", True),
    ],
)
def test_a_site_refuses_risky_terms_until_its_own_flag_allows_them(terms, flag, value):
    with pytest.raises(Refusal, match=f"--{flag}"):
        parse_choices({"data": "here"}).check(terms)
    parse_choices({"data": "here", flag: value}).check(terms)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"min-cohort": 2}, "--min-cohort"),
        ({"threads": 0}, "--threads"),
        ({"models": "ann-v9"}, "Did you mean"),
        ({"thread": 2}, "Did you mean 'threads'"),
    ],
)
def test_bad_choices_are_explained(table, cause):
    with pytest.raises(InputError, match=cause):
        parse_choices({"data": "here", **table})


def test_a_site_holds_out_whole_patients_and_never_its_only_one(site_folders, tmp_path):
    own = Holdings.load(str(site_folders[0]), make_terms(), scores=True)
    trained = set(own.dataset.windows.patients[own.training_rows])
    assert (len(trained), len(set(own.held_out.patients) - trained)) == (4, 1)
    for file in site_folders[0].glob("s0000.*"):
        shutil.copy(file, tmp_path)
    assert len(Holdings.load(str(tmp_path), make_terms(), scores=True).held_out) == 0


@pytest.fixture
def set_up(tmp_path):
    with show_progress(quiet=True) as progress:
        yield lambda flags, **options: read_setup(tmp_path, None, flags, progress, **options)


def test_a_coordinator_with_no_data_gets_the_defaults_of_real_data(set_up):
    setup = set_up({})
    assert setup.settings.recipe() == resolve({"data": "mitdb"}).recipe()
    assert setup.settings.pretrain_steps > 0
    assert (setup.settings.data, setup.settings.clients, setup.held_out) == ("sites", 3, 0.2)


def test_a_simulations_file_trains_as_it_did_there(set_up, site_folders):
    table = {"data": "synthetic", "dropout": 0.2, "fold": 1}
    setup = set_up(table, test_data=str(site_folders[0]))
    assert setup.settings.recipe() == resolve(table).recipe()
    assert (setup.settings.data, setup.settings.dropout, setup.held_out) == ("sites", 0, 0)


def test_a_resumed_run_keeps_its_settings_but_may_wait_for_fewer_sites(set_up, tmp_path):
    with claim(tmp_path, set_up({"rounds": 7, "clients": 5}).settings, resume=True):
        pass
    with claim(tmp_path, (settings := set_up({"clients": 4}).settings), resume=True):
        assert (settings.rounds, settings.clients) == (7, 4)
    changed = set_up({"rounds": 8}).settings
    with pytest.raises(InputError, match="rounds = 7"), claim(tmp_path, changed, resume=True):
        pass


@pytest.mark.parametrize(
    ("flags", "options", "cause"),
    [
        ({"patience": 3}, {}, "only in a simulation"),
        ({"clients": 2}, {}, "fewer than 3"),
        ({}, {"deadline": 0}, "--deadline"),
        ({}, {"held_out": 0.9}, "--held-out"),
        ({}, {"held_out": 0.1, "test_data": "mitdb"}, "--held-out"),
    ],
)
def test_bad_settings_are_explained(set_up, flags, options, cause):
    with pytest.raises(InputError, match=cause):
        set_up(flags, **options)


@pytest.mark.parametrize(
    ("endpoint", "address"),
    [
        (Endpoint(), "127.0.0.1:8470"),
        (Endpoint(host="::1"), "[::1]:8470"),
        (Endpoint(host="0.0.0.0", address="ecg.example.org"), "ecg.example.org:8470"),
        (Endpoint(address="ecg.example.org:443"), "ecg.example.org:443"),
    ],
)
def test_the_address_in_invitations(endpoint, address):
    assert endpoint.public_address(8470) == address


def test_a_bad_address_or_a_busy_port_is_explained():
    for address in ("https://ecg.example.org", "host:99999", "two words"):
        with pytest.raises(InputError, match="--address"):
            Endpoint(address=address).public_address(8470)
    with listen("127.0.0.1", 0, "--port") as taken, pytest.raises(InputError, match="in use"):
        listen("127.0.0.1", taken.getsockname()[1], "--port")


def test_an_operators_certificate_is_checked_as_a_site_would(tmp_path):
    authority = Authority(tmp_path)
    own, other = (authority.issue(name, ["ecg.example.org"]) for name in ("own", "other"))
    good = {"certificate": own.certificate, "key": own.key, "trust": str(authority.certificate)}
    assert Endpoint(**good).own_credentials("ecg.example.org:443") == own
    assert Endpoint(**good).sites_trust() == authority.certificate.read_text()
    for change, host, cause in (
        ({}, "other.example.org", "would not accept"),
        ({"trust": None}, "ecg.example.org", "would not accept"),
        ({"key": other.key}, "ecg.example.org", "cannot be used with"),
        ({"key": None}, "ecg.example.org", "go together"),
        ({"trust": str(own.key)}, "ecg.example.org", "holds no certificate"),
    ):
        with pytest.raises(InputError, match=cause):
            Endpoint(**good | change).own_credentials(f"{host}:443")


@pytest.mark.parametrize(
    "unit", ["server/fedecg-serve.service", "clients/edge/fedecg-join.service"]
)
def test_systemd_accepts_the_unit(unit, tmp_path):
    copy = tmp_path / Path(unit).name
    installed_here = str(Path(sys.executable).parent)
    copy.write_text((ROOT / unit).read_text().replace("/opt/fedecg/bin", installed_here))
    command = [system_tool("systemd-analyze"), "verify", copy]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, copy.name in done.stderr) == (0, False), done.stderr


def test_a_site_with_beats_but_no_window_of_the_rhythm_task_may_enrol(tmp_path):
    write_varied_cohort(tmp_path, 1)
    beats = wfdb.rdann(str(tmp_path / "s0000"), "atr").sample[1:40]
    wfdb.wrann("s0000", "atr", beats, ["R"] * len(beats), write_dir=str(tmp_path))
    dataset = first_look(str(tmp_path))
    assert {dataset.classes[label] for label in np.unique(dataset.windows.labels)} == {"R"}
