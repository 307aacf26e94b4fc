"""Rounds of patients' gradients: what one patient can move, and that the model learns."""

import numpy as np
import pytest
import torch
from scipy.special import expit

import fedecg
from fedecg.data.synthetic.examples import synthesize_examples
from fedecg.data.tasks import task_named
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights, layout_of
from fedecg.privacy import mechanism as mechanism_module
from fedecg.privacy.mechanism import RADIUS, Mechanism
from fedecg.signal.filters import Filters
from fedecg.signal.median_beat import LEAD_VALUES, median_beat_values
from fedecg.training.gradients import PatientGradients
from tests.federation.rig import Rig

PRIVATE = {"epsilon": 8, "privacy_unit": "patient", "patient_update": "gradient"}


class Line(torch.nn.Sequential):
    def __init__(self, classes):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(1280, classes))


class Gossip(Line):
    """It mixes the rows of a batch, and remembers the batches before."""

    calls = 0

    def forward(self, signals):
        self.calls += 1
        return super().forward(signals + signals.mean(dim=0) + self.calls)


class Moody(Gossip):
    """It branches on its input and draws at random, so it has to go window by window."""

    def forward(self, signals):
        return super().forward(signals * torch.rand(1) if signals.sum() > 0 else signals)


def windows_of(patients, labels=None):
    rng, patients = np.random.default_rng(0), np.array(patients, str)
    signals = rng.normal(size=(len(patients), 1280)).astype("f")
    labels = rng.integers(4, size=len(patients)) if labels is None else labels
    return fedecg.Windows(signals, labels, patients, patients, np.zeros(len(patients)))


def bounded_sum(windows, members, clip, **keys):
    """Return all that a site adds its noise to, as one vector."""
    settings = fedecg.Settings(models=members, **PRIVATE | keys)
    classes, weights = len(settings.the_task.classes), {}
    for member in settings.models:
        network = build_network(member, Blueprint(classes))
        weights[member] = layout_of(network).flatten(get_weights(network))
    gradients = PatientGradients(windows, classes, settings.models, settings.recipe())
    parts = (Mechanism(clip, 1, 3, 1e-5).bound_gradients(*b) for b in gradients.batches(1, weights))
    return sum(np.concatenate(list(part.values())) for part in parts), weights


@pytest.mark.parametrize("members", [[Line, Gossip], [Moody], ["median-net"]])
def test_a_patient_moves_the_sum_by_its_own_part_alone_and_within_the_radius(members):
    windows = windows_of([0] * 20 + [1] + [2] * 3 + list(range(3, 70)))
    whole, _ = bounded_sum(windows, members, 1e-3)
    for patient, least in (("0", 0.1), ("1", 0.99), ("2", 0.1)):
        own = windows.patients == patient
        alone, rest = (bounded_sum(windows[rows], members, 1e-3)[0] for rows in (own, ~own))
        np.testing.assert_array_equal(whole - rest, alone)
        assert (least * RADIUS) ** 2 < int(alone @ alone) <= RADIUS**2


def test_unclipped_it_is_the_sum_of_each_patients_mean_gradient_over_known_labels():
    labels = np.array([[1, 0], [0, -1], [-1, 1]], np.int8)
    windows, task = windows_of(["a", "a", "b"], labels), fedecg.Task("t", "x,y", multilabel=True)
    total, weights = bounded_sum(windows, [Line], 20.0, task=task)
    (vector,) = weights.values()
    inputs = fedecg.models.views.VIEWS["signal"].make(windows.signals)[:, 0]
    outputs = expit(inputs @ vector[:-2].reshape(2, -1).T + vector[-2:])
    errors = np.where(labels < 0, 0, outputs - labels) / 2 * [[0.5], [0.5], [1]]
    expected = -np.r_[(errors.T @ inputs).ravel(), errors.sum(axis=0)]
    np.testing.assert_allclose(total * 20 / RADIUS, expected, atol=3.1 * 20 / RADIUS)


def test_no_row_outgrows_its_part_whatever_its_size():
    rng, mechanism = np.random.default_rng(0), Mechanism(0.3, 1, 3, 1e-5)
    for _ in range(300):
        size, length, count = 10 ** rng.uniform(-4, 36), rng.integers(1, 3000), rng.integers(1, 17)
        rows = {m: (size * rng.normal(size=(1, length))).astype("f") for m in "ab"}
        steps = mechanism.bound_gradients(rows, np.array([count])).values()
        assert sum(int(own @ own) for own in steps) * count**2 <= RADIUS**2
    spoilt = {"a": np.array([[np.nan, 1], [np.inf, 1], [5, 5]], "f")}
    assert not mechanism.bound_gradients(spoilt, np.array([1, 1, 0]))["a"].any()


@pytest.mark.filterwarnings("ignore:divide by zero")  # in Opacus, where nothing is sampled
def test_the_noise_in_a_real_sum_gives_the_epsilon_by_opacus(tmp_path, monkeypatch):
    from opacus.accountants import PRVAccountant

    def unmasked():
        rig, sums = Rig(tmp_path, (Line,), honest_clients=3, rounds=20, **PRIVATE), []
        rig.fleet.listener.on_sum = lambda _, result: sums.append(result)
        rig.play(1)
        assert sums[0].weight == 3
        return sums[0].total

    noised = unmasked()
    monkeypatch.setattr(mechanism_module, "discrete_gaussian", lambda _, n: np.zeros(n, int))
    accountant = PRVAccountant()
    accountant.history = [((noised - unmasked()).std() / RADIUS, 1.0, 20)]
    assert 6.8 < accountant.get_epsilon(1e-5, eps_error=0.1) < 8.2


def test_only_tasks_with_leads_choose_gradients_unasked():
    asked = {"epsilon": 8, "privacy_unit": "patient"}
    assert fedecg.Settings(task="diagnosis", **asked).sends_gradients
    assert "patient_update" not in fedecg.Settings(**asked).as_table()
    assert not fedecg.Settings(task="diagnosis", epsilon=8).sends_gradients
    assert "resnet" in fedecg.Settings(task="diagnosis", patient_update="training", **asked).models


def test_a_strategy_with_a_client_half_is_refused(tmp_path):
    class Halved(fedecg.Strategy):
        def finish(self, client, change):
            return change / 2

    with pytest.raises(fedecg.InputError, match="changes local training"):
        fedecg.simulate(
            data="synthetic:12", models=[Line], strategy=Halved, out=tmp_path, workers=1, **PRIVATE
        )


def test_a_private_run_learns(tmp_path):
    run = fedecg.simulate(
        data="synthetic:40",
        task="diagnosis",
        privacy_unit="patient",
        clients=3,
        epsilon=200,
        rounds=12,
        out=tmp_path,
        workers=1,
    )
    assert run.result["test"]["macro_auc"] > max(0.75, run.result["initial"]["macro_auc"] + 0.1)
    assert run.result["privacy"]["epsilon"] == pytest.approx(200, rel=1e-3)


def test_the_typical_beat_ignores_a_shift_and_has_zeros_for_what_is_missing():
    window = synthesize_examples(task_named("diagnosis"), 1, Filters())[0][0]
    partial = window * (np.arange(12) != 7)[:, None]
    batch = np.array([window, np.roll(window, 37, axis=1) + 0.3, partial, 0 * window], "f")
    whole, shifted, lacking, flat = median_beat_values(batch)
    assert np.corrcoef(whole, shifted)[0, 1] > 0.95
    assert np.flatnonzero(lacking == 0).tolist()[:1] == [7 * LEAD_VALUES]
    assert (lacking == 0).sum() == LEAD_VALUES
    assert not flat.any()
