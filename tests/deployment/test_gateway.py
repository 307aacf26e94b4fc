"""What can be reached from outside, on a real gateway with a real SuperLink behind it."""

import base64
import threading
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from flwr.serverapp import ServerApp
from safetensors.numpy import save

from fedecg.deployment.certificates import Authority, trust_in
from fedecg.deployment.coordinator.endpoint import Endpoint
from fedecg.deployment.coordinator.registry import Registry
from fedecg.deployment.coordinator.serve import open_doors
from fedecg.deployment.coordinator.setup import read_setup
from fedecg.deployment.coordinator.status import Status
from fedecg.deployment.site import join
from fedecg.deployment.site.choices import parse_choices
from fedecg.deployment.site.home import Home
from fedecg.deployment.site.participant import MODEL, Participant
from fedecg.errors import InputError
from fedecg.federation.queries import Queries, build_node_app
from fedecg.federation.superlink import make_bundle
from fedecg.federation.supernode import Route, answer_messages
from fedecg.progress import show_progress
from tests.deployment.helpers import behind_nginx, wait_for


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    out = tmp_path_factory.mktemp("gateway")
    registry = Registry(out)
    with show_progress(quiet=True) as progress:
        setup = read_setup(out, None, {}, progress)
        doors = open_doors(setup, Endpoint(port=0), registry, Status(20), progress)
        with doors as (link, terms), link.running():
            yield SimpleNamespace(registry=registry, link=link, progress=progress, terms=terms)


@pytest.fixture
def outsider(server):
    federation = server.registry.read()
    with httpx.Client(
        base_url=f"https://{federation.address}",
        verify=trust_in(federation.authority),
        trust_env=False,
        timeout=60,
    ) as client:
        yield client


@pytest.fixture
def invited(server, tmp_path):
    invitation = server.registry.invite(tmp_path.name, hours=1)
    home = Home(tmp_path / "home")
    home.settle(invitation.name, invitation.run)
    return invitation, home


def claiming(home):
    return {"flwr-public-key": base64.b64encode(home.link_public_key().encode()).decode()}


@pytest.mark.parametrize(
    "path",
    [
        "/v1/control/start-run",
        "/v1/control/register-node",
        "/v1/runtime/acquire-task",
        "/v1/fleet/register-node",
        "/v1/fleet/..%2Fcontrol%2Flist-nodes",
        "/v1/fleet/%2E%2E/control/list-nodes",
        "/v1/fleet/pull-messages%3F",
        "/docs",
        "/",
    ],
)
def test_only_fleet_calls_pass_even_for_an_enrolled_key(outsider, invited, path):
    join.ask_to_connect(*invited)
    assert outsider.post(path, headers=claiming(invited[1])).status_code == 404


def test_a_call_needs_an_enrolled_key_and_its_signature(outsider, invited):
    headers = claiming(invited[1]) | {"content-type": "application/protobuf"}
    assert outsider.post("/v1/fleet/pull-messages", headers=headers).text == "Unauthorized"
    join.ask_to_connect(*invited)
    unsigned = outsider.post("/v1/fleet/pull-messages", headers=headers)
    assert (unsigned.status_code, "SuperNode authentication" in unsigned.text) == (401, True)


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"", 400), (b"[]", 400), (b"[" * 4000, 400), (b" " * 5000, 413)],
    ids=range(4),
)
def test_garbage_is_not_a_check_in(outsider, body, status):
    assert outsider.post("/v1/check-in", content=body).status_code == status


def test_an_invitation_serves_one_home_only(invited, tmp_path):
    invitation, _ = invited
    assert join.ask_to_connect(*invited).node_id == join.ask_to_connect(*invited).node_id
    other = Home(tmp_path / "other")
    other.settle(invitation.name, invitation.run)
    with pytest.raises(InputError, match="already been used"):
        join.ask_to_connect(invitation, other)


def test_a_revoked_site_is_turned_away_and_dropped_from_the_link(server, outsider, invited):
    node_id = join.ask_to_connect(*invited).node_id
    server.registry.revoke(invited[0].name)
    assert outsider.post("/v1/fleet/pull-messages", headers=claiming(invited[1])).status_code == 401
    assert server.link.key_of(node_id) is None
    with pytest.raises(InputError, match="has revoked"):
        join.ask_to_connect(*invited)


def test_another_release_is_refused_before_the_invitation_is_spent(server, invited, monkeypatch):
    monkeypatch.setattr(join, "release", lambda: "fedecg 9.9, flwr 1.42")
    with pytest.raises(InputError, match=r"the site fedecg 9\.9.*Install the same"):
        join.ask_to_connect(*invited)
    assert server.registry.read().sites[invited[0].name].state == "invited"


def test_a_site_says_nothing_to_a_server_of_another_authority(server, invited, tmp_path):
    invitation, home = invited
    invitation.authority = Authority(tmp_path).certificate.read_text()
    with pytest.raises(InputError, match="is not the coordinator"):
        join.ask_to_connect(invitation, home)
    assert server.registry.read().sites[invitation.name].state == "invited"


def test_a_site_that_knows_no_16_bit_lanes_is_told_to_upgrade(server, invited, monkeypatch):
    monkeypatch.setitem(vars(server.terms.recipe), "lane_bits", 16)
    with monkeypatch.context() as older:
        older.setattr(join, "LANES_HEADER", "Other")
        with pytest.raises(InputError, match="16-bit lanes, so the site must upgrade"):
            join.ask_to_connect(*invited)
    assert join.ask_to_connect(*invited).terms.recipe.lane_bits == 16


def test_a_wrong_clock_is_named(invited, monkeypatch):
    now = join.time.time
    monkeypatch.setattr(join, "time", SimpleNamespace(time=lambda: now() + 3600))
    with pytest.raises(join.Unreachable, match="clock is too far ahead"):
        join.ask_to_connect(*invited)


def test_the_status_page_needs_its_token_and_only_reads(server):
    address = (server.registry.folder / "status-address.txt").read_text().strip()
    with httpx.Client(trust_env=False, timeout=60) as browser:
        assert "Federation status" in browser.get(address).text
        assert browser.post(address).status_code == 405
        for guess in ("", "x", "é"):
            assert browser.get(f"{address.rpartition('/')[0]}/{guess}").status_code == 403


def deliver(server, invitation, home, bundle=None, before=lambda contacts: None):
    """Send a model of two chunks to a real node, in a run of `bundle`."""
    model = save({"weights": np.random.default_rng(0).random(800_000)})
    home.authority.write_text(invitation.authority)
    node_id = join.ask_to_connect(invitation, home).node_id
    host = Participant(home, parse_choices({"data": "unread"}), server.progress)
    route = Route(invitation.address, home.authority, home.link_key, node_id)
    contacts = []
    node = threading.Thread(
        target=answer_messages,
        args=(build_node_app(lambda _: host), route),
        kwargs={"until": home.model.exists, "on_contact": contacts.append, "on_fault": print},
        daemon=True,
    )
    app, answers = ServerApp(), []

    @app.main()
    def main(grid, context):
        queries = Queries(grid)
        wait_for(lambda: node_id in queries.online())
        before(contacts)
        queries.ask(node_id, MODEL, model)
        answers.extend(wait_for(lambda: list(queries.answers())))

    node.start()
    server.link.run(app, bundle)
    node.join(60)
    assert answers == [(node_id, b"kept")]
    assert home.model.read_bytes() == model


def test_a_node_runs_its_installed_app_and_not_the_servers_code(server, invited, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')\nclient_app = server_app = None\n"
    deliver(server, *invited, make_bundle({"app.py": code.encode()}))
    assert not (tmp_path / "ran").exists()
    assert not list(tmp_path.rglob("app.py"))


def test_a_node_reports_an_outage_and_outlasts_it(server, invited):
    def cut_off(contacts):
        assert contacts == []
        address, server.link.address = server.link.address, None  # the gateway now says 503
        server.link.on_push()
        wait_for(lambda: False in contacts)
        server.link.address, heard[:] = address, [contacts]

    heard = []
    deliver(server, *invited, before=cut_off)
    assert heard[0][-1] is True


def test_a_node_says_why_a_call_was_refused(server, invited):
    (invitation, home), faults = invited, []
    home.authority.write_text(invitation.authority)
    route = Route(invitation.address, home.authority, home.link_key, node_id=2)  # never checked in
    answer_messages(None, route, until=lambda: False, on_contact=print, on_fault=faults.append)
    (fault,) = faults
    assert "HTTP 40" in fault
    assert "/v1/fleet/" in fault


def test_the_nginx_configuration_carries_a_site_and_nothing_else(server, invited, tmp_path):
    invitation, home = invited
    with behind_nginx(tmp_path, invitation.address) as (invitation.address, invitation.authority):
        deliver(server, invitation, home)
        url, trust = f"https://{invitation.address}", trust_in(invitation.authority)
        refused = httpx.post(f"{url}/v1/control/list-nodes", verify=trust, trust_env=False)
        assert (refused.status_code, "nginx" in refused.text) == (404, True)
