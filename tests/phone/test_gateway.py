"""The phones' gateway and invitations. These need neither Node nor a browser."""

import json
import secrets
import time
from contextlib import ExitStack
from http.client import HTTPSConnection
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import httpx
import numpy as np
import pytest
import segno
from typer.testing import CliRunner

from fedecg.cli import app
from fedecg.deployment.certificates import trust_in
from fedecg.deployment.phones import frames, gateway, page
from fedecg.deployment.phones.link import as_qr_code
from fedecg.deployment.phones.switchboard import Switchboard
from fedecg.errors import InputError
from fedecg.federation.relay import Parcel
from tests.deployment.helpers import behind_nginx
from tests.phone.desk import open_desk

CALLS = ["attend", "wait", "take", "reply", "pause", "leave", "model", "synthetic"]
QUESTION, ANSWER = Parcel({"kind": "briefing"}, {"body": b"?"}), Parcel({}, {"body": b"!"})


@pytest.fixture
def desk(tmp_path, monkeypatch):
    (tmp_path / "page").mkdir()
    (tmp_path / "page/index.html").write_text("<h1>page</h1>")
    (tmp_path / "private.txt").write_text("not the page's")
    monkeypatch.setattr(page, "FOLDER", tmp_path / "page")
    with open_desk(tmp_path / "run") as desk:
        yield desk


def caller(desk, address=None, authority=None):
    return httpx.Client(
        base_url=f"https://{address or desk.federation.address}/v1/phone",
        headers={"Authorization": f"Bearer {secrets.token_hex(32)}"},
        verify=trust_in(authority or desk.federation.authority),
        trust_env=False,
        timeout=60,
    )


def enrolment(desk, name):
    token = desk.registry.invite(name, 1).token
    return {"name": name, "token": token, "public_key": secrets.token_hex(32)}


def seated(desk, name, **place):
    phone = caller(desk, **place)
    assert phone.post("enrol", json=enrolment(desk, name)).json()["terms"]["run"] == desk.terms.run
    return phone, phone.post("attend").json()["seat"]


def stop_the_clock(monkeypatch):
    """Keep allowances from refilling."""
    now = time.monotonic()
    frozen = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr("fedecg.deployment.phones.limits.time", frozen)


def invite(desk, *flags):
    arguments = ["invite", str(desk.registry.folder.parent), "one", *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_every_call_needs_an_enrolled_secret(desk):
    stranger, (revoked, seat) = caller(desk), seated(desk, "one")
    desk.registry.revoke("one")
    for call in CALLS:
        assert stranger.post(call).status_code == 401
        assert stranger.post(call, headers={"Authorization": ""}).status_code == 401
        assert revoked.post(f"{call}?seat={seat}").status_code == 403
    assert not desk.switchboard.online()
    assert revoked.headers["Authorization"][7:] not in desk.registry.path.read_text()


def test_an_invitation_serves_one_phone(desk):
    first, second, own = caller(desk), caller(desk), enrolment(desk, "one")
    assert first.post("enrol", json=own | {"token": "guess"}).status_code == 403
    assert first.post("enrol", json=own, headers={"Authorization": ""}).status_code == 401
    assert first.post("enrol", json=own).is_success
    assert first.post("enrol", json=own).is_success
    assert "another browser" in second.post("enrol", json=own).text


@pytest.mark.parametrize(
    ("body", "status"), [(b"", 400), (b"[" * 1000, 400), (b"\xff", 400), (b" " * 1025, 413)]
)
def test_a_bad_enrolment_is_turned_away(desk, body, status):
    assert caller(desk).post("enrol", content=body).status_code == status


def test_a_page_of_the_first_protocol_is_told_to_upgrade(desk):
    phone, seat = seated(desk, "one")
    where = {"seat": seat, "message": desk.switchboard.send(seat, QUESTION)}
    said = json.dumps({"name": "one", "public_key": "a" * 64}).encode()
    answer = phone.post("reply", params=where, content=frames.pack(Parcel({}, {"body": said})))
    assert (answer.status_code, "one must upgrade" in answer.text) == (403, True)


def test_a_message_stays_until_answered_and_is_only_for_its_phone(desk):
    (phone, seat), (other, _) = seated(desk, "one"), seated(desk, "two")
    number = desk.switchboard.send(seat, QUESTION)
    where = {"seat": seat, "message": number}
    assert phone.post("wait", params={"seat": seat, "seen": 0}).json() == {"message": number}
    for call in ("take", "reply", "pause"):
        assert other.post(call, params=where).status_code == 409
    for _ in range(2):
        assert phone.post("take", params=where).content == frames.pack(QUESTION)
    assert desk.switchboard.collect([number]) == {}
    for parcel in (ANSWER, Parcel({}, {"body": b"second thoughts"})):
        assert phone.post("reply", params=where, content=frames.pack(parcel)).is_success
    phone.post("pause", params=where)
    assert desk.switchboard.collect([number])[number].blobs == ANSWER.blobs


def test_a_bad_reply_is_turned_away_and_the_message_stays(desk):
    phone, seat = seated(desk, "one")
    where, good = (
        {"seat": seat, "message": desk.switchboard.send(seat, QUESTION)},
        frames.pack(ANSWER),
    )
    heads = [{"sizes": {"a": -1}}, {"sizes": {}, "refusals": {"a": 1}}, {"sizes": {}, "format": 2}]
    framed = [len(h).to_bytes(4, "little") + h.encode() for h in map(json.dumps, heads)]
    for body in (b"", good[:-1], good + b"x", b"\xff" * 99, *framed):
        assert phone.post("reply", params=where, content=body).status_code == 400
    assert phone.post("reply", params=where, content=bytes((4 << 20) + 1)).status_code == 413
    assert phone.post("take", params=where | {"seat": "x"}).status_code == 400
    assert phone.post("take", params=where).status_code == 200


def test_a_flood_is_slowed_and_others_are_served(desk, monkeypatch):
    (greedy, _), (modest, _), stranger = seated(desk, "one"), seated(desk, "two"), caller(desk)
    stop_the_clock(monkeypatch)
    for flooder in (greedy, stranger):
        assert [flooder.post("attend").status_code for _ in range(205)][-1] == 429
    assert modest.post("attend").is_success


def test_oversize_replies_and_unknown_calls_count_too(desk, monkeypatch):
    (phone, seat), stranger = seated(desk, "one"), caller(desk)
    where = {"seat": seat, "message": desk.switchboard.send(seat, QUESTION)}
    stop_the_clock(monkeypatch)
    for _ in range(5):
        assert phone.post("reply", params=where, content=bytes((4 << 20) + 1)).status_code == 413
    assert phone.post("attend").status_code == 429
    answers = [stranger.post("nothing") for _ in range(205)]
    assert (answers[0].status_code, answers[-1].status_code) == (404, 429)
    assert all("default-src 'none'" in a.headers["Content-Security-Policy"] for a in answers)


def test_unfinished_replies_are_few_and_time_out(desk, monkeypatch):
    monkeypatch.setattr(gateway, "_REPLY_S", 3)
    phone, seat = seated(desk, "one")
    call = f"reply?seat={seat}&message={desk.switchboard.send(seat, QUESTION)}"
    headers = {"Authorization": phone.headers["Authorization"], "Content-Length": "100"}
    trust = trust_in(desk.federation.authority)
    with ExitStack() as stack:
        lines = [HTTPSConnection(desk.federation.address, context=trust) for _ in range(4)]
        for line in lines:
            stack.callback(line.close)
            line.connect()
        for line in lines:
            line.request("POST", f"/v1/phone/{call}", b"half", headers)
        assert sorted(line.getresponse().status for line in lines) == [429, 503, 503, 503]
    assert phone.post(call, content=frames.pack(ANSWER)).is_success


def test_no_step_waits_for_a_phone_that_is_silent_or_has_come_back():
    switchboard = Switchboard(silence_s=0.2)
    first = switchboard.attend("key")
    number = switchboard.send(first.node_id, QUESTION)
    second = switchboard.attend("key")
    assert switchboard.collect([number]) == {number: None}
    number = switchboard.send(second.node_id, QUESTION)
    time.sleep(0.3)
    assert switchboard.collect([number]) == {number: None}
    assert switchboard.hear("key", second.node_id) is None


def test_the_page_needs_its_path_and_has_a_strict_policy(desk):
    browser, root = caller(desk), f"https://{desk.federation.address}"
    address = root + page.page_path(desk.terms.run)
    found = browser.get(address)
    policy = found.headers["Content-Security-Policy"]
    assert found.text == "<h1>page</h1>"
    assert {word for rule in policy.split("; ") for word in rule.split()[1:]} == {
        "'none'",
        "'self'",
        "'wasm-unsafe-eval'",
    }
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    for wrong in (f"{root}/phone/{'0' * 32}/", f"{root}/phone/é/", f"{address}..%2Fprivate.txt"):
        assert browser.get(wrong).status_code == 404


def test_the_nginx_configuration_carries_a_phone(desk, tmp_path):
    with behind_nginx(tmp_path, desk.federation.address) as (address, authority):
        phone, seat = seated(desk, "one", address=address, authority=authority)
        assert desk.switchboard.online() == [seat]
        assert phone.get(f"https://{address}{page.page_path(desk.terms.run)}").is_success


def test_invite_prints_one_link_and_shows_its_code(desk):
    done = invite(desk, "--phone")
    (link,) = done.stdout.splitlines()
    fields = dict(parse_qsl(urlsplit(link).fragment))
    assert caller(desk).get(link).is_success
    own = {"name": "one", "token": fields["token"], "public_key": "ab" * 32}
    assert caller(desk).post("enrol", json=own).is_success
    assert as_qr_code(link) in done.stderr
    assert "authority.pem" in done.stderr and "only this machine" in done.stderr

    rows = as_qr_code(link).splitlines()
    dark = [[c not in lit for c in row] for row in rows for lit in ("█▀", "█▄")]
    expected = np.array(list(segno.make_qr(link, error="L").matrix_iter()), bool)
    assert np.array_equal(np.array(dark)[: len(expected)], expected)


def test_with_no_page_invite_says_what_is_missing(desk):
    (page.FOLDER / "index.html").unlink()
    with pytest.raises(InputError, match=r"Node\.js 20"):
        invite(desk, "--phone")
    for wrong in ("http://example.org/", "https://example.org/#a", "https://[", ""):
        with pytest.raises(InputError, match="--page cannot be"):
            invite(desk, "--page", wrong)
    assert not desk.registry.read().sites
    assert invite(desk, "--page", "https://example.org/p/").stdout.startswith(
        "https://example.org/p/#"
    )
