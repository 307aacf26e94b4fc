import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, RecordDict
from scipy.special import softmax

from fedecg.federation.messages import Reply
from fedecg.federation.plain import PlainExchange, plain_upload
from fedecg.pieces import STRATEGY
from fedecg.signal.scalogram import normalise
from tests.federation.rig import BIAS, CNN, Rig

SGD = {"optimiser": "sgd", "learning_rate": 20, "weight_decay": 0, "schedule": "constant"}


def reference(strategy, rounds):
    """The `Bias` federation in plain NumPy, with SCAFFOLD as its paper writes option II."""
    shares, own, shared = np.array([1, 2, 3]) / 6, np.zeros((3, 3)), np.zeros(3)
    weights, first, second = np.zeros(3), np.zeros(3), np.full(3, 1e-6)
    log_prior = np.log(np.maximum(np.eye(3), 0.2 / 3) + 1e-3)
    for _ in range(rounds):
        local = np.tile(weights, (3, 1))
        for _ in range(2):
            gradient = softmax(local + log_prior, axis=1) - (0.97 * np.eye(3) + 0.01)
            gradient += 0.01 * (local - weights) * (strategy == "fedprox") + shared - own
            local -= 20 * gradient
        change = shares @ local - weights
        if strategy == "scaffold":
            own = own - shared + (weights - local) / 40
            shared = shares @ own
        if strategy == "fedavgm":
            first = 0.9 * first + change
            change = 0.3 * first
        if strategy in ("fedadam", "fedyogi"):
            first, gap = 0.9 * first + 0.1 * change, second - change**2
            second -= 0.01 * (gap if strategy == "fedadam" else change**2 * np.sign(gap))
            change = 0.005 * first / (np.sqrt(second) + 1e-3)
        weights = weights + change
    return weights


@pytest.mark.parametrize("strategy", STRATEGY.built_in)
def test_each_strategy_gives_the_worked_weights_under_masks(tmp_path, strategy):
    rig = Rig(tmp_path, strategy=strategy, **SGD)
    for number in (1, 2, 3):
        rig.play(number)
    np.testing.assert_allclose(rig.weights[BIAS], reference(strategy, 3), atol=1e-5)


def test_training_never_favours_a_class_that_no_client_has(tmp_path):
    keys = {"clients": 2, "aggregation": "plain", "local_steps": 100, "learning_rate": 0.1}
    rig = Rig(tmp_path, **keys)
    rig.play(1)
    assert rig.weights[BIAS].argmin() == 2


def test_flowers_own_loop_can_drive_the_strategy(tmp_path):
    rig = Rig(tmp_path, **SGD)
    result = rig.strategy.start(rig, rig.arrays(), num_rounds=2)
    np.testing.assert_allclose(result.arrays[BIAS].numpy(), reference("fedavg", 2), atol=1e-5)


def uploads(rig):
    return [
        step for message in rig.heard for step in Reply.from_records(message.content).steps.values()
    ]


def test_the_server_hears_only_noise_and_gets_the_plain_mean(tmp_path):
    masked, plain = (Rig(tmp_path, (CNN,), aggregation=kind) for kind in ("secure", "plain"))
    masked.play(1), plain.play(1)
    np.testing.assert_allclose(masked.weights[CNN], plain.weights[CNN], atol=1e-5)

    update = np.frombuffer(uploads(plain)[0], "<f4", offset=8)
    heard = [step for step in uploads(masked) if len(step) > update.nbytes]
    assert len(heard) == 3
    for step in heard:
        counts = np.bincount(np.frombuffer(step, np.uint8), minlength=256)
        assert ((counts - counts.mean()) ** 2 / counts.mean()).sum() < 400  # χ², 255 degrees


def test_batch_norm_statistics_describe_all_clients_data(tmp_path):
    rig = Rig(tmp_path, (CNN,), learning_rate=1e-9, batch_size=64)
    for signals, level in zip(rig.signals, (-1, 0.5, 1), strict=True):
        signals[:] = level * np.linspace(0.99, 1, 1280) + (level == 0.5) * signals
    rig.play(1)
    weights = rig.layouts[CNN].unflatten(rig.weights[CNN])

    cuts = np.lib.stride_tricks.sliding_window_view(normalise(np.concatenate(rig.signals)), 15, 1)
    outputs = cuts[:, ::4] @ weights["0.weight"][:, 0].T + weights["0.bias"]
    np.testing.assert_allclose(weights["1.running_mean"], outputs.mean((0, 1)), atol=0.005)
    np.testing.assert_allclose(weights["1.running_var"], outputs.var((0, 1)), rtol=0.03)


def test_fedbn_clients_go_on_from_their_own_norm_layers(tmp_path):
    rigs = [Rig(tmp_path / name, (CNN,), strategy=name) for name in ("fedavg", "fedbn")]
    for number, same in ((1, True), (2, False)):
        for rig in rigs:
            rig.play(number)
        assert np.array_equal(*(rig.weights[CNN] for rig in rigs)) == same


def test_members_are_averaged_over_their_own_cohorts(tmp_path):
    rig = Rig(tmp_path, (BIAS, CNN), clients=4, client_models={"3": [CNN]}, **SGD)
    report = rig.play(1)
    assert [len(report.included[member]) for member in (BIAS, CNN)] == [3, 4]
    np.testing.assert_allclose(rig.weights[BIAS], reference("fedavg", 1), atol=1e-5)


def test_a_sample_that_leaves_a_cohort_under_three_is_not_summed(tmp_path):
    only_bias = {str(client): [BIAS] for client in (3, 4, 5)}
    rig = Rig(tmp_path, (BIAS, CNN), clients=6, clients_per_round=3, client_models=only_bias)
    before = rig.weights[CNN]
    reports = [rig.play(number) for number in (1, 2, 3)]
    assert len({tuple(report.included[BIAS]) for report in reports}) > 1
    assert all(CNN in report.abandoned for report in reports)
    assert np.array_equal(rig.weights[CNN], before)


@pytest.mark.parametrize("aggregation", ["secure", "plain"])
def test_a_client_whose_loss_turns_nan_is_left_out(tmp_path, aggregation):
    rig, sound = (Rig(tmp_path, (CNN,), clients=n, aggregation=aggregation) for n in (4, 3))
    rig.signals[3][:] = np.nan
    report, _ = rig.play(1), sound.play(1)
    assert list(report.refusals) == ["site-3"]
    assert "diverged" in report.refusals["site-3"]
    np.testing.assert_allclose(rig.weights[CNN], sound.weights[CNN], atol=1e-5)


@pytest.mark.parametrize(
    "answer",
    [
        Error(0, "gone"),
        RecordDict(),
        RecordDict({"steps": ConfigRecord({BIAS: 5})}),
        Reply({BIAS: b"garbage"}).to_records(),
    ],
)
@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_client_lost_at_any_step_leaves_the_mean_of_the_rest(tmp_path, step, answer):
    def tamper(message, reply):
        lost = message.metadata.dst_node_id == 3 and message.content["header"]["step"] == step
        return Message(answer, reply_to=message) if lost else reply

    rig = Rig(tmp_path, clients=4, **SGD)
    rig.tamper = tamper
    assert rig.play(1).included[BIAS] == ["site-0", "site-1", "site-2"]
    np.testing.assert_allclose(rig.weights[BIAS], reference("fedavg", 1), atol=1e-5)


def test_a_round_that_did_not_count_leaves_no_trace_in_a_clients_memory(tmp_path):
    rig = Rig(tmp_path, strategy="scaffold", **SGD)
    rig.play(1)
    rig.tamper = lambda message, reply: (
        Message(Error(0, "gone"), reply_to=message)
        if "task" in message.content["header"]
        else reply
    )
    assert BIAS in rig.play(2).abandoned
    rig.tamper = lambda message, reply: reply
    rig.play(3)
    np.testing.assert_allclose(rig.weights[BIAS], reference("scaffold", 2), atol=1e-5)


def test_a_site_refuses_to_send_a_plain_update(tmp_path):
    rig = Rig(tmp_path, aggregation="plain")
    rig.sites[0].allows_plain = False
    assert rig.play(1).refusals == {"site-0": "it sends masked updates only"}


def test_the_plain_mean_does_not_depend_on_the_order_of_replies():
    updates = np.random.default_rng(0).normal(size=(20, 500)) * np.geomspace(1e-6, 100, 500)
    means = []
    for order in (range(20), reversed(range(20))):
        exchange = PlainExchange([str(i) for i in range(20)], 500)
        for i in order:
            exchange.receive(str(i), plain_upload(updates[i], 1 + 37 * i))
        means.append(exchange.result().mean)
    assert np.array_equal(*means)
    expected = np.average(updates.astype("f"), axis=0, weights=1 + 37 * np.arange(20))
    np.testing.assert_allclose(means[0], expected, rtol=1e-9, atol=1e-15)
