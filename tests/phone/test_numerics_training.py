"""A phone's round against a Python client's, with both given the same random draws."""

import numpy as np
import pytest
import torch
from safetensors.numpy import load

from fedecg.config import Recipe
from fedecg.data.synthetic import synthesize_windows
from fedecg.data.tasks import TASKS
from fedecg.data.windows import ABSENT, PRESENT
from fedecg.inference.packing import pack_synthetic
from fedecg.models import builtin
from fedecg.models.file import load_ensemble
from fedecg.models.layers import Blueprint
from fedecg.models.network import build_network, get_weights, set_weights
from fedecg.signal import augment, pursuit
from fedecg.signal.features import rhythm_features
from fedecg.signal.filters import Filters
from fedecg.training import examples, local
from tests.phone.numerics import Refused

pytestmark = pytest.mark.phone

SIGNALS, LABELS = (part[[0, 4, 8, 12, 1, 5, 2]] for part in synthesize_windows(13, Filters()))
SYNTHETIC = pack_synthetic(Filters(), 12)
PLAIN = {"local_steps": 1, "batch_size": 8, "disguise": False, "balance": "none"}
SGD = PLAIN | {"optimiser": "sgd", "learning_rate": 0.05}
MEMBERS = ["ann-v1", "ann-v2", "rhythm-net"]
FINDINGS = TASKS["findings"]


class Draws:
    """A NumPy generator on the stream that the driver's `sharedDraws` gives."""

    def __init__(self):
        self.state = 20_240_101

    def random(self, size):
        values = np.empty(size)
        for i in range(values.size):
            self.state = self.state * 48_271 % 2_147_483_647
            values.flat[i] = self.state / 2_147_483_647
        return values

    def uniform(self, low, high, size):
        return low + (high - low) * self.random(size)

    def exponential(self, mean, size):
        return -mean * np.log(1 - self.random(size))

    def normal(self, size):
        first, second = np.moveaxis(self.random((*np.atleast_1d(size), 2)), -1, 0)
        return np.sqrt(-2 * np.log(1 - first)) * np.cos(2 * np.pi * second)

    def standard_normal(self, size, dtype):
        return self.normal(size).astype(dtype, order="C")

    def lognormal(self, mean, sigma, size):
        return np.exp(mean + sigma * self.normal(size))

    def choice(self, values, size):
        return values[(self.random(size) * len(values)).astype(int)]

    def permutation(self, values):
        return values[np.argsort(self.random(len(values)))]

    def integers(self, _):
        return 0


@pytest.fixture
def shared_draws(monkeypatch):
    """Change where Python's draws come from, and take them window by window as the phone does."""
    streams, perturb = [], pursuit.perturb

    def new_stream(_):
        streams.append(Draws())
        return streams[-1]

    def dropout(values, share, *_):
        kept = streams[-1].random(tuple(values.shape)) >= share
        return values * torch.from_numpy(kept) / (1 - share)

    def by_window(change):
        return lambda rows, rng: np.vstack([change(rows[[i]], rng) for i in range(len(rows))])

    packed = load(SYNTHETIC)
    bank = examples.Examples(packed["signals"].astype(np.float32), packed["labels"].astype(int), {})
    monkeypatch.setattr(np.random, "default_rng", new_stream)
    monkeypatch.setattr(torch.nn.functional, "dropout", dropout)
    monkeypatch.setattr(examples, "disguise", by_window(augment.disguise))
    monkeypatch.setitem(vars(examples.RHYTHM), "augment", by_window(augment.disguise))
    monkeypatch.setattr(pursuit, "perturb", by_window(perturb))
    monkeypatch.setattr(local, "synthetic_examples", lambda *_, **__: bank)


def begin(member, recipe, seed=0):
    """Return a start in which no weight, statistic or memory has a trivial value."""
    network = build_network(member, Blueprint(4, norm=recipe.norm))
    layout, rng = local.layout_of(network), np.random.Generator(np.random.PCG64(seed))

    def noise(size):
        return 0.02 * rng.standard_normal(size, np.float32)

    weights = layout.flatten(get_weights(network)) + noise(layout.size)
    if recipe.strategy == "scaffold":
        return layout, local.Start(weights, noise(layout.parameters), noise(layout.parameters))
    own = weights[layout.in_norm_layer]
    memory = own + noise(len(own)) if recipe.strategy == "fedbn" else None
    return layout, local.Start(weights, noise(0), memory)


def options(recipe, **changes):
    return {
        "name": "phone",
        "windows": list(SIGNALS),
        "labels": LABELS,
        "classes": 4,
        "recipe": recipe.model_dump(),
        "synthetic": SYNTHETIC,
    } | changes


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def compare_round(port, members, recipe, seed):
    """Return the largest distances from Python's: of what comes from gradients, and of the rest."""
    layouts, starts = zip(*(begin(member, recipe, seed) for member in members), strict=True)
    starts = dict(zip(members, starts, strict=True))
    trainer = local.LocalTrainer("node", SIGNALS, LABELS, 4, tuple(members), recipe)
    found = port("trainOnSharedDraws", options(recipe), 7, {m: vars(s) for m, s in starts.items()})
    changes, rests = [], [0]
    for layout, (member, outcome) in zip(layouts, trainer.train(7, starts).items(), strict=True):
        update, memory, count = *found[member].values(), layout.parameters
        changes.append(distance(update[:count], outcome.update[:count]))
        assert len(update) == (count if recipe.epsilon else len(outcome.update))
        assert (memory is None) == (outcome.memory is None)
        if memory is not None:
            changes.append(distance(memory, outcome.memory))
        if not recipe.epsilon:
            rests.append(
                distance(update[count:-1], outcome.update[count:-1]) if layout.size > count else 0
            )
            rests.append(distance(update[-1], outcome.update[-1]))
    return np.max(changes), np.max(rests)


def assert_same_round(port, members, tolerance, **settings):
    """Rounding can tip a ReLU or a maximum, which moves a gradient by a few percent. That is
    chance, and happens within Python too. So no start may be off by more, and two must agree."""
    found = []
    for seed in range(8):
        found.append(compare_round(port, members, Recipe(**settings), seed))
        assert found[-1][0] < 0.1 and found[-1][1] < 0.01, f"more than a tip explains: {found}"
        if sum(change < tolerance and rest < 1e-4 for change, rest in found) == 2:
            return
    pytest.fail(f"the change, and the statistics or the loss, are off by {found}")


@pytest.mark.usefixtures("shared_draws")
class TestAgainstPython:
    @pytest.mark.parametrize("norm", ["batch", "group"])
    def test_one_sgd_step(self, port, norm):
        assert_same_round(port, MEMBERS, 1e-4, **SGD, norm=norm)

    def test_one_adamw_step(self, port):
        # Adam's first step is the gradient's sign, which rounding decides where that is near zero.
        assert_same_round(port, MEMBERS, 1e-2, **PLAIN)

    def test_adamw_over_several_steps(self, port):
        assert_same_round(port, ["rhythm-net"], 1e-4, **PLAIN | {"local_steps": 5})

    @pytest.mark.parametrize("strategy", ["fedprox", "scaffold", "fedbn", "fedyogi"])
    def test_strategies(self, port, strategy):
        settings = SGD | {"local_steps": 2, "proximal_mu": 5, "schedule": "constant"}
        assert_same_round(port, ["ann-v1"], 1e-4, **settings, strategy=strategy)

    @pytest.mark.parametrize("balance", ["pursuit", "duplicate"])
    def test_copies_disguises_and_synthetic_windows(self, port, balance):
        settings = SGD | {"balance": balance, "disguise": True, "batch_size": 16}
        # Python stretches in float32, which tips something in many batches.
        assert_same_round(port, ["ann-v1"], 1e-3, **settings, synthetic_share=0.3)

    def test_privacy_freezes_the_statistics_and_sends_the_change_alone(self, port):
        assert_same_round(port, MEMBERS, 1e-4, **SGD, epsilon=8)


def test_a_label_settles_only_itself_and_what_it_excludes(port):
    rows, classes = port("labelRows"), np.array(FINDINGS.classes)
    assert tuple(rows) == FINDINGS.classes
    np.testing.assert_array_equal(np.equal([*rows.values()], PRESENT), np.eye(len(classes)))
    absent = {label: set(classes[np.equal(row, ABSENT)]) for label, row in rows.items()}
    assert absent["NSR"] == {"AFIB", "AFLT"} and absent["AFIB"] == {"NSR", "SBRAD", "STACH"}
    assert absent["LBBB"] == {"RBBB"} and not absent["PVC"]


@pytest.mark.usefixtures("shared_draws")
@pytest.mark.parametrize(
    ("number", "changes", "tolerance"),
    [(1, {"disguise": True}, 0.02), (20, {"local_epochs": 5.5, "local_steps": 5}, 1e-3)],
    ids=["first", "frozen"],
)
def test_the_default_recipe_of_findings_from_the_built_in_model(
    port, monkeypatch, number, changes, tolerance
):
    def disguised(windows, rng):
        for window in windows:
            window[:1] = augment.disguise(window[:1], rng)
        return windows

    monkeypatch.setitem(vars(FINDINGS), "augment", disguised)
    monkeypatch.setitem(vars(FINDINGS), "plant", None)
    usual = {key: value for key, value in FINDINGS.settings.items() if key in Recipe.model_fields}
    small = {"task": "findings", "local_steps": 1, "batch_size": 6, "disguise": False}
    recipe = Recipe(**usual | small | changes)
    model = load_ensemble(builtin.FILE)
    layout = model.layouts["lead-net"]
    start = local.Start(layout.flatten(model.weights()["lead-net"]))
    # One finding is rare among the rows that know of it, so that the loss weighs it.
    signals, labels = np.tile(SIGNALS, (2, 1)), np.array([0] * 11 + [3, 6, 7])
    rows = np.array([*port("labelRows").values()])[labels]
    # With one lead, `worth` plays no part.
    count, live = layout.parameters, np.flatnonzero(~layout.mask("worth")[: layout.parameters])
    starts, distances = {"lead-net": start}, []
    for shift in range(4):  # as above, rounding may tip something
        shifted = np.roll(signals, shift, axis=1)
        leads = np.pad(shifted[:, None], ((0, 0), (0, 11), (0, 0)))
        trainer = local.LocalTrainer("node", leads, rows, 11, ("lead-net",), recipe)
        expected = trainer.train(number, starts)["lead-net"].update
        own = options(recipe, windows=list(shifted), labels=labels, classes=11)
        outcomes = port("trainOnSharedDraws", own, number, {"lead-net": vars(start)})
        found = outcomes["lead-net"]["update"]
        assert distance(found[count:-1], expected[count:-1]) < 1e-4
        assert found[-1] == pytest.approx(expected[-1], rel=0.01)
        assert port("tensorsHeld") == 0
        distances.append(distance(found[live], expected[live]))
        if distances[-1] < tolerance:
            return
    pytest.fail(f"the change is off by {distances}")


def test_a_round_can_pause_or_stop_and_is_the_same_when_done_again(port):
    recipe = Recipe(local_steps=2, batch_size=4, synthetic_share=0.5)
    starts = {member: vars(begin(member, recipe)[1]) for member in ("ann-v1", "rhythm-net")}
    again = port("trainAfterStopping", options(recipe), 1, starts)
    assert (again["stopped"], again["progress"]) == ("left", [[1, 2], [2, 2]])
    assert port("tensorsHeld") == 0
    other = port("train", options(recipe, name="other"), 1, starts)
    for member, outcome in port("train", options(recipe), 1, starts).items():
        np.testing.assert_array_equal(again["outcomes"][member]["update"], outcome["update"])
        assert distance(other[member]["update"], outcome["update"]) > 0.1


def test_a_phone_learns_with_its_own_draws(port):
    recipe = Recipe(local_steps=60, batch_size=16, learning_rate=0.005)
    layout, start = begin("rhythm-net", recipe)
    update = port("train", options(recipe), 1, {"rhythm-net": vars(start)})["rhythm-net"]["update"]
    network = build_network("rhythm-net", Blueprint(4)).eval()
    set_weights(network, layout.unflatten(start.weights + update[:-1]))
    logits = network(torch.from_numpy(rhythm_features(SIGNALS)))
    np.testing.assert_array_equal(logits.argmax(dim=1), LABELS)


@pytest.mark.parametrize(
    ("member", "settings", "changes", "cause"),
    [
        ("ann-v1", {}, {"windows": [], "labels": []}, "nothing to train on"),
        ("ann-v1", {}, {"labels": LABELS + 2}, "a label that the run does not know"),
        ("ann-v1", {"size": "thesis"}, {}, "full-size networks"),
        ("ann-v1", {"synthetic_share": 0.5}, {"synthetic": SYNTHETIC[:-9]}, "damaged"),
        ("ann-v1", {"strategy": "scaffold"}, {}, "damaged"),
        ("ann-v1", {"strategy": "constructor"}, {}, "strategy that this page does not know"),
        ("ann-v1", {"strategy": "fedbn", "epsilon": 1}, {}, "cannot go with fedbn"),
        ("ann-v2", {}, {}, "damaged"),
        ("ann-v1", {"task": "findings"}, {}, "trains only lead-net"),
        ("mobilenetv2", {}, {}, "trains only ann-v1"),
    ],
)
def test_what_cannot_be_trained_is_refused(port, member, settings, changes, cause):
    recipe = Recipe().model_copy(update=settings)
    with pytest.raises(Refused, match=cause):
        port("train", options(recipe, **changes), 1, {member: vars(begin("ann-v1", Recipe())[1])})
