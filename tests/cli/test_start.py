import subprocess
import sys

import pytest

from tests.simulation.commands import fedecg


@pytest.mark.parametrize(
    "arguments", [["--help"], ["audit", "--help"], ["simulate", "--help"], ["--version"]]
)
def test_help_answers_without_heavy_imports(arguments):
    line = [sys.executable, "-X", "importtime", "-m", "fedecg", *arguments]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "fedecg" in done.stdout
    assert "typer" in imported
    assert not imported & {"torch", "flwr", "scipy", "fedecg.cli.ranks"}


def test_a_misspelt_key_is_one_line_and_status_two(tmp_path):
    (tmp_path / "run.toml").write_text("cleints = 4\n")
    done = fedecg("simulate", "run.toml", status=2, cwd=tmp_path)
    assert done.stderr == "fedecg: Unknown setting 'cleints'. Did you mean 'clients'?\n"
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]
