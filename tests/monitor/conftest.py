"""Models that are trained for a moment on synthetic ECG, and a database."""

import secrets
from types import SimpleNamespace

import pytest

from fedecg.monitor.connection import PASSWORD_VARIABLE, TOKEN_VARIABLE, USER_VARIABLE
from tests.deployment.helpers import system_tool
from tests.inference.conftest import model_path, run  # noqa: F401
from tests.monitor.database import PASSWORD, USER, Database
from tests.tasks.test_use import trained  # noqa: F401


@pytest.fixture
def beat_model(trained):  # noqa: F811
    return trained("aami")


@pytest.fixture(autouse=True)
def state_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch):
    for name in (USER_VARIABLE, PASSWORD_VARIABLE, TOKEN_VARIABLE):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    system_tool("influxd")
    server = Database(tmp_path_factory.mktemp("influxdb"))
    try:
        server.start()
        server.query(f"CREATE USER {USER} WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES")
        yield server
    finally:
        server.stop()


@pytest.fixture
def database(influxd, monkeypatch):
    """An empty database, with its user and password in the environment."""
    name = f"ecg_{secrets.token_hex(4)}"
    influxd.ensure_running()
    influxd.query(f"CREATE DATABASE {name}")
    monkeypatch.setenv(USER_VARIABLE, USER)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    return SimpleNamespace(
        server=influxd,
        name=name,
        url=f"{influxd.url}/{name}",
        query=lambda text: influxd.query(text, name),
    )
