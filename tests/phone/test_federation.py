"""Real runs: browsers beside Python sites, and three engines alone with differential privacy."""

import json
from contextlib import ExitStack
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import torch
from scipy import stats

from fedecg.deployment.phones import frames
from fedecg.deployment.site.choices import REPLY_S
from fedecg.deployment.site.holdings import Holdings
from fedecg.deployment.terms import Terms
from fedecg.models import builtin
from fedecg.models.file import load_ensemble
from fedecg.models.network import build_network, get_weights
from fedecg.privacy.mechanism import RADIUS, Mechanism
from fedecg.strategies.fedavg import NOTHING
from fedecg.training.local import LocalTrainer, Start
from tests.data.builders import write_twelve
from tests.data.readers import layouts
from tests.deployment.helpers import MEMBERS, SMALL_TOML, write_sites
from tests.deployment.test_findings import SNOMED, recordings
from tests.phone.browser import BROWSERS
from tests.phone.runs import await_training, finish, hold, release, running, site, watched
from tests.phone.tools import built_page

pytestmark = pytest.mark.phone

SUMMED = [
    ["bed1", "bed2", "ward"],
    ["bed1", "bed2", "ward"],  # bed3 was the fourth, until its tab was closed
    ["bed1", "bed2", "ward"],
    ["bed1", "bed2", "bed3", "ward"],
]


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    top = tmp_path_factory.mktemp("phones")
    with ExitStack() as stack:
        serve, phone = stack.enter_context(running(top, SMALL_TOML, "--rounds", 4, "--held-out", 0))
        (data,) = write_sites(top, 1, 3)
        ward = stack.enter_context(site(top, "ward", data))
        bed1, bed2 = phone(0, "bed1", layouts.apple_watch, 512), phone(1, "bed2")
        bed3 = phone(2, "bed3", layouts.polar_sensor_logger)
        hold(bed1, 1)
        bed1.join()
        bed2.join()

        await_training(bed1, 1)
        hold(bed3, 2)
        bed3.join()
        bed3.sees("Waiting for a round")
        release(bed1, then_hold=3)
        await_training(bed3, 2)
        hold(bed2, 3)
        bed3.device.close_tab()

        # In round 3 the tab is opened again, one screen locks, and one phone loses its signal.
        await_training(bed1, 3)
        await_training(bed2, 3)
        bed3.open()
        bed3.tap("Training")
        bed3.sees("Waiting for a round")
        with bed1.device.frozen():
            bed2.device.set_offline(True)
            release(bed2)
            bed2.sees("No connection")
            bed2.device.set_offline(False)
        release(bed1)

        phones = {"bed1": bed1, "bed2": bed2, "bed3": bed3}
        seen = finish(top, serve, phones.values())
        ward.ends()
        seen.data, seen.texts = data, {name: each.text() for name, each in phones.items()}
        seen.rounds = {name: watched(each) for name, each in phones.items()}
        seen.errors = [error for each in phones.values() for error in each.errors]
        seen.home = bed1.home
        seen.traffic = [
            (request.method, request.url, request.headers, request.post_data_buffer or b"")
            for request in bed1.requests
        ]
        bed1.tap("Recordings", "diary-bed1-NSR")
        bed1.sees("By the run's model of round 4")
    return seen


def test_a_closed_tab_is_recovered_from_and_every_phone_returns(story):
    assert [line["sites"] for line in story.lines] == SUMMED
    assert not any(line["abandoned"] for line in story.lines)
    assert "helped in 4 rounds" in story.texts["bed2"]
    assert "helped in 1 round." in story.texts["bed3"]
    assert not story.errors


@pytest.fixture
def one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


def test_each_round_gives_the_plain_mean_of_the_updates(story, one_thread):
    terms = Terms.load(story.top / "ward/terms.json")
    held = Holdings.load(str(story.data), terms, scores=True).training()
    windows = held.signals, held.labels
    ward = LocalTrainer("ward", *windows, 4, MEMBERS, terms.recipe)  # a site's training repeats
    models = [story.rounds["bed1"][number]["starts"] for number in range(1, 5)] + [story.final]
    for number, names in enumerate(SUMMED, 1):
        before, after = models[number - 1], models[number]
        starts = {m: Start(before[m].astype(np.float32), NOTHING, None) for m in MEMBERS}
        own = ward.train(number, starts)
        phones = [story.rounds[name][number] for name in names[:-1]]
        weights = [*(phone["weight"] for phone in phones), ward.window_count]
        assert len(set(weights)) == len(names)
        for member, layout in story.layouts.items():
            updates = [*(phone["updates"][member] for phone in phones), own[member].update]
            assert min(np.abs(update[: layout.parameters]).max() for update in updates) > 1e-4
            mean = np.average(updates, 0, weights)
            change, _, statistics, _ = layout.unpack_mean(mean, before[member])
            moved = (after[member] - before[member])[: len(change)]
            np.testing.assert_allclose(moved, change, rtol=0, atol=1e-6)
            np.testing.assert_allclose(after[member][len(change) :], statistics, 1e-4, 1e-4)


def test_nothing_leaves_a_phone_but_its_name_its_key_and_masked_bytes(story):
    """Every byte of every request is accounted for."""
    files = {"", *(file.name for file in built_page().iterdir())}
    api, masked = story.home.partition("/phone/")[0] + "/v1/phone/", []
    usual = {"accept", "accept-language", "authorization", "origin", "referer", "user-agent"}
    for method, url, headers, body in story.traffic:
        own = {name for name in headers if not name.startswith(("sec-", "upgrade-", "service-"))}
        assert own <= usual
        if method == "GET":
            assert url.removeprefix(story.home) in files and not body
            continue
        assert method == "POST" and url.startswith(api)
        call, query = urlsplit(url).path.rpartition("/")[2], parse_qs(urlsplit(url).query)
        assert query.keys() <= {"seat", "seen", "message", "after"}
        assert all(value.lstrip("-").isdecimal() for (value,) in query.values())
        if call == "enrol":
            assert json.loads(body).keys() == {"name", "token", "public_key"}
        elif call == "reply":
            parcel = frames.unpack_reply(body)
            assert not parcel.fields["refusals"]
            said = parcel.blobs.pop("body", b"kept")
            if said != b"kept":
                told = json.loads(said)
                assert len(told.pop("public_key")) == 64
                assert told == {
                    "name": "bed1",
                    "members": list(MEMBERS),
                    "protocol": 2,
                    "min_cohort": 3,
                    "colluding": 0,
                    "security_bits": 40,
                    "exclusive": False,
                    "takes_synthetic": False,
                    "refusal": "",
                }
            assert parcel.blobs.keys() <= {f"step/{member}" for member in MEMBERS}
            assert all(step.startswith(b"fedecg\2") for step in parcel.blobs.values())
            masked += [step[8:] for step in parcel.blobs.values()]
        else:
            assert call in ("attend", "wait", "take", "model") and not body

    # The server took each step, so each has exactly the size that the protocol gives it.
    uploads = [step for step in masked if len(step) > 4096]
    assert len(uploads) >= len(SUMMED) * len(MEMBERS)
    for part in (*uploads, b"".join(uploads)):
        assert stats.chisquare(np.bincount(np.frombuffer(part, np.uint8))).pvalue > 1e-9
    everything = repr([each[:3] for each in story.traffic]).encode()
    everything += b"".join(each[3] for each in story.traffic)
    recording = (story.top / "diary-bed1-NSR.csv").read_text()
    secrets = [layouts.PATIENT, "Watch6", recording.splitlines()[200]]
    assert all(secret in recording for secret in secrets)
    assert not [s for s in (*secrets, "diary", '"NSR"', '"AFIB"') if s.encode() in everything]


def write_hospital(folder, cohort):
    for own, leads, codes in recordings(cohort, 16):
        diagnosis = [f"#Dx: {SNOMED.get(codes[0], 164890007)}"]
        signals = np.array([*leads.signals.values()])
        write_twelve(folder / own.name, signals, leads.fs_hz, comments=diagnosis)
    return folder


def test_a_phone_trains_findings_beside_hospitals_from_the_built_in_model(tmp_path, one_thread):
    members = ("lead-net", "ann-v1")
    settings = f"models = {list(members)}\nlocal_steps = 4\n"
    flags = ["--task", "findings", "--init", "builtin", "--clients", 4, "--held-out", 0]
    data = {f"ward{n}": write_hospital(tmp_path / f"data{n}", 101 + n) for n in range(3)}
    with ExitStack() as stack:
        serve, phone = stack.enter_context(running(tmp_path, settings, *flags, "--rounds", 1))
        wards = [
            stack.enter_context(site(tmp_path, name, folder, "--min-examples", 16, "--no-alone"))
            for name, folder in data.items()
        ]
        bed = phone(0, "bed")
        bed.join()
        seen = finish(tmp_path, serve, [bed])
        for ward in wards:
            ward.ends()
        sent = watched(bed)[1]
        bed.tap("Recordings", "diary-bed-AFIB")
        bed.sees("By the run's model of round 1", "Part of the model", "One lead")
        assert not bed.errors

    terms, start = Terms.load(tmp_path / "ward0/terms.json"), load_ensemble(builtin.FILE)
    assert (terms.recipe.optimiser, terms.recipe.strategy) == ("muon", "fedavgm")
    assert seen.lines[0]["sites"] == ["bed", *data] and sent["updates"].keys() == {"lead-net"}
    blueprint = start.description.blueprint
    first = {m: get_weights(build_network(m, blueprint)) for m in members} | start.weights()
    starts = {m: Start(seen.layouts[m].flatten(first[m])) for m in members}
    updates = {member: [] for member in members}
    updates["lead-net"].append((sent["updates"]["lead-net"], sent["weight"]))
    for name, folder in data.items():
        held = Holdings.load(str(folder), terms, scores=True).training()
        ward = LocalTrainer(name, held.signals, held.labels, 11, members, terms.recipe)
        for member, outcome in ward.train(1, starts).items():
            updates[member].append((outcome.update, ward.window_count))
    assert np.abs(sent["updates"]["lead-net"][:1000]).max() > 1e-4
    for member, layout in seen.layouts.items():
        values, weights = zip(*updates[member], strict=True)
        moved = (seen.final[member] - starts[member].weights)[: layout.parameters]
        mean = np.average(values, 0, weights)[: layout.parameters]
        np.testing.assert_allclose(moved, mean, rtol=0, atol=1e-6)


def test_browsers_alone_clip_and_add_the_noise_that_the_run_accounts_for(tmp_path):
    settings = SMALL_TOML.replace("share = 0.0", "share = 0.25\nepsilon = 8\nclip = 0.01")
    settings = settings.replace("local_steps = 2", "local_steps = 3")
    with running(tmp_path, settings, "--rounds", 1) as (serve, phone):
        phones = [phone(number, name, engine=name) for number, name in enumerate(BROWSERS)]
        for each in phones:
            each.connect()
            assert "ε = 15.7, δ" in each.text() and "lowers that to 8" in each.text()
            each.tap("Agree and train")
        seen = finish(tmp_path, serve, phones)
        sent = [watched(each)[1] for each in phones]
    spent = json.loads((tmp_path / "run/result.json").read_text())["privacy"]
    sigma = Mechanism(spent["clip"], spent["noise_multiplier"], 3, spent["delta"]).sigma
    assert seen.lines[0]["training_seconds"] >= REPLY_S
    assert spent["releases"] == 1 and {each["weight"] for each in sent} == {1}
    for each in sent:
        assert (
            stats.kstest(np.concatenate([*each["updates"].values()]) / sigma, "norm").pvalue > 1e-7
        )
    for member, layout in seen.layouts.items():
        change = np.mean([each["updates"][member] for each in sent], 0) * spent["clip"] / RADIUS
        moved = seen.final[member] - sent[0]["starts"][member]
        np.testing.assert_allclose(moved[: layout.parameters], change, rtol=0, atol=1e-6)
