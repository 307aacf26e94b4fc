"""Hosts for the deployment experiments: network namespaces on one bridge. It needs root."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import fedecg.federation  # noqa: F401 (turns Flower's telemetry off, here and in children)
from fedecg.config import Settings
from fedecg.data.sources import load_dataset
from fedecg.data.windows import Windows
from fedecg.run.plan import make_plan

SERVER, SERVER_IP = "server", "10.47.0.1"
_BIN = Path(sys.executable).parent
_PATIENCE_S = 900


class Hosts:
    """The bridge lies in the server's namespace, so the machine's own network is not touched."""

    def __init__(self, stack: ExitStack, folder: Path, sites: list[str]) -> None:
        self._stack, self.folder, self.sites = stack, folder, sites
        self.running: dict[str, subprocess.Popen] = {}
        for host in (SERVER, *sites):
            subprocess.run(["ip", "netns", "add", _space(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", _space(host)])
            _ip(host, "link set lo up")
        _ip(SERVER, "link add hub up type bridge")
        _ip(SERVER, f"address add {SERVER_IP}/24 dev hub")
        for number, site in enumerate(sites, 2):
            _ip(SERVER, f"link add {site} up master hub type veth peer eth0 netns {_space(site)}")
            _ip(site, f"address add 10.47.0.{number}/24 dev eth0")
            _ip(site, "link set eth0 up")

    def start(self, host: str, program: str, *arguments: object, label: str = "") -> None:
        """Start a program of this environment. Its output is added to its label's log."""
        command = ["ip", "netns", "exec", _space(host), _BIN / program, *map(str, arguments)]
        own = {
            "PATH": f"{_BIN}:{os.environ['PATH']}",
            "FLWR_HOME": str(self.folder / f"flwr-{host}"),
        }
        with (self.folder / f"{label or host}.log").open("a") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | own)
        self.running[label or host] = process
        self._stack.callback(_kill, process)

    def kill(self, label: str) -> None:
        _kill(self.running.pop(label))

    def log(self, label: str) -> str:
        return (self.folder / f"{label}.log").read_text()

    def connect(self, site: str, connected: bool) -> None:
        """Cut or mend a site's cable. Its packets vanish, and no connection is closed."""
        _ip(SERVER, f"link set {site} {'master hub' if connected else 'nomaster'}")

    def traffic(self, site: str) -> tuple[int, int]:
        """Return the bytes that a site has sent and received, with all headers."""
        counters = json.loads(_ip(site, "-json -stats link show eth0"))[0]["stats64"]
        return counters["tx"]["bytes"], counters["rx"]["bytes"]

    def wait_for(self, condition: Callable[[], object]) -> None:
        ends = time.monotonic() + _PATIENCE_S
        while not condition():
            failed = [label for label, process in self.running.items() if process.poll()]
            if failed or time.monotonic() > ends:
                sys.exit(f"{', '.join(failed) or 'Waiting'} failed. See the logs in {self.folder}.")
            time.sleep(0.1)

    def serve(self, config: Path, *flags: object) -> None:
        out = self.folder / "run"
        self.start(SERVER, "fedecg", "serve", config, "--out", out, "--host", SERVER_IP, *flags)

    def join(self, site: str, data: Path) -> None:
        """Start a site, inviting it the first time."""
        invitation = self.folder / f"{site}.invitation"
        if not invitation.exists():
            self.wait_for(lambda: "Invite each site" in self.log(SERVER))
            invite = [_BIN / "fedecg", "invite", self.folder / "run", site]
            invitation.write_bytes(subprocess.run(invite, check=True, capture_output=True).stdout)
        self.start(site, "fedecg", "join", invitation, "--data", data, "--home", self.folder / site)

    def rounds(self) -> list[dict]:
        path = self.folder / "run/rounds.jsonl"
        return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []

    def all_ended(self) -> bool:
        return all(process.poll() == 0 for process in self.running.values())


@contextmanager
def make_hosts(folder: Path, sites: list[str]) -> Iterator[Hosts]:
    """Yield a server and sites, which go with all their processes when the block ends."""
    folder.mkdir(parents=True)
    with ExitStack() as stack:
        yield Hosts(stack, folder, sites)


def deal_records(settings: Settings, folder: Path) -> tuple[dict[str, Path], Path]:
    """Return a folder for each of the simulation's clients, and one for its test set."""
    plan = make_plan(load_dataset(settings.data, settings.filters), settings)

    def gather(name: str, windows: Windows) -> Path:
        (folder / name).mkdir(parents=True)
        for record in set(windows.recordings):
            for file in Path(settings.data).glob(f"{record}.*"):
                (folder / name / file.name).symlink_to(file)
        return folder / name

    sites = {client.name: gather(client.name, client.windows) for client in plan.clients}
    return sites, gather("test", plan.test)


def _space(host: str) -> str:
    return f"fedecg-{os.getpid()}-{host}"


def _ip(host: str, words: str) -> str:
    return subprocess.check_output(["ip", "-netns", _space(host), *words.split()], text=True)


def _kill(process: subprocess.Popen) -> None:
    process.kill()
    process.wait()
