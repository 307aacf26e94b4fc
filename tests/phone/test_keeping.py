"""What a browser may take away: the store and the lit screen. And backups, which outlast that."""

import json
from hashlib import pbkdf2_hmac, sha256

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fedecg.data.synthetic import synthesize
from fedecg.deployment.phones.link import link_to
from tests.phone.models import trained
from tests.phone.screens import BY_THE_RUN, FLAWS, ask, calls, recording, seat

pytestmark = pytest.mark.phone

PASSPHRASE = "çorrect horse"
MAGIC = b"fedecg backup\n"
MAY_CLEAR = "may clear it"

# The owner's answer is `promised`.
STORAGE = """
StorageManager.prototype.persisted = async () => Boolean(localStorage.granted);
StorageManager.prototype.persist = async () => window.promised && (localStorage.granted = true);
"""
# As on an iPhone, a lock is granted only during a tap, and `saving` power refuses it always.
WAKE_LOCK = """
Object.assign(window, {locks: new Set(), saving: false});
Object.defineProperty(navigator, "wakeLock", {value: {async request() {
  if (window.event?.type !== "click" || saving) throw new DOMException("", "NotAllowedError");
  const lock = Object.assign(new EventTarget(), {
    async release() { locks.delete(lock); lock.dispatchEvent(new Event("release")); }});
  locks.add(lock);
  return lock;
}}});
"""
STORE = """async ([shelf, method, ...values]) => {
  const done = (r) => new Promise((resolve) => r.onsuccess = () => resolve(r.result));
  const base = await done(indexedDB.open("fedecg"));
  const own = base.transaction(shelf, "readwrite").objectStore(shelf);
  const revive = (v) => v?.attempt ? {...v, attempt: BigInt(v.attempt)} : v;
  const found = await done(own[method](...values.map(revive)));
  return JSON.stringify(found ?? null, (_, v) => typeof v === "bigint" ? `${v}` : v);
}"""


@pytest.fixture(scope="module")
def ensemble():
    return trained(["rhythm-net"], windows=8, steps=1)


def store(phone, *call):
    return json.loads(phone.evaluate(STORE, call))


def back_up(phone, path, passphrase=""):
    phone.go("backup")
    for field in ("#passphrase", "#repeated") if passphrase else ():
        phone.device.fill(field, passphrase)
    path.write_bytes(phone.device.save("Save backup"))
    return path


def restore(phone, path, passphrase=""):
    phone.go("backup")
    phone.device.pick("Choose a backup", [path])
    if passphrase:
        unlock(phone, passphrase)


def unlock(phone, passphrase):
    phone.device.fill("#unlock", passphrase)
    phone.tap("Unlock")


def cipher_of(header, passphrase):
    secret, iterations = MAGIC + passphrase.encode(), 600_000 if passphrase else 1
    return AESGCM(pbkdf2_hmac("sha256", secret, header[-16:], iterations))


def parts_of(content, passphrase=""):
    """Read a backup as the docs describe it."""
    header, rest, parts = content[:36], content[52:], []
    cipher = cipher_of(header, passphrase)
    while rest:
        end = 4 + int.from_bytes(rest[:4], "little")
        plain = cipher.decrypt((len(parts) + 1).to_bytes(12, "little"), rest[4:end], header)
        fields, _, blob = plain.partition(b"\n")
        parts.append((json.loads(fields), blob))
        rest = rest[end:]
    return parts


def backup_of(parts, version=1):
    header = MAGIC + bytes([version, 0]) + len(parts).to_bytes(4, "little") + bytes(16)
    cipher = cipher_of(header, "")
    content = header + cipher.encrypt(bytes(12), b"", header)
    for number, (fields, blob) in enumerate(parts, 1):
        plain = json.dumps(fields).encode() + b"\n" + blob
        box = cipher.encrypt(number.to_bytes(12, "little"), plain, header)
        content += len(box).to_bytes(4, "little") + box
    return content


def entry(seed, **changes):
    blob = synthesize("NSR", 12, 130, seed).signal_mv.astype(np.float32).tobytes()
    fields = {"id": sha256(blob).hexdigest(), "name": f"<i>{seed}.csv", "recordedAt": 0}
    fields |= {"fsHz": 130, "seconds": 12, "calibrated": True, "deviceLabel": None}
    return {"kind": "recording", **fields, "label": "NSR", "windows": 1, **changes}, blob


def ledger(round_):
    seen = {"exchange": "ab", "lineUp": "cd", "step": 9, "sums": ["07", ""]}
    return {"round": round_, "attempt": str(2**63 + 1), **seen}


def test_a_cleared_phone_gets_back_its_recordings_and_its_place(open_phone, desk, tmp_path):
    phone = open_phone()
    phone.add("AFIB", recording(tmp_path / "diary.txt", "AFIB"))
    phone.connect()
    phone.tap("Other devices", "Ask me before")
    phone.go("recordings")
    phone.sees(BY_THE_RUN)
    for key, value in {"ledger a": ledger(5), "ledger b": ledger(5), "releases a": 4}.items():
        store(phone, "kept", "put", value, key)
    history, secret = phone.device.save("Export history"), store(phone, "kept", "get", "membership")
    bare = back_up(phone, tmp_path / "bare").read_bytes()
    locked = back_up(phone, tmp_path / "locked", PASSPHRASE)
    assert "place" not in [fields["kind"] for fields, _ in parts_of(bare)]
    assert secret["secret"] in repr(parts_of(locked.read_bytes(), PASSPHRASE))

    for shelf in ("kept", "entries", "signals"):
        store(phone, shelf, "clear")
    phone.device.reload()
    phone.go("recordings")
    sent = len(calls(phone))
    phone.sees("restore them under Backup")
    for key, value in {"ledger a": ledger(4), "ledger b": ledger(6), "releases a": 2}.items():
        store(phone, "kept", "put", value, key)
    restore(phone, locked, "not the passphrase")
    phone.sees("not its passphrase")
    assert phone.evaluate(FLAWS, phone.device.width) == []
    unlock(phone, PASSPHRASE)
    phone.sees("Restored 1 recording.", "connect under Training")
    assert phone.evaluate(FLAWS, phone.device.width) == []
    guards = [store(phone, "kept", "get", key) for key in ("ledger a", "ledger b", "releases a")]
    assert guards == [ledger(5), ledger(6), 4]
    phone.go("recordings")
    phone.sees(BY_THE_RUN)
    assert phone.device.save("Export history") == history
    assert len(calls(phone)) == sent

    phone.join()  # by the invitation that was used up, and with consent asked again
    answer = ask(desk, seat(desk), {"late": "cd" * 32})
    assert answer.public_key == desk.registry.read().sites[tmp_path.name].public_key
    assert "key of late" in answer.refusal
    restore(phone, locked, PASSPHRASE)
    phone.sees("Restored 0 recordings. The phone already had 1.")
    assert store(phone, "kept", "get", "membership")["stage"] == "training"
    assert not phone.errors


def test_a_damaged_backup_gives_what_is_sound_and_says_so(open_phone, tmp_path):
    phone, whole = open_phone(), backup_of([entry(0), entry(1), entry(2)])
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    strange = [
        *(entry(3, **bad) for bad in ({"id": "0"}, {"fsHz": 0}, {"label": "x"}, {"name": 1})),
        entry(3, recordedAt=1e99),
        ({"kind": "guard", "key": "membership", "value": "mine"}, b""),
        ({"kind": "guard", "key": "releases a", "value": -9}, b""),
        ({"kind": "model", "run": "a", "round": 1}, b"junk"),
        ({"kind": "place"}, b""),
        (None, b""),
    ]
    for content, said in [
        (b"", ["not a fedecg backup"]),
        (b"time,ECG\n" * 99, ["not a fedecg backup"]),
        (backup_of([], version=2), ["newer fedecg"]),
        (whole[:40], ["cut short or damaged."]),
        (whole[: len(whole) // 2], ["2 parts could not", "Restored 1 recording."]),
        (flipped, ["1 part could not", "Restored 1 recording. The phone already had 1 more."]),
        (backup_of(strange), ["10 parts could not", "Restored 0 recordings."]),
    ]:
        (tmp_path / "file").write_bytes(content)
        restore(phone, tmp_path / "file")
        phone.sees(*said)
        phone.tap("OK")
    phone.go("recordings")
    assert phone.each(".row small:first-of-type") == ["<i>0.csv", "<i>2.csv"]
    assert store(phone, "kept", "getAllKeys") == ["offer"] and not phone.errors


def test_a_store_of_format_1_opens_and_is_backed_up_without_its_key(open_phone, desk, tmp_path):
    phone, (fields, blob) = open_phone(link_to(desk.registry.invite("early", 1))), entry(0)
    phone.connect()
    phone.evaluate(
        """async ([{kind, ...entry}, samples]) => {
          const done = (r) => new Promise((resolve) => r.onsuccess = () => resolve(r.result));
          const base = await done(indexedDB.open("fedecg", 1));
          const shelf = (name) => base.transaction(name, "readwrite").objectStore(name);
          const own = await done(shelf("kept").get("membership"));
          const key = await crypto.subtle.exportKey("pkcs8", own.identity.privateKey);
          own.identity.privateKey =
            await crypto.subtle.importKey("pkcs8", key, "Ed25519", false, ["sign"]);
          await done(shelf("kept").put(own, "membership"));
          await done(shelf("signals").put(Float32Array.from(samples), entry.id));
          await done(shelf("entries").put(entry, entry.id));
        }""",
        [fields, np.frombuffer(blob, np.float32).tolist()],
    )
    phone.device.reload()
    phone.sees("Help to train the model?")
    phone.go("backup")
    phone.sees("keys cannot be copied")
    for first, second, said in [("short", "short", "10 characters"), (PASSPHRASE, "x", "differ")]:
        phone.device.fill("#passphrase", first)
        phone.device.fill("#repeated", second)
        phone.tap("Save backup")
        phone.sees(said)
    phone.tap("OK")
    parts = parts_of(back_up(phone, tmp_path / "file", PASSPHRASE).read_bytes(), PASSPHRASE)
    assert [part for part in parts if part[0]["kind"] != "model"] == [(fields, blob)]


def test_a_refusal_to_keep_the_store_is_shown_until_it_is_safe(open_phone, tmp_path):
    phone = open_phone(script=STORAGE)
    phone.sees("An invitation")
    assert MAY_CLEAR not in phone.text()
    phone.add("NSR", recording(tmp_path / "one.txt"))
    phone.sees(MAY_CLEAR, "seven days")
    phone.tap("Make a backup")
    phone.device.save("Save backup")
    phone.sees("Last saved")
    phone.go("recordings")
    assert MAY_CLEAR not in phone.text()
    phone.connect()
    phone.device.reload()
    phone.sees(MAY_CLEAR)
    phone.evaluate("() => { window.promised = true }")
    phone.tap("Make a backup", "Ask the browser again")
    phone.sees("has agreed to keep", "before the latest changes")
    phone.go("recordings")
    assert MAY_CLEAR not in phone.text()


def test_the_screen_is_held_from_a_tap_and_a_refusal_is_explained(open_phone):
    def holds(count):
        phone.until(lambda: phone.evaluate("() => locks.size") == count)

    phone = open_phone(script=WAKE_LOCK)
    phone.join()
    phone.sees("Waiting for a round")
    assert phone.evaluate("() => locks.size") == 1 and "screen may lock" not in phone.text()
    phone.device.reload()
    phone.sees("The screen may lock")
    phone.tap("Keep the screen on")
    holds(1)
    phone.evaluate("() => { saving = true; locks.forEach((lock) => lock.release()) }")
    phone.tap("Keep the screen on")
    phone.sees("Auto-Lock")
    phone.evaluate("() => { saving = false }")
    phone.go("training")
    holds(1)
    phone.tap("Pause")
    phone.sees("Paused")
    holds(0)
    assert "Auto-Lock" not in phone.text()


@pytest.mark.parametrize(("version", "is_idle"), [("18_3", True), ("18_4", False)])
def test_an_installed_page_on_an_older_iphone_says_that_it_may_lock(open_phone, version, is_idle):
    installed = f"""Object.defineProperties(navigator, {{standalone: {{value: true}},
      userAgent: {{value: "Mozilla/5.0 (iPhone; CPU iPhone OS {version} like Mac OS X)"}}}});"""
    phone = open_phone(script=WAKE_LOCK + installed)
    phone.join()
    phone.sees("Waiting for a round")
    assert ("Auto-Lock" in phone.text()) == is_idle
