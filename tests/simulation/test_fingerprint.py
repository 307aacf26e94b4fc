import pytest

from fedecg.errors import InputError
from fedecg.run.folder import RunFolder


def test_a_run_resumes_across_a_change_in_how_its_task_makes_rows(tmp_path):
    folder = RunFolder(tmp_path)
    folder.require_data("new/2", before="old")
    for now, before in (("new", "old"), ("new/2", "old/2")):
        with pytest.raises(InputError, match="the data has changed"):
            folder.require_data(now, before)
