"""A folder that all of pytest's processes share, for as long as the tests run."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

_VARIABLE = "FEDECG_TEST_SHARED"


@contextmanager
def sharing():
    with (
        tempfile.TemporaryDirectory(prefix="fedecg-", ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv(_VARIABLE, folder)
        yield


def shared_folder():
    return Path(os.environ[_VARIABLE]) if _VARIABLE in os.environ else None
