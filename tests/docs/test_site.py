"""The manual builds strictly, is complete where it is generated, and stays short."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
import yaml

import fedecg
from fedecg.cli import app

ROOT = Path(__file__).parents[2]
WRITTEN = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "server/README.md")]
WRITTEN += sorted(ROOT.glob("docs/**/*.md"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A strict build fails on any link or anchor that leads nowhere."""
    folder = tmp_path_factory.mktemp("site")
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_reference_has_every_setting_flag_and_public_name(site):
    settings, commands, api = (
        (site / f"{page}.html").read_text("utf-8") for page in ("settings", "commands", "api")
    )
    assert [
        key for key in fedecg.Settings.model_fields if f">{key}</code></strong>" not in settings
    ] == []
    for name, command in typer.main.get_command(app).commands.items():
        section = commands.partition(f'<h2 id="{name}">')[2].partition("<h2")[0]
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("-")]
        assert section and [flag for flag in flags if flag not in section] == []
    for module in (fedecg, fedecg.secagg, fedecg.flower):
        for name in set(module.__all__) - {"secagg", "flower"}:
            assert f'id="{module.__name__}.{name}"' in api


def test_the_site_loads_nothing_from_elsewhere(site):
    loaded = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="([^"]*)"')
    places = {p for page in site.rglob("*.html") for p in loaded.findall(page.read_text("utf-8"))}
    assert places and [place for place in places if "//" in place] == []
    for sheet in site.rglob("*.css"):
        assert not re.search(r"""@import|url\(["']?(https?:)?//""", sheet.read_text("utf-8"))


def test_the_written_pages_stay_under_18000_words():
    assert sum(len(page.read_text("utf-8").split()) for page in WRITTEN) < 18_000


def test_the_code_names_no_page_that_is_gone():
    patterns = ("fedecg/**/*.py", "fedecg/**/*.html", "clients/phone/src/**/*.ts", "server/*.*")
    texts = (file.read_text("utf-8") for pattern in patterns for file in ROOT.glob(pattern))
    named = {page for text in texts for page in re.findall(r"docs/\w+\.md", text)}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_citation_is_of_this_release_and_names_no_person():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert (citation["title"], citation["version"]) == (project["name"], project["version"])
    assert [list(author) for author in citation["authors"]] == [["name"]]
