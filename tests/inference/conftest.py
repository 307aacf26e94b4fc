"""Models that are trained for a few seconds on synthetic ECG."""

import sys

import numpy as np
import pytest

import fedecg
from fedecg import cli
from fedecg.config import Recipe
from fedecg.data.synthetic import synthesize_windows
from fedecg.models.file import load_ensemble
from fedecg.models.members import DEFAULT_MEMBERS
from fedecg.models.network import build_network, get_weights, view_of
from fedecg.training.examples import Sampler, make_examples
from fedecg.training.steps import Learner, take_steps
from tests.inference.helpers import describe, save_model
from tests.sharing import made_once


def _train(members, windows, steps):
    description, rng = describe(members), np.random.default_rng(0)
    networks = {member: build_network(member, description.blueprint) for member in members}
    views = map(view_of, networks.values())
    examples = make_examples(
        *synthesize_windows(windows, description.filters), views, rng, augment=False
    )
    sampler = Sampler(examples, len(description.classes), augment=False)
    learners = {member: Learner(network) for member, network in networks.items()}
    take_steps(learners, sampler, np.linspace(0.005, 0, steps).tolist(), Recipe(), rng)
    return {member: get_weights(network) for member, network in networks.items()}


@pytest.fixture(scope="session")
def rhythm_weights(model_path):
    return load_ensemble(model_path).weights()


@pytest.fixture(scope="session")
def model_path(tmp_path_factory):
    """A run folder whose model is rhythm-net alone."""

    def make(folder):
        save_model(folder, _train(["rhythm-net"], windows=480, steps=300))

    return made_once("rhythm-net", make, tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="session")
def full_model_path(tmp_path_factory, rhythm_weights):
    """A run folder whose model has all four members."""
    others = [member for member in DEFAULT_MEMBERS if member not in rhythm_weights]
    weights = _train(others, windows=32, steps=4) | rhythm_weights
    return save_model(tmp_path_factory.mktemp("run"), weights)


@pytest.fixture(scope="session")
def model(model_path):
    return fedecg.load_model(model_path)


@pytest.fixture
def run(monkeypatch, capsys):
    """Run the command line, and return its exit status, standard output and standard error."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fedecg", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code, *capsys.readouterr())

    return run
