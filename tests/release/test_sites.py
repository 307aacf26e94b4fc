"""Homes that the release made, with keys that exist only while the test runs."""

import re

from tests.deployment.helpers import free_port
from tests.release.checks import assert_holds, assert_same_model, read_json, read_rounds
from tests.release.commands import TODAY, Command, run
from tests.release.sites import NAMES, federation


def roster(desk, place, *flags, tree=TODAY):
    listed = run(desk, "fedecg", "roster", place, *flags, tree=tree).stdout
    return [line.split() for line in listed.splitlines()]


def test_a_federation_that_the_release_began_goes_on_from_its_last_round(desk, released):
    with federation(desk, released, ("make.py", "stop_after", 1)) as (coordinator, *_):
        coordinator.ends(1)
    places = {"ward-0": ["--pin"], "served": []}
    rosters = {place: roster(desk, place, *flags, tree=released) for place, flags in places.items()}
    (first,) = read_rounds(desk / "served")
    assert [row[2] for row in rosters["ward-0"]] == ["this", "pinned", "pinned"]

    for place, rows in rosters.items():
        assert [row[:3] for row in roster(desk, place)] == [row[:3] for row in rows]
    assert [row[2] for row in roster(desk, "ward-1", "--pin")] == ["pinned", "this", "pinned"]
    with federation(desk, TODAY) as commands:
        for command in commands:
            command.ends()

    assert_holds(read_rounds(desk / "served")[0], first, within=0)
    # The release's memories do not show what led to them, so SCAFFOLD's start afresh, once.
    assert commands[0].stderr.count("the strategy forgets") == 1
    assert_same_model(desk / "served", desk / "finished-sites", within=1e-4)
    for name in NAMES:
        assert_same_model(desk / name, desk / "served", within=0)
    results = (read_json(desk / run / "result.json") for run in ("served", "finished-sites"))
    assert_holds(*results, apart=("seconds", "versions", "format", "test"))


def test_a_site_s_account_of_its_privacy_still_counts(desk, released):
    run(desk, "make.py", "equip", tree=released)
    port = free_port()
    line = ("sites.toml", "--out", "served", "--epsilon", 8, "--test-data", "synthetic:4")
    line += ("--models", "rhythm-net", "--port", port, "--address", f"127.0.0.1:{port}")
    line += ("--certificate", "own.pem", "--key", "own.key", "--trust", "authority.pem")
    (desk / "sites.toml").write_text("pretrain_steps = 0\n")
    (desk / "peers.txt").touch()
    with Command(desk, "fedecg", "serve", *line) as coordinator:
        coordinator.wait_for(lambda: "Status page" in coordinator.stderr)
        invitation = run(desk, "fedecg", "invite", "served", "ward").stdout.strip()
        line = ("--data", "synthetic:4", "--home", "home", "--roster", "peers.txt", "--epsilon", 9)
        line += ("--delta", 1e-5, "--privacy-unit", "client", "--budget", "account.json")
        refusal = run(desk, "fedecg", "join", invitation, *line, status=2).stderr
        assert re.search(r"ε .* 12\.\d", refusal), "two runs at 8 come to 12 or so"

        page = "https://127.0.0.1/fedecg/"
        link = run(desk, "fedecg", "invite", "served", "bed", "--phone", "--page", page).stdout
        assert link.startswith(page)
        run(desk, "fedecg", "revoke", "served", "ward")
    states = {row[0]: row[2] for row in roster(desk, "served")}
    assert states == {"bed": "invited", "ward": "revoked"}
