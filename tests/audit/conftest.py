"""One tiny audit, run once, and a study for tests of single stages."""

import json

import pytest
import tomli_w
import typer
from typer.testing import CliRunner

from fedecg.audit import canaries, runs, study, sums
from fedecg.cli.audit import audit
from tests.sharing import made_once

TINY = study.Effort(
    targets=3,
    matched_targets=1,
    matching_steps=2,
    decoder_steps=2,
    cohorts=(3,),
    shadows=8,
    canary_runs=1,
    utility_cohorts=(4,),
    utility_rounds=1,
    utility_tests=16,
    utility_runs=1,
    epsilons=(8,),
)
TABLE = {"data": "synthetic:12", "clients": 3, "rounds": 2, "local_steps": 2, "batch_size": 4}
TABLE |= {"balance": "none", "folds": 3, "models": ["rhythm-net"]}


@pytest.fixture(scope="session")
def command():
    """Run `fedecg audit --quick` in this process, with every size at its smallest."""
    app = typer.Typer()
    app.command()(audit)

    def run(*arguments):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(study, "QUICK", TINY)
            patch.setattr(sums, "_ROUNDS", 3)
            patch.setattr(runs, "_OVERFIT_ROUNDS", 2)
            patch.setattr(canaries, "_ROUNDS", 1)
            line = [*map(str, arguments), "--quick", "--workers", "1"]
            return CliRunner().invoke(app, line, catch_exceptions=False)

    return run


@pytest.fixture(scope="session")
def audited(command, tmp_path_factory):
    """The folder of an audit of a run, whose settings are in `run` beside it."""

    def make(folder):
        (run := folder / "run").mkdir()
        (run / "config.toml").write_text(tomli_w.dumps(TABLE | {"format": 1, "fold": "all"}))
        assert command(run, "--out", folder / "out").exit_code == 0

    return made_once("audit", make, tmp_path_factory.mktemp("audit")) / "out"


@pytest.fixture(scope="session")
def found(audited):
    return json.loads((audited / "audit.json").read_text())


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return study.Study(TABLE, TINY, tmp_path_factory.mktemp("study"))
