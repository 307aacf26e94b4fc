"""The store that the released page wrote in a real browser, under today's page and coordinator."""

import csv
import re
from base64 import b64encode

import pytest

from fedecg.inference.packing import pack_model
from fedecg.models.file import load_ensemble
from tests.deployment.helpers import free_port
from tests.phone.browser import Phone, open_browser
from tests.phone.tools import SOURCES, built_page, node
from tests.release.commands import TODAY, Command, run

pytestmark = pytest.mark.phone

# The page's cached copy goes, as it does at an update. The store stays.
FORGET_PAGE = """async () => {
  for (const each of await navigator.serviceWorker.getRegistrations()) await each.unregister();
  for (const name of await caches.keys()) await caches.delete(name);
}"""
# As if the run had made it, which would take the released coordinator minutes.
KEEP_MODEL = """async (text) => {
  const done = (r) => new Promise((resolve) => r.onsuccess = () => resolve(r.result));
  const kept = (await done(indexedDB.open("fedecg"))).transaction("kept", "readwrite");
  const {run} = (await done(kept.objectStore("kept").get("membership"))).invitation;
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  await done(kept.objectStore("kept").put({run, round: 6, packed}, "model"));
}"""


def build_released_page(released):
    node("--version")
    (released / "clients/phone/node_modules").symlink_to(SOURCES / "node_modules")
    node("-e", f"process.chdir('{released}/clients/phone'); import(process.cwd() + '/build.js')")
    return released / "fedecg/deployment/phones/page"


def script_of(phone):
    return phone.evaluate("() => fetch('page.js').then((file) => file.text())")


def history_of(phone):
    phone.go("recordings")
    phone.sees("ecg-timed.csv", "30 s", " bpm", within=".row")
    return list(
        csv.DictReader(phone.device.save("Export history").decode("utf-8-sig").splitlines())
    )


def test_a_phone_keeps_its_recordings_model_and_membership(desk, released):
    old_page = build_released_page(released)
    model = pack_model(load_ensemble(desk / "rhythm"))
    samples = (desk / "ecg.csv").read_text().split()[1:]
    rows = "".join(f"{number / 100},{value}\n" for number, value in enumerate(samples))
    (desk / "ecg-timed.csv").write_text(f"time (s),ECG (uV)\n{rows}")
    (desk / "run.toml").write_text('models = ["rhythm-net"]\npretrain_steps = 0\n')
    run(desk, "make.py", "equip", tree=released)
    serve = ("fedecg", "serve", "run.toml", "--out", "served", "--port", free_port())
    serve += ("--certificate", "own.pem", "--key", "own.key", "--trust", "authority.pem")

    def heard_from_phone(coordinator):
        coordinator.wait_for(lambda: re.search("bed (has joined|stands by)", coordinator.stderr))

    with open_browser(desk / "own.pem") as browser:
        with Command(desk, *serve, tree=released) as coordinator:
            coordinator.wait_for(lambda: "Status page" in coordinator.stderr)
            link = run(desk, "fedecg", "invite", "served", "bed", "--phone", tree=released).stdout
            phone = Phone(browser, link.strip())
            phone.connect()
            phone.evaluate(KEEP_MODEL, b64encode(model).decode())
            phone.add("PVC", desk / "ecg-timed.csv")  # first, as a run redraws the screen at will
            phone.tap("Training", "Agree and train")
            heard_from_phone(coordinator)
            (before,) = history_of(phone)
            phone.tap("Training", "Pause")
            phone.sees("Paused")
            assert script_of(phone) == (old_page / "page.js").read_text("utf-8")
            phone.evaluate(FORGET_PAGE)
            phone.device.close_tab()

        with Command(desk, *serve, tree=TODAY) as coordinator:
            coordinator.wait_for(lambda: "Status page" in coordinator.stderr)
            phone.open()
            assert script_of(phone) == (built_page() / "page.js").read_text("utf-8")
            (after,) = history_of(phone)
            phone.sees("classified on this phone, by the run's model of round 6")
            phone.tap("ecg-timed.csv")
            phone.sees("By the run's model of round 6", "25 mm/s")
            exported = phone.device.save("Export samples").decode("utf-8-sig").splitlines()
            phone.go("training")
            phone.sees("Paused")
            phone.tap("Resume")
            heard_from_phone(coordinator)  # which it can only be with the secret and key it had
            assert not phone.errors
            phone.device.quit()

    assert (before["own_label"], before["model_round"]) == ("PVC", "6")
    assert {key: after[key] for key in before} == before
    found_mv = [float(line.split(",")[-1]) for line in exported[-len(samples) :]]
    assert found_mv == pytest.approx([int(value) / 1000 for value in samples], abs=1e-4)
