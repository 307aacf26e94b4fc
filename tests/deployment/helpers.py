"""Real commands in real processes, and the little that tests need to drive them."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from fedecg.config import Recipe
from fedecg.data import synthetic
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.deployment.certificates import Authority
from fedecg.deployment.terms import Terms
from tests import warm

ROOT = Path(__file__).parents[2]
PATIENCE_S = 900
MEMBERS = ("ann-v1", "rhythm-net")
SMALL = {"local_steps": 2, "balance": "duplicate", "synthetic_share": 0.0}
SMALL_TOML = f"""
models = {list(MEMBERS)}
local_steps = 2
balance = "duplicate"
pretrain_steps = 0
synthetic_share = 0.0
"""


def make_terms(recipe=None, **changes):
    recipe = Recipe(**{"rounds": 2, **SMALL, **(recipe or {})})
    fixed = {"run": "0" * 32, "classes": RHYTHM_CLASSES, "masked": True, "split": "patient"}
    return Terms(recipe=recipe, **{**fixed, "models": MEMBERS, "held_out": 0.2, **changes})


def write_sites(folder, count, patients=5):
    """Return folders that hold different synthetic patients."""
    (folder / "all").mkdir(parents=True)
    synthetic.write_cohort(folder / "all", count * patients)
    sites = [folder / f"data-{number}" for number in range(count)]
    for number, header in enumerate(sorted((folder / "all").glob("*.hea"))):
        sites[number % count].mkdir(exist_ok=True)
        for file in header.parent.glob(f"{header.stem}.*"):
            shutil.copy(file, sites[number % count])
    return sites


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def system_tool(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return found


def wait_for(condition, *commands):
    """Return the condition's first true value. Fail at once if one of the commands has ended."""
    ends = time.monotonic() + PATIENCE_S
    while time.monotonic() < ends:
        ended = [command for command in commands if command.process.poll() is not None]
        if value := condition():
            return value
        if ended:
            break
        time.sleep(0.1)
    pytest.fail("\n".join(["Waited in vain.", *(command.output() for command in commands)]))


@contextmanager
def behind_nginx(folder, upstream):
    """Run the shipped configuration with our ports and files, and yield its address and root."""
    nginx, port, authority = system_tool("nginx"), free_port(), Authority(folder)
    own = authority.issue("proxy", ["127.0.0.1"])
    site = (ROOT / "server/nginx.conf").read_text()
    for shipped, ours in {
        "127.0.0.1:8470": upstream,
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/fedecg/chain.pem": own.certificate,
        "/etc/ssl/fedecg/key.pem": own.key,
    }.items():
        assert shipped in site
        site = site.replace(shipped, str(ours))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    local = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds) + "access_log off;"
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ {local}\n{site} }}"
    )
    with subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            wait_for(lambda: (folder / "pid").exists() or process.poll() is not None)
            yield f"127.0.0.1:{port}", authority.certificate.read_text()
        finally:
            process.kill()


class Command:
    """A program of this environment, with all its output in a file."""

    def __init__(self, log, program, *arguments, cold=False, **environment):
        line = [sys.executable if cold else warm.python()]
        line += [] if program == "python" else [Path(sys.executable).with_name(program)]
        environment |= {"PATH": warm.path(), "COLUMNS": "300"}
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [*line, *map(str, arguments)],
                stdout=file,
                stderr=file,
                env=os.environ | environment,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        warm.kill(self.process)

    @property
    def pid(self):
        return warm.pid_of(self.process.pid)

    def output(self):
        return self.log.read_text()

    def says(self, text, times=1):
        wait_for(lambda: self.output().count(text) >= times, self)

    def status(self):
        wait_for(lambda: self.process.poll() is not None, self)
        return self.process.returncode

    def children(self):
        found, own = [], self.pid
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == own:
                    found.append(warm.pid_of(stat.parent.name))
        return found


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def listening_hosts(pid):
    """Return the addresses, in the kernel's hex, on which a process has listening sockets."""
    links = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            links.add(descriptor.readlink().name)
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return {r[1].partition(":")[0] for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in links}
