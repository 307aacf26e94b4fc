"""The page as its owner meets it, in a browser, against a real gateway."""

import csv
import os

import numpy as np
import pytest

from fedecg.data.readers import read_recordings
from fedecg.data.synthetic import synthesize
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.deployment.phones.link import link_to
from fedecg.deployment.records import fingerprint, roster_code
from fedecg.inference.model import Model, load_model
from tests.data.readers import layouts
from tests.deployment.helpers import wait_for
from tests.phone.desk import open_desk
from tests.phone.screens import BY_THE_RUN, ask, assert_legible, calls, hosted, recording, seat

pytestmark = pytest.mark.phone

# As in Firefox before 136.
UNREADABLE_KEYS = """
const {get} = Object.getOwnPropertyDescriptor(IDBRequest.prototype, "result");
Object.defineProperty(IDBRequest.prototype, "result", {get() {
  const value = get.call(this);
  if ((value?.identity ?? value)?.privateKey) throw new DOMException("", "InvalidStateError");
  return value;
}});
"""


def test_offline_it_classifies_as_python_does_and_keeps_a_history(open_phone, ensemble, tmp_path):
    phone = open_phone()
    phone.add("NSR", recording(tmp_path / "first.txt", seed=9))
    phone.sees("By the built-in model")
    phone.connect()
    phone.go("recordings")
    phone.sees(BY_THE_RUN)
    phone.sees("This page works offline")
    phone.device.close_tab()
    phone.device.set_offline(True)
    phone.open()

    files = [
        recording(tmp_path / f"={rhythm}, <b>.csv", rhythm, 1, layouts.apple_watch, 512)
        for rhythm in RHYTHM_CLASSES
    ]
    for day, file in enumerate(files):
        os.utime(file, (0, 86400 * (day + 0.5)))
    phone.pick(*files)
    phone.sees("Added 4")
    phone.until(lambda: "Not classified yet" not in phone.text())
    days = [set(title.replace(",", "").split()) for title in phone.each("main > h2")]
    assert days[-4:] == [{day, "January", "1970"} for day in "4321"]  # in either order of words
    history = phone.device.save("Export history").decode("utf-8-sig")
    rows = {row["file"]: row for row in csv.DictReader(history.splitlines())}
    assert rows["first.txt"]["own_label"] == "NSR"

    for file in files:
        (own,) = read_recordings(file)
        expected = Model(ensemble).classify(own.signal, own.fs_hz).to_dict()
        row = rows[f"'{file.name}"]  # so that a spreadsheet does not run it
        assert (row["result"], float(row["heart_rate"])) == (
            expected["label"],
            expected["heart_rate"],
        )
    assert len({row["result"] for row in rows.values()}) >= 3

    phone.tap(files[-1].name)
    phone.sees("25 mm/s", BY_THE_RUN)
    assert len(phone.each("#window option")) == len(expected["windows"])
    drawn = phone.each(".beat", "e.cx.baseVal.value")
    beats = np.array([beat["time"] for beat in expected["beats"]])
    np.testing.assert_allclose(drawn, 25 * (beats[beats < 10] % 2.5), atol=0.01)
    (tmp_path / "again.csv").write_bytes(phone.device.save("Export samples"))
    (exported,) = read_recordings(tmp_path / "again.csv")
    assert (exported.fs_hz, exported.calibrated) == (pytest.approx(512), True)
    np.testing.assert_allclose(exported.signal, own.signal, atol=1e-5)

    phone.tap("Delete")
    phone.sees("Export history")
    assert len(phone.each(".row")) == 4
    ask_store = """async ([shelf, method, ...values]) => {
      const done = (r) => new Promise((resolve) => r.onsuccess = () => resolve(r.result));
      const base = await done(indexedDB.open("fedecg"));
      return done(base.transaction(shelf, "readwrite").objectStore(shelf)[method](...values));
    }"""
    phone.evaluate(ask_store, ["kept", "put", [0.5], "memory run ann-v1"])
    phone.tap("Delete all")
    phone.sees("Add ECG files")
    assert phone.evaluate(ask_store, ["signals", "count"]) == 0
    assert phone.evaluate(ask_store, ["kept", "count", "memory run ann-v1"]) == 0
    assert not phone.errors


def test_with_no_run_and_no_network_it_gives_the_built_in_findings(open_phone, desk, tmp_path):
    with hosted(desk.tls) as page:
        phone = open_phone(page)
        phone.sees("This page works offline", "by the built-in model")
    phone.device.close_tab()
    phone.device.set_offline(True)
    phone.open()
    signal = np.concatenate([synthesize(r, 50, 250, 0).signal_mv for r in ("NSR", "AFIB")])
    signal[12 * 250 : 37 * 250] = np.nan
    file, table = tmp_path / f"{'long' * 30}.csv", [np.arange(len(signal)) / 250, signal]
    np.savetxt(file, np.transpose(table), "%.3f", ",", header="time (s),ECG (mV)", comments="")
    expected = load_model("builtin").classify(read_recordings(file)[0].signal, 250)
    phone.pick(file)
    phone.sees("By the built-in model", within=".row")
    (row,) = csv.DictReader(phone.device.save("Export history").decode("utf-8-sig").splitlines())
    assert (row["result"], row["model"]) == (expected.label, "builtin")
    assert tuple(row["findings"].split()) == expected.found

    phone.tap("longlong", "All that was looked for")
    phone.sees("Unreadable 25 s", "25 mm/s", "By the built-in model", *expected.cautions)
    assert_legible(phone)
    assert len(phone.each("button.row")) == len(expected.burden) > 1
    for label, share in expected.burden.items():
        phone.sees(f"{int(100 * share + 0.5)}% of the judged time", within=f"#finding-{label}")
        phone.device.tap(f"#finding-{label}", "")
        minutes, seconds = phone.each(".paper + p")[0].split()[0].split(":")
        shown_s = 60 * int(minutes) + int(seconds) + 0.5
        assert label in next(w.found for w in expected.windows if w.start <= shown_s < w.end)

    # Each sheet shows only the part that its label is for.
    titles = phone.each("#window option", "e.text")
    assert [title[:4] for title in titles if "Unreadable" in title] == ["0:12", "0:22", "0:32"]
    phone.device.select("#window", "0")
    phone.device.tap("#Later", "")
    phone.sees("0:10 to 0:12")
    widths = phone.each(".trace", "e.getBBox().width")
    assert widths == pytest.approx([2 * 25, 0, 0, 0], abs=0.5)
    assert not calls(phone) and not phone.errors


def test_bad_files_are_explained_and_the_good_ones_kept(open_phone, tmp_path):
    signal = synthesize("NSR", 20, 250, 0).signal_mv
    for name, content in {"empty.csv": b"", "photo.jpg": b"\xff\xd8\xff\xe0\0" * 999}.items():
        (tmp_path / name).write_bytes(content)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1 << 30)
    layouts.polar_ecglogger(tmp_path / "short.csv", signal[:500], 250)
    np.savetxt(tmp_path / "bare.csv", signal, "%.3f")
    watch = recording(tmp_path / f"w{'a' * 120}tch.csv", write=layouts.apple_watch, fs_hz=512)
    watch.write_text("Classification,Atrial Fibrillation\n" + watch.read_text())
    phone = open_phone()
    phone.pick(*sorted(tmp_path.glob("*.*")))
    phone.sees("Added 1 recording", " bpm")
    assert_legible(phone)
    problems = phone.each("[role=alert] p")
    assert [text.partition(":")[0] for text in problems] == [
        "empty.csv",
        "huge.csv",
        "photo.jpg",
        "short.csv",
    ]
    assert "the limit on a phone" in problems[1] and "needs 10 s" in problems[3]
    phone.tap("OK")
    assert "Your label" not in phone.text()
    phone.tap("Use the device's: Atrial fibrillation")
    phone.sees("Your label: Atrial fibrillation")

    phone.device.fill("#rate", "250")
    phone.tap("Read")
    phone.sees("bare.csv", "20 s", within=".row")
    phone.pick(watch)
    phone.sees("already in the history")
    assert not calls(phone) and not phone.errors


def test_it_trains_only_between_consent_and_pause_and_leaves_for_good(open_phone, desk, tmp_path):
    phone = open_phone()
    phone.sees("An invitation")
    assert_legible(phone)
    assert "#" not in phone.evaluate("() => location.href") and not calls(phone)
    phone.connect()
    phone.device.reload()
    phone.sees("Help to train the model?")
    assert set(calls(phone)) <= {"enrol", "model"}

    phone.tap("Agree and train")
    assert "too few labelled recordings" in ask(desk, first := seat(desk)).refusal
    phone.sees("Standing by", "22 more recordings of 30 s")
    looped = np.tile(synthesize("NSR", 30, 130, 1).signal_mv, 22)
    phone.add("NSR", layouts.polar_ecglogger(tmp_path / "looped.csv", looped, 130))
    assert not any(map(str.isdigit, refusal := ask(desk, first).refusal)) and refusal
    phone.go("training")
    phone.sees("and has 3.")
    phone.add("NSR", recording(tmp_path / "one.txt", seconds=610))
    assert not ask(desk, first).refusal

    # The signal is lost for so long that the coordinator gives the phone up.
    phone.tap("Training")
    phone.device.set_offline(True)
    phone.sees("No connection")
    wait_for(lambda: not desk.switchboard.online())
    phone.device.set_offline(False)
    assert not ask(desk, seat(desk, first)).refusal

    phone.tap("Pause")
    phone.sees("Paused")
    phone.device.reload()
    phone.sees("Paused")
    wait_for(lambda: not desk.switchboard.online())
    phone.tap("Resume")
    seat(desk)

    earlier = phone.device.tab
    phone.open()
    later, phone.device.tab = phone.device.tab, earlier
    phone.sees("Open in another tab")
    phone.device.tab = later
    phone.tap("Training", "Leave")
    phone.sees("Join a run")
    wait_for(lambda: desk.registry.read().sites[tmp_path.name].revoked)
    phone.tap("Recordings")
    phone.sees("one.txt", BY_THE_RUN, within=".row")
    phone.tap("Use the built-in model")
    phone.sees("one.txt", "By the built-in model", within=".row")
    assert not phone.errors


def test_a_button_is_not_replaced_under_a_finger(open_phone):
    press_through_a_change = """() => {
      const tab = document.getElementById("training");
      dispatchEvent(new Event("pointerdown"));
      document.getElementById("backup").click();
      const stayed = tab.isConnected;
      dispatchEvent(new Event("pointerup"));
      return stayed;
    }"""
    phone = open_phone()
    phone.sees("An invitation")
    assert phone.evaluate(press_through_a_change)
    phone.sees("Choose a backup")


def test_peers_can_be_pinned_before_the_first_update(open_phone, desk, tmp_path):
    phone, peers = open_phone(), {"ward": "ab" * 32}
    phone.add("NSR", recording(tmp_path / "one.txt", seconds=640))
    phone.connect()
    phone.sees("but not from one that invents devices")
    assert_legible(phone)
    phone.tap("Other devices")
    phone.tap("Ask me before")
    phone.tap("Agree and train")
    assert "not pinned the key of ward" in ask(desk, node_id := seat(desk), peers).refusal
    own = desk.registry.read().sites[tmp_path.name].public_key
    phone.sees(fingerprint(peers["ward"]), roster_code(peers | {tmp_path.name: own}))
    phone.tap("Accept these devices")
    phone.sees("Other devices (1)", "even from a coordinator that lies")
    assert_legible(phone)
    assert not ask(desk, node_id, peers).refusal
    assert "key of late" in ask(desk, node_id, peers | {"late": "cd" * 32}).refusal


def test_a_revoked_phone_and_a_used_or_damaged_invitation_are_explained(open_phone, desk):
    link = link_to(desk.registry.invite("twice", 1))
    first, second = open_phone(link), open_phone(link[:-5])
    first.join()
    second.sees("cut short or damaged")
    second.device.fill("#link", link)
    second.tap("Open invitation", "Connect")
    second.sees("already been used")
    desk.registry.revoke("twice")
    first.sees("it has revoked twice")


@pytest.mark.parametrize(
    ("script", "explanation"),
    [
        ("delete window.WebAssembly", "no WebAssembly"),
        ("delete AbortSignal.any", "too old"),
        ("IDBFactory.prototype.open = () => { throw Error() }", "Leave private browsing"),
        ("SubtleCrypto.prototype.generateKey = async () => { throw Error() }", "lacks the ciphers"),
        (UNREADABLE_KEYS, "cannot store the key"),
    ],
    ids=["WebAssembly", "age", "storage", "ciphers", "keys"],
)
def test_an_unsupported_browser_is_told_why(open_phone, script, explanation):
    phone = open_phone(script=script)
    phone.sees(explanation)
    assert "Connect" not in phone.text()


def test_a_page_hosted_elsewhere_joins_and_refuses_unsafe_terms(open_phone, desk, tmp_path):
    with hosted(desk.tls) as page, open_desk(tmp_path, tls=desk.tls, masked=False) as unsafe:
        phone = open_phone(link_to(unsafe.registry.invite("far", 1), page))
        phone.tap("Connect")
        phone.sees("does not mask updates")
        assert "Agree" not in phone.text()
        phone.tap("Leave")
        phone.sees("Join a run")
        phone.device.goto(link_to(desk.registry.invite("far", 1), page))
        phone.add("NSR", recording(tmp_path / "one.txt"))
        phone.join()
        phone.sees("Waiting for a round")
        phone.tap("Recordings")
        phone.sees(BY_THE_RUN)
        assert all(r.url.startswith(page) for r in phone.requests if r.method == "GET")
        assert not phone.errors
