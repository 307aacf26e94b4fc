import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from fedecg.data.sources import download
from fedecg.errors import InputError
from tests.data.builders import findings, label_names, load, pulses, write_ptbxl, write_record


class Mirror(HTTPServer):
    """Serves `files`, notes what was `asked`, and breaks off half way through any in `cut`."""

    def __init__(self, files):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files, self.asked, self.cut = files, [], set()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.removeprefix("/release/")
        self.server.asked.append(name)
        content = self.server.files.get(name, b"")
        self.send_response(200 if content else 404)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if name in self.server.cut else content)

    def log_message(self, *args):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A release of two short records, which the downloader is told to expect."""
    for name in ("100", "101"):
        write_record(
            tmp_path / "release", name, "N" * 10, fs_hz=360, leads={"MLII": pulses(10, 360)}
        )
    files = {path.name: path.read_bytes() for path in sorted((tmp_path / "release").iterdir())}
    sums = "".join(f"{hashlib.sha256(files[name]).hexdigest()} {name}\n" for name in files).encode()
    release = replace(download.RELEASES["mitdb"], digest=hashlib.sha256(sums).hexdigest())
    monkeypatch.setitem(download.RELEASES, "mitdb", release)
    with Mirror(files | {"SHA256SUMS.txt": sums + b"0123 not/needed.html\n"}) as server:
        monkeypatch.setenv("FEDECG_MIRROR", f"http://127.0.0.1:{server.server_port}/release/")
        monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_the_database_is_downloaded_once(mirror):
    dataset = load("mitdb")
    assert (dataset.name, label_names(dataset)) == ("mitdb", ["NSR", "NSR"])
    load("mitdb")
    assert sorted(mirror.asked) == sorted(mirror.files)


def test_a_broken_download_carries_on_where_it_stopped(mirror):
    mirror.cut = {"101.dat"}
    with pytest.raises(InputError, match=r"101\.dat.*Run again"):
        load("mitdb")
    mirror.cut, mirror.asked = set(), []
    assert len(load("mitdb").windows) == 2
    assert {"101.dat"} <= set(mirror.asked) <= {"SHA256SUMS.txt", "101.dat", "101.hea"}


def test_damage_and_leftovers_in_the_cache_are_put_right(mirror):
    folder = download.fetch("mitdb", "", print)
    for name in ("100.dat", "SHA256SUMS.txt", ".101.dat.1234.partial"):
        (folder / name).write_bytes(b"half")
    download.fetch("mitdb", "", print)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == mirror.files


def test_an_altered_file_is_refused_even_with_a_list_to_match(mirror, tmp_path):
    before, after = (hashlib.sha256(data).hexdigest() for data in (mirror.files["100.hea"], b"x"))
    honest = mirror.files["SHA256SUMS.txt"]
    mirror.files["100.hea"] = b"x"
    mirror.files["SHA256SUMS.txt"] = honest.replace(before.encode(), after.encode())
    with pytest.raises(InputError, match="not the checksum list"):
        load("mitdb")
    mirror.files["SHA256SUMS.txt"] = honest
    with pytest.raises(InputError, match=r"100\.hea.*does not match its checksum"):
        load("mitdb")
    assert not list((tmp_path / "cache").rglob("100.hea"))


def test_a_wrong_base_url_shows_the_answer(mirror):
    mirror.files = {}
    with pytest.raises(InputError, match="answered 404"):
        load("mitdb")


def test_offline_says_what_to_do(mirror):
    mirror.shutdown()
    mirror.server_close()
    with pytest.raises(InputError, match=r"cannot be reached.*FEDECG_MIRROR.*--data synthetic"):
        load("mitdb")


def test_ptbxl_comes_from_a_mirror_of_physionet_and_only_its_own_files_do(mirror, tmp_path):
    folder = write_ptbxl(tmp_path / "xl", ["NORM SR", "IMI AFIB"])
    files = {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")}
    listed = files | {"records500/00000/00001_hr.dat": b"large", "../outside.csv": b"x"}
    sums = "".join(f"{hashlib.sha256(listed[name]).hexdigest()} {name}\n" for name in listed)
    files["SHA256SUMS.txt"] = sums.encode()
    mirror.files |= {f"ptb-xl/1.0.3/{name}": content for name, content in files.items()}
    signal = "ptb-xl/1.0.3/records100/00000/00002_lr.dat"
    honest, mirror.files[signal] = mirror.files[signal], b"other"
    with pytest.raises(InputError, match=r"00002_lr\.dat.*does not match its checksum"):
        load("ptbxl", "diagnosis")
    mirror.files[signal] = honest
    assert findings(load("ptbxl", "diagnosis")) == ["NORM", "MI"]
    assert set(mirror.asked) == {"SHA256SUMS.txt", *(f"ptb-xl/1.0.3/{name}" for name in files)}
    mirror.asked = []
    load("ptbxl", "findings")
    assert mirror.asked == []


def test_the_pinned_digest_is_that_of_the_real_release(real_data):
    listing = (real_data / "mitdb" / "SHA256SUMS.txt").read_bytes()
    assert len(download._wanted(download.RELEASES["mitdb"], listing)) == 144
