import pytest

from fedecg.deployment.phones.link import link_to
from tests.deployment.helpers import wait_for
from tests.phone.browser import Phone, open_browser
from tests.phone.desk import open_desk
from tests.phone.numerics import running_port
from tests.phone.peer import running_peer


@pytest.fixture(scope="module")
def peer():
    with running_peer() as call:
        yield call


@pytest.fixture(scope="session")
def port(tmp_path_factory):
    with running_port(tmp_path_factory.mktemp("port")) as call:
        yield call


@pytest.fixture(scope="session")
def ensemble():
    """A model that tells the synthetic rhythms apart."""
    from tests.phone.models import trained  # it loads torch

    return trained(["rhythm-net"], windows=200, steps=200)


@pytest.fixture(scope="module")
def desk(tmp_path_factory, ensemble):
    with open_desk(tmp_path_factory.mktemp("run"), silence_s=4) as desk:
        desk.shelf.put(3, lambda: ensemble)
        yield desk


@pytest.fixture(scope="module")
def browser(desk):
    with open_browser(desk.tls.certificate) as browser:
        yield browser


@pytest.fixture
def open_phone(browser, desk, tmp_path):
    phones = []

    def open_phone(link=None, **options):
        link = link or link_to(desk.registry.invite(tmp_path.name, 1))
        phones.append(Phone(browser, link, **options))
        return phones[-1]

    yield open_phone
    for phone in phones:
        phone.device.quit()
    wait_for(lambda: not desk.switchboard.online())
