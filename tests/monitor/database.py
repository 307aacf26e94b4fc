"""A real InfluxDB with a password, on loopback, that a test can stop and start."""

import socket
import subprocess

import httpx
import tomli_w

from tests.simulation.commands import wait_until

USER, PASSWORD = "ward", "pä55 w:rd&?"
LARGEST_BODY = 300_000


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Database:
    def __init__(self, folder):
        self._folder, self._process = folder, None
        http = f"127.0.0.1:{free_port()}"
        self.url = f"http://{http}"
        self._client = httpx.Client(base_url=self.url, trust_env=False, verify=False, timeout=60)
        settings = {
            "reporting-enabled": False,  # Debian's name for the setting
            "reporting-disabled": True,  # and InfluxData's
            "bind-address": f"127.0.0.1:{free_port()}",
            "meta": {"dir": str(folder / "meta")},
            "data": {"dir": str(folder / "data"), "wal-dir": str(folder / "wal")},
            "http": {
                "bind-address": http,
                "auth-enabled": True,
                "pprof-enabled": False,
                "max-body-size": LARGEST_BODY,
            },
            "ifql": {"enabled": False, "bind-address": "127.0.0.1:0"},
            "monitor": {"store-enabled": False},
            "subscriber": {"enabled": False},
        }
        (folder / "influxdb.conf").write_text(tomli_w.dumps(settings))

    def start(self):
        with (self._folder / "log").open("a") as log:
            line = ["influxd", "-config", self._folder / "influxdb.conf"]
            self._process = subprocess.Popen(line, stdout=log, stderr=log)
        wait_until(self._answers, 60)

    def _answers(self):
        assert self._process.poll() is None, self.log()
        try:
            return self._client.get("/ping").status_code == 204
        except httpx.TransportError:
            return False

    def stop(self, *, kill=True):
        (self._process.kill if kill else self._process.terminate)()
        self._process.wait()

    def ensure_running(self):
        if self._process is None or self._process.poll() is not None:
            self.start()

    def log(self):
        return (self._folder / "log").read_text()

    def query(self, text, name=""):
        """Return the rows that a statement gives, with times in nanoseconds."""
        form = {"q": text, "db": name, "epoch": "ns"}
        answer = self._client.post("/query", data=form, auth=(USER, PASSWORD))
        (result,) = answer.raise_for_status().json()["results"]
        assert "error" not in result
        series = result.get("series", [])
        return [dict(zip(s["columns"], row, strict=True)) for s in series for row in s["values"]]
