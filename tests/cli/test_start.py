import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from fedecg.cli import app
from fedecg.data.synthetic import synthesize
from tests.simulation.commands import fedecg

NEVER_NEEDED = {"scipy.stats", "sklearn", "matplotlib", "torchvision", "torch._dynamo", "sympy"}
TRAIN = """
from fedecg.config import Recipe
from fedecg.data.synthetic import synthesize_windows
from fedecg.deployment.site import holdings, join
from fedecg.federation import simulated, workers
from fedecg.models.layers import Blueprint
from fedecg.models.members import DEFAULT_MEMBERS as members
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.training.local import LocalTrainer, Start

networks = {member: build_network(member, Blueprint(4)) for member in members}
starts = {m: Start(layout_of(own).flatten(get_weights(own))) for m, own in networks.items()}
for optimiser in ("adamw", "sgd", "muon"):
    recipe = Recipe(optimiser=optimiser, local_steps=1, balance="none", synthetic_share=0)
    trainer = LocalTrainer("a", *synthesize_windows(4, recipe.filters), 4, members, recipe)
    print(*trainer.train(1, starts))
"""


def run_python(*arguments):
    """Return what Python printed, and the packages that it imported, with their parents."""
    line = [sys.executable, "-X", "importtime", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    names = [row.rpartition("|")[2].strip().split(".") for row in done.stderr.splitlines()]
    return done.stdout, {".".join(parts[:depth]) for parts in names for depth in (1, 2, 3)}


@pytest.mark.parametrize(
    "arguments", [["--help"], ["audit", "--help"], ["simulate", "--help"], ["--version"]]
)
def test_help_answers_without_heavy_imports(arguments):
    printed, imported = run_python("-m", "fedecg", *arguments)
    assert "fedecg" in printed
    assert "typer" in imported
    assert not imported & {"torch", "flwr", "numpy", "pydantic", "fedecg.cli.ranks"}


def test_classifying_imports_only_what_it_uses(tmp_path):
    np.save(file := tmp_path / "ecg.npy", synthesize("NSR", 10, 250, seed=0).signal_mv)
    printed, imported = run_python("-m", "fedecg", "classify", "builtin", file, "--fs", 250)
    assert "heart rate" in printed
    assert {"torch", "scipy.signal"} <= imported
    assert not imported & {*NEVER_NEEDED, "flwr", "pandas", "wfdb", "jinja2", "httpx"}


def test_so_do_sites_and_workers_that_train():
    printed, imported = run_python("-c", TRAIN)
    assert printed.count("mobilenetv2-bilstm") == 3
    assert {"torch", "flwr"} <= imported
    assert not imported & NEVER_NEEDED


def test_scipy_is_whole_for_other_code_in_the_process():
    printed, _ = run_python(
        "-c",
        "import fedecg.signal.filters, numpy as np, scipy.signal;"
        "print(30 in scipy.signal.find_peaks_cwt(np.exp(-np.arange(-30, 31) ** 2 / 20), [2, 3]));"
        "print(scipy.stats.norm.cdf(0))",
    )
    assert printed.split() == ["True", "0.5"]


def test_a_file_that_a_user_s_code_leaves_open_is_flushed_at_exit(tmp_path):
    log, plugin = tmp_path / "log", tmp_path / "own.py"
    plugin.write_text(f"log = open({str(log)!r}, 'w')\ndef note(): log.write('kept')\n")
    run_python(
        "-c",
        "from fedecg.processes import collect_less;"
        "from fedecg.pieces.loading import import_object;"
        f"collect_less(); import_object({f'{plugin}:note'!r})()",
    )
    assert log.read_text() == "kept"


def test_a_misspelt_key_is_one_line_and_status_two(tmp_path):
    (tmp_path / "run.toml").write_text("cleints = 4\n")
    done = fedecg("simulate", "run.toml", status=2, cwd=tmp_path)
    assert done.stderr == "fedecg: Unknown setting 'cleints'. Did you mean 'clients'?\n"
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_help_explains_arguments_too():
    assert "The --out of fedecg serve" in CliRunner().invoke(app, ["invite", "--help"]).output
