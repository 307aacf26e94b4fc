import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from safetensors import safe_open

import fedecg
from fedecg.config import Settings
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import load_ensemble
from fedecg.run.plan import dataset_of, make_plan
from fedecg.run.scores.predictions import Predictions
from fedecg.run.tuning import tune
from fedecg.training.initial import describe_model

MEMBERS = ("resnet", "ann-v1")


def test_a_few_hundred_real_records_teach_the_diagnoses(real_data, tmp_path):
    run = fedecg.simulate(
        data=real_data / "ptbxl-sample",
        task="diagnosis",
        models=MEMBERS,
        clients=3,
        rounds=5,
        local_steps=8,
        out=tmp_path / "run",
        workers=1,
    )
    assert run.result["test"]["macro_auc"] > 0.75 > 0.65 > run.result["initial"]["macro_auc"]
    with safe_open(run.folder / "model.safetensors", "numpy") as file:
        assert json.loads(file.metadata()["fedecg"])["format"] == 2
    ensemble, said = load_ensemble(run.folder), Predictions.load(run.folder / "predictions.npz")
    assert sum(ensemble.description.votes.values()) == pytest.approx(1, abs=0.01)
    assert list(ensemble.description.thresholds) == said.thresholds.tolist() != [0.5] * 5
    test = make_plan(dataset_of(run.settings), run.settings).test
    again = ensemble.combine(ensemble.answer(test.signals))
    np.testing.assert_allclose(again, said.probabilities, atol=1e-5)


@pytest.fixture(scope="module")
def plan():
    settings = Settings(
        task="findings", data="synthetic:24", leads="I,II", models=MEMBERS, validation_share=0.5
    )
    return make_plan(dataset_of(settings), settings)


def tuned(plan, **changes):
    settings = plan.settings.model_copy(update=changes)
    before = describe_model(settings, plan.dataset.classes, "synthetic")
    with ThreadPoolExecutor(1) as threads:
        return before, tune(settings, plan, threads, Ensemble(before))


def test_votes_and_thresholds_come_from_validation_patients_alone(plan):
    before, after = tuned(plan)
    assert after.votes != before.votes
    assert set(after.thresholds) != {0.5}
    assert tuned(replace(plan, test=plan.test[:0]))[1] == after


def test_under_epsilon_no_patient_shapes_the_description(plan):
    before, after = tuned(plan, epsilon=8.0)
    assert after == before


def test_a_model_names_the_classes_that_no_client_had(plan):
    clients = [
        replace(own, windows=own.windows[own.windows.labels[:, 0] < 1]) for own in plan.clients
    ]
    assert "NSR" in tuned(replace(plan, clients=clients, validation=plan.test[:0]))[1].untaught
    assert "NSR" not in (tuned(replace(plan, validation=plan.test[:0]))[1].untaught or ())
