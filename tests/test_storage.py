import pytest

import fedecg
from fedecg.storage import write_atomically


@pytest.mark.parametrize("name", ["missing/file", "file/file", "folder", "x" * 300])
def test_a_failed_write_is_one_line_that_names_the_file(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    with pytest.raises(fedecg.InputError, match=f"^{tmp_path}/{name}: cannot be written: .*$"):
        write_atomically(tmp_path / name, "content")
    assert {path.name for path in tmp_path.iterdir()} == {"file", "folder"}


def test_an_unwritable_cache_names_its_variable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEDECG_CACHE", str(tmp_path / "file"))
    with pytest.raises(fedecg.InputError, match="FEDECG_CACHE"):
        fedecg.simulate(out=tmp_path / "run")
