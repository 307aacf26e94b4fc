"""The commands of the tutorial and the README, taken from the pages and run as they are written."""

import json
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack, chdir
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fedecg.cli import app
from tests.deployment.helpers import Command

ROOT = Path(__file__).parents[2]
# tests/test_packaging.py installs a copy, and tests/test_makefile.py has make install one.
INSTALLING = ("python3 -m venv .venv", ". .venv/bin/activate", "pip install .")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    words = (shlex.split(line, comments=True) for line in lines if line not in INSTALLING)
    return [each for each in words if each]


class Shell:
    """The little that the pages ask of one. To spare imports, only `&` gives fedecg a process."""

    def __init__(self, stack):
        self.stack, self.jobs, self.output = stack, [], ""

    def run(self, words):
        match words:
            case ["fedecg", *arguments, "&"]:
                log = Path(f"job-{len(self.jobs)}.log")
                self.jobs.append(self.stack.enter_context(Command(log, "fedecg", *arguments)))
                if arguments[0] == "serve":
                    self.jobs[-1].says("Waiting for")
            case ["wait"]:
                for job in self.jobs:
                    assert job.status() == 0, job.output()
            case ["fedecg", *arguments, ">", file]:
                Path(file).write_text(self.fedecg(arguments))
            case ["fedecg", *arguments]:
                self.output += self.fedecg(arguments)
            case _:
                self.output += subprocess.check_output(words, text=True)

    def fedecg(self, arguments):
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """Return the folder in which the tutorial was followed, and all that it printed."""
    folder = tmp_path_factory.mktemp("tutorial")
    with chdir(folder), ExitStack() as stack:
        shell = Shell(stack)
        for words in commands("docs/tutorial.md"):
            shell.run(words)
    return folder, shell.output


def test_it_prints_what_the_page_shows(followed):
    shown = blocks("docs/tutorial.md", "text")
    assert shown and [block for block in shown if block not in followed[1]] == []


def test_it_writes_the_pages_that_it_says_to_open(followed):
    named = re.findall(r"`([\w/]+\.html)`", (ROOT / "docs/tutorial.md").read_text("utf-8"))
    assert named and [name for name in named if not (followed[0] / name).is_file()] == []


@pytest.mark.parametrize("run", ["simulated", "real"])
def test_three_wards_train_under_masks_and_the_result_says_that_they_are_synthetic(followed, run):
    result = json.loads((followed[0] / "runs" / run / "result.json").read_text())
    names = result.get("sites") or [client["name"] for client in result["clients"]]
    assert sorted(names) == ["north", "south", "west"]
    assert (result["aggregation"], result["data"]) == ("secure", "synthetic")
    line = json.loads((followed[0] / "runs" / run / "rounds.jsonl").read_text())
    assert (line["cohorts"], line["abandoned"]) == ({"lead-net": 3}, {})
    assert result["test"]["macro_auc"] > 0.95


def test_the_new_model_finds_the_fibrillation_too(followed):
    assert followed[1].count("wards/ecg.csv: AFIB") == 2


def test_the_readmes_commands_are_the_tutorials_or_makes():
    tutorial = commands("docs/tutorial.md")
    others = [words for words in commands("README.md") if words not in tutorial]
    assert others == [["make", "run"], ["make", "test"]]
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    plan = subprocess.check_output(["make", "-n", "run", "test", "docs"], cwd=ROOT, text=True)
    assert all(part in plan for part in ("bin/fedecg simulate\n", "bin/pytest", "bin/mkdocs"))
