"""Two of the browser tests in other engines. `make test-browsers` runs all of them there."""

import pytest

from tests.phone import test_keeping, test_page
from tests.phone.browser import open_browser

pytestmark = pytest.mark.phone


def pytest_generate_tests(metafunc):
    """The backup test has stalled in WebKit on a busy machine, so only `test-browsers` has that."""
    engines = ["firefox"] if metafunc.definition.name == "test_backup" else ["firefox", "webkit"]
    metafunc.parametrize("browser", engines, indirect=True, scope="module")


@pytest.fixture(scope="module")
def browser(request, desk):
    with open_browser(desk.tls.certificate, request.param) as browser:
        yield browser


test_offline = test_page.test_offline_it_classifies_as_python_does_and_keeps_a_history
test_backup = test_keeping.test_a_cleared_phone_gets_back_its_recordings_and_its_place
