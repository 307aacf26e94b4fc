"""The released code, and a folder as a user of that release left it."""

import compileall
import os
import shutil
import subprocess
import tarfile
from io import BytesIO

import pytest

from tests.release.commands import HERE, TODAY, run

COMMIT = "6b74c7d"


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder that holds the released package, and the sources of its phone's page."""
    line = ["git", "-C", TODAY, "archive", COMMIT, "fedecg", "clients/phone", "pyproject.toml"]
    archive = shutil.which("git") and subprocess.run(line, capture_output=True).stdout
    if not archive:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"the released code is missing: it takes git, and a clone with commit {COMMIT}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder / "fedecg", quiet=1)
    return folder


def _unpack(folder):
    shutil.copytree(HERE / "stored", folder, dirs_exist_ok=True)
    shutil.copy(HERE / "pieces.py", folder)
    with tarfile.open(folder / "audit.tar.xz") as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A copy of the stored files, with the user's own code beside them."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return _unpack(tmp_path)


@pytest.fixture(scope="session")
def paused(tmp_path_factory, released):
    """The same, with runs that can go on, as if the release had begun them on this machine."""
    folder = _unpack(tmp_path_factory.mktemp("paused"))
    run(folder, "make.py", "rehash", tree=released)
    return folder
