"""Invitations, the registry, rosters and pins, with no network."""

import time

import pytest

from fedecg.deployment.certificates import Authority
from fedecg.deployment.coordinator import registry as registry_module
from fedecg.deployment.coordinator.registry import Denied, Registry
from fedecg.deployment.invitation import read_invitation
from fedecg.deployment.records import fingerprint
from fedecg.deployment.roster import roster_lines
from fedecg.deployment.site.home import Home, read_pins
from fedecg.errors import InputError
from fedecg.secagg.errors import Refusal

A, B = "a" * 64, "b" * 64


@pytest.fixture
def registry(tmp_path):
    registry = Registry(tmp_path / "run")
    with registry.changing(create=True) as federation:
        federation.address = "ecg.example.org:443"
        federation.authority = Authority(registry.folder).certificate.read_text()
    return registry


@pytest.fixture
def home(tmp_path):
    home = Home(tmp_path / "home")
    home.settle("ward", "run")
    return home


def test_an_invitation_survives_a_file_and_a_mail_program(registry, tmp_path):
    invitation = registry.invite("Süd-3", 1)
    line = invitation.to_line()
    (tmp_path / "saved").write_text(f"{line}\r\n", encoding="utf-8-sig")
    assert line.replace("-", "").replace("_", "").isalnum()
    for given in (line, f" {line[:70]}\n{line[70:]}\n", str(tmp_path / "saved")):
        assert read_invitation(given) == invitation
    assert invitation.token not in registry.path.read_text()


def test_a_cut_or_mistyped_invitation_is_noticed(registry):
    line = registry.invite("ward", 1).to_line()
    for at in range(9, len(line) - 2, 13):
        for broken in (line[:at], line[:at] + "AB"[line[at] == "A"] + line[at + 1 :]):
            with pytest.raises(InputError, match="cut short or damaged"):
                read_invitation(broken)
    for given, cause in (("", "neither"), ("a\0b", "neither"), ("fedecg2_abc", "newer")):
        with pytest.raises(InputError, match=cause):
            read_invitation(given)


def test_an_invitation_expires_unless_it_was_used(registry, monkeypatch):
    used, unused = registry.invite("used", 1), registry.invite("unused", 1)
    registry.enrol("used", used.token, "link", A)
    later = time.time() + 3601
    monkeypatch.setattr(registry_module.time, "time", lambda: later)
    registry.enrol("used", used.token, "link", A)
    with pytest.raises(Denied, match="expired"):
        registry.enrol("unused", unused.token, "other", B)


def test_a_token_is_for_one_name_and_a_new_one_replaces_it(registry):
    old, other = registry.invite("ward", 1), registry.invite("other", 1)
    new = registry.invite("ward", 1)
    for token in (old.token, other.token, ""):
        with pytest.raises(Denied, match="does not know"):
            registry.enrol("ward", token, "link", A)
    registry.enrol("ward", new.token, "link", A)
    with pytest.raises(Denied, match="another site has these keys"):
        registry.enrol("other", other.token, "link", B)
    with pytest.raises(InputError, match="already joined"):
        registry.invite("ward", 1)


@pytest.mark.parametrize("name", ["", "../up", "two words", "-flag", "a\n", "<b>", "x" * 65])
def test_a_name_must_be_plain(registry, name):
    with pytest.raises(InputError, match="cannot name a site"):
        registry.invite(name, 1)


def test_mistakes_at_the_coordinator_are_explained(registry, tmp_path):
    registry.invite("ward-1", 1)
    with pytest.raises(InputError, match="Did you mean 'ward-1'"):
        registry.revoke("ward1")
    with pytest.raises(InputError, match="--hours"):
        registry.invite("ward-2", float("nan"))
    with pytest.raises(InputError, match="Start fedecg serve"):
        Registry(tmp_path / "none").revoke("ward-1")
    for content, cause in (("{", "damaged"), ('{"format": 2}', "newer")):
        registry.path.write_text(content)
        with pytest.raises(InputError, match=cause):
            registry.invite("ward-2", 1)


def test_a_home_belongs_to_one_site_of_one_run(home):
    for name, run in (("other", "run"), ("ward", "other")):
        with pytest.raises(InputError, match="another --home"):
            Home(home.path).settle(name, run)
    again = Home(home.path)
    again.settle("ward", "run")
    assert (again.identity, again.link_public_key()) == (home.identity, home.link_public_key())


def test_pinning_shuts_out_later_peers(home):
    with pytest.raises(InputError, match="met no peer"):
        roster_lines(home.path, pin=True)
    home.meet({"first": A})
    assert roster_lines(home.path, pin=True)[0].split() == ["first", fingerprint(A), "pinned"]
    for offered in ({"first": A, "later": B}, {"first": B}):
        with pytest.raises(Refusal, match="has not pinned"):
            home.meet(offered)
    assert home.roster().keys() == {"first", "ward"}
    home.pin({})
    assert home.roster().keys() == {"ward"}


def test_a_printed_roster_can_be_pinned(registry, tmp_path):
    for name, key in (("kept", A), ("gone", B)):
        registry.enrol(name, registry.invite(name, 1).token, name, key)
    registry.revoke("gone")
    registry.invite("awaited", 1)
    file = tmp_path / "roster.txt"
    file.write_text("\n".join(roster_lines(tmp_path / "run")))
    assert read_pins(file) == {"kept": fingerprint(A)}
    file.write_text(f"# ours\nkept {fingerprint(A)[:-1]}\n")
    with pytest.raises(InputError, match="line 2"):
        read_pins(file)
