"""Node and the page's build, which the phone's tests skip without."""

import subprocess
from functools import cache

import pytest
from filelock import FileLock

from fedecg.deployment.phones import page
from fedecg.models import builtin
from tests.deployment.helpers import ROOT, system_tool

SOURCES = ROOT / "clients" / "phone"
PATIENCE_S = 180


def node(*arguments):
    if not (SOURCES / "node_modules").is_dir():
        pytest.skip("run make page first")
    command = [system_tool("node"), *arguments]
    done = subprocess.run(command, cwd=SOURCES, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _build(product, *flags):
    """Build once for all of pytest's processes, unless the product is newer than every source."""
    node("--version")
    with FileLock(SOURCES / "node_modules" / ".building"):
        folders = (SOURCES / name for name in ("src", "static", "tests"))
        sources = [
            builtin.FILE,
            *SOURCES.glob("*.js"),
            *(f for each in folders for f in each.rglob("*")),
        ]
        changed = max(file.stat().st_mtime for file in sources)
        if not product.exists() or product.stat().st_mtime < changed:
            node("build.js", *flags)
    return product.parent


@cache
def built_page():
    return _build(page.FOLDER / "offline.js")


@cache
def built_tests():
    return _build(SOURCES / "build" / "tests" / "peer.js", "--tests")
