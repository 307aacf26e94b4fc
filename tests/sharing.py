"""A folder that all of pytest's processes share, for as long as the tests run."""

import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock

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


def made_once(name, make, into):
    """Copy into a folder what `make(folder)` writes, which only the first process to ask runs."""
    folder = shared_folder() / name
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            draft = Path(tempfile.mkdtemp(dir=folder.parent))
            make(draft)
            draft.rename(folder)
    return shutil.copytree(folder, into, dirs_exist_ok=True)
