"""Fixtures for every test: a private cache, warm workers, and the real data when it is there."""

import gc
import os
import signal
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests import warm
from tests.sharing import shared_folder, sharing


def pytest_configure(config):
    gc.set_threshold(50_000)  # at the usual 700, collecting takes a tenth of many a test
    if not hasattr(config, "workerinput"):  # pytest's other processes inherit both
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(sharing())
        stack.enter_context(warm.serving())


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        here = Path(__file__).parent
        names = (here / "longest.txt").read_text().splitlines()
        places = {here / name: place for place, name in enumerate(names)}
        items.sort(key=lambda item: places.get(item.path, len(names)))


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that the tests have imported


@pytest.fixture(scope="session", autouse=True)
def private_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEDECG_CACHE", str(shared_folder() / "cache"))
        yield


class _WarmSys:
    executable = property(lambda _: warm.python())

    def __getattr__(self, name):
        return getattr(sys, name)


@pytest.fixture(scope="session", autouse=True)
def warm_children():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fedecg.processes.sys", _WarmSys())
        yield


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _folder_from(variable):
    if not os.environ.get(variable):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"no real data: {variable} is not set")
    if not (folder := Path(os.environ[variable]).resolve()).is_dir():
        pytest.fail(f"{variable} names {folder}, which is not a folder")
    return folder


def pytest_terminal_summary(terminalreporter):
    """Say what was skipped, a line for each reason."""
    files = defaultdict(list)
    for report in terminalreporter.stats.get("skipped", ()):
        files[report.longrepr[2].removeprefix("Skipped: ")].append(report.nodeid.partition("::")[0])
    for reason, names in files.items():
        where = ", ".join(sorted(set(names)))
        terminalreporter.write_line(f"Skipped {len(names)} ({reason}) in {where}", yellow=True)


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds mitdb/, nstdb/, cinc2017/ and plawiak/."""
    return _folder_from("FEDECG_TEST_DATA")


@pytest.fixture(scope="session")
def real_inputs():
    """A folder of device exports, with their right answers in expected.json."""
    return _folder_from("FEDECG_TEST_INPUTS")


@pytest.fixture(scope="session")
def more_inputs():
    """A folder of hospital, laboratory and imperfect files, with an expected.json too."""
    return _folder_from("FEDECG_TEST_MORE_INPUTS")
