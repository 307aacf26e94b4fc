import pytest

from tests.deployment.helpers import write_sites


@pytest.fixture(scope="session")
def site_folders(tmp_path_factory):
    return write_sites(tmp_path_factory.mktemp("sites"), 3)


@pytest.fixture
def make_liar(tmp_path, site_folders):
    from tests.deployment.liar import Liar  # it loads torch

    return lambda *arguments, **options: Liar(tmp_path, site_folders, *arguments, **options)
