"""fedecg runs when it is installed away from its checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests import warm

ROOT = Path(__file__).parent.parent


def python(*arguments, program=sys.executable, **options):
    line = [program, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_simulates(tmp_path, source):
    if source == "wheel":
        python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)  # by way of the sdist
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    python(
        "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, requirement
    )
    page = site / "fedecg/deployment/phones/page"
    if shutil.which("npm"):
        assert {"index.html", "worker.js", "offline.js"} <= {file.name for file in page.iterdir()}

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert python("-c", "import fedecg; print(fedecg.__file__)", **away).startswith(str(site))
    flags = ["--rounds", 1, "--models", "rhythm-net", "--data", "synthetic:12", "--workers", 1]
    python(site / "bin" / "fedecg", "simulate", *flags, program=warm.python(), **away)
    assert len(list(tmp_path.glob("runs/*/report.html"))) == 1


def test_without_node_the_wheel_is_built_without_the_page(tmp_path):
    no_node = os.environ | {"PATH": str(tmp_path)}
    python("-m", "build", "--no-isolation", "--wheel", "--outdir", tmp_path, ROOT, env=no_node)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert "fedecg/deployment/phones/page.py" in names
    assert not [name for name in names if "/phones/page/" in name]
