"""Each example runs as a script, is short, and uses only public names."""

import ast
import re
import subprocess
from pathlib import Path

import pytest

import fedecg
from tests import warm

EXAMPLES = sorted(Path("examples").resolve().glob("*.py"))
each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)

# What the figures that an example prints, in order, must show.
SHOWN = {
    "fine_tune": lambda first, tuned: first > 0.7 and tuned > 0.4,
    "own_attack": lambda honest, attacked: attacked < honest - 0.3,
    "own_callback": lambda first, *rest: rest[-1] < first,
    "own_loss": lambda score: score > 0.7,
    "own_partition": lambda score: score > 0.6,
    "own_task": lambda score: score > 0.5,
    "own_strategy": lambda score: score > 0.6,
}


@each_example
def test_an_example_is_short_and_public(example):
    source = example.read_text()
    assert len(source.splitlines()) <= 40
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fedecg"):
            public = getattr(fedecg, node.module.partition(".")[2], fedecg).__all__
            assert node.module.count(".") < 2 and {each.name for each in node.names} <= set(public)
    assert set(re.findall(r"\bfedecg\.(\w+)", source)) <= set(fedecg.__all__)


@each_example
def test_an_example_runs(example, tmp_path):
    done = subprocess.run([warm.python(), example], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    figures = [float(figure) for figure in re.findall(r"\d+\.\d+", done.stdout)]
    assert figures
    if example.stem in SHOWN:
        assert SHOWN[example.stem](*figures), done.stdout
