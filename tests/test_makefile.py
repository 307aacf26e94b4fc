"""Which torch `make` installs, with real pip and local indexes of stand-in wheels."""

import os
import shutil
import socket
import subprocess
import sys
import zipfile

import pytest

from tests.deployment.helpers import ROOT, system_tool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a CPU index")


def publish(index, build, *, fits=None):
    """Add a torch, and a torchvision that imports only beside the build that it `fits`."""
    modules = {
        ("torch", "2.9"): f"BUILD = {build!r}",
        ("torchvision", "0.24"): f"import torch; assert torch.BUILD == {fits or build!r}",
    }
    for (name, version), code in modules.items():
        stem = f"{name}-{version}{build}"
        (index / name).mkdir(parents=True)
        with zipfile.ZipFile(index / name / f"{stem}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}.py", code)
            about = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}{build}\n"
            wheel.writestr(f"{stem}.dist-info/METADATA", about)
            wheel.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{stem}.dist-info/RECORD", f"{name}.py,,\n{stem}.dist-info/RECORD,,\n")
        (index / name / "index.html").write_text(f'<a href="{stem}-py3-none-any.whl">{stem}</a>')
    return index.as_uri()


@pytest.fixture
def make(tmp_path):
    """Return a function that makes the environment, and gives the builds of torch in it."""
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tools := tmp_path / "tools").mkdir()

    def tool(name, line):
        (tools / name).write_text(f"#!/bin/sh\n{line}\n")
        (tools / name).chmod(0o755)

    def make(index, *, gpu=False, machine="Linux x86_64", **variables):
        tool("python3", f'exec {sys.executable} "$@" --without-pip')  # which takes seconds
        tool("nvidia-smi", "echo GPU 0: A100" if gpu else "exit 9")
        tool("uname", f"echo {machine}")
        env = {"PATH": f"{tools}:{os.environ['PATH']}", "HOME": str(tmp_path), **variables}
        env |= {"PIP_CONFIG_FILE": os.devnull, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
        env |= {"PIP_INDEX_URL": publish(tmp_path / "usual", "")}
        pip = f"PIP={sys.executable} -m pip --python .venv/bin/python"
        line = [system_tool("make"), ".venv/bin/activate", f"TORCH_INDEX={index}", pip]
        done = subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done, sorted(path.stem for path in tmp_path.glob(".venv/lib/*/*/torch*.dist-info"))

    return make


def test_without_a_gpu_both_come_from_the_cpu_index(make, tmp_path):
    done, installed = make(publish(tmp_path / "cpu", "+cpu"))
    assert (done.returncode, done.stderr) == (0, "")
    assert installed == ["torch-2.9+cpu", "torchvision-0.24+cpu"]


def test_a_pair_that_does_not_import_makes_way_for_the_usual_one(make, tmp_path):
    done, installed = make(publish(tmp_path / "cpu", "+cpu", fits="+other"))
    assert (done.returncode, done.stderr, installed) == (0, "", [])


def test_an_index_that_is_down_is_passed_over_in_silence(make, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done, installed = make(f"http://127.0.0.1:{closed.getsockname()[1]}/")
    assert (done.returncode, done.stderr, installed) == (0, "", [])
    assert "torch" not in done.stdout
    assert "No matching distribution" in (tmp_path / ".venv/cpu-torch.log").read_text()


@pytest.mark.parametrize("case", [{"CI": "true"}, {"gpu": True}, {"machine": "Darwin arm64"}])
def test_the_index_is_left_alone_in_ci_with_a_gpu_and_on_a_mac(make, tmp_path, case):
    done, installed = make(publish(tmp_path / "cpu", "+cpu"), **case)
    assert (done.returncode, installed) == (0, [])
    assert not (tmp_path / ".venv/cpu-torch.log").exists()


def test_an_intel_mac_is_told_at_once(make):
    done, _ = make("", machine="Darwin x86_64")
    assert done.returncode and "Intel Macs" in done.stderr
