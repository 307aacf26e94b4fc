"""Each kind of piece, given as an object or as a path, and what is said of a faulty one."""

import json
import threading
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn import functional

import fedecg
from fedecg.config import Recipe
from fedecg.pieces import Piece
from tests.pieces.models import Small, same_model, weights_of
from tests.simulation.commands import fedecg as command
from tests.simulation.commands import write_config

PIECES = """
import fedecg, torch
from beside import SCALE

class Halved(fedecg.Strategy):
    def step(self, server):
        return SCALE * server.change

def loss(logits, labels):
    return torch.nn.functional.cross_entropy(logits, labels)

def windows_seen(labels, probabilities):
    return len(labels)

def note(round):
    round.log("noted", round.number)

def by_class(windows, clients, rng):
    return windows.labels

class Idle(fedecg.Attack):
    def corrupt(self, change, rng):
        return 0 * change

def broken(logits, labels):
    return logits.no_such_method()
"""


@pytest.fixture
def pieces(tmp_path):
    (tmp_path / "beside.py").write_text("SCALE = 0.5")
    (tmp_path / "pieces.py").write_text(PIECES)
    return tmp_path / "pieces.py"


def test_pieces_are_named_in_a_file_and_in_flags(pieces, tmp_path):
    keys = {"strategy": "pieces.py:Halved", "partition": "pieces.py:by_class", "rounds": 2}
    config = write_config(
        tmp_path / "run.toml", callbacks=["pieces.py:note"], clean_run=False, **keys
    )
    flags = ["--loss", f"{pieces}:loss", "--metrics", f"{pieces}:windows_seen"]
    flags += ["--attack", f"{pieces}:Idle", "--optimiser", "torch.optim:RMSprop"]
    flags += ["--workers", 1, "--out", tmp_path / "run"]
    shown = command("simulate", config, *flags, cold=True)  # one run imports all for itself
    result = json.loads((tmp_path / "run/result.json").read_text())
    assert "noted 2" in shown.stderr
    assert result["test"]["metrics"] == {"windows_seen": np.sum(result["test"]["confusion"])}
    assert [np.count_nonzero([*own["windows"].values()]) for own in result["clients"]] == [1] * 4


def test_a_fault_in_a_worker_has_the_users_traceback(in_workers):
    def late(logits, labels):
        return functional.cross_entropy(logits, labels) + 1 // (8 - len(labels))

    with pytest.raises(fedecg.InputError) as caught:
        in_workers(loss=late)
    text = str(caught.value)
    assert "The loss tests.pieces.test_doors:late failed" in text
    assert "1 // (8 - len(labels))" in text and "ZeroDivisionError" in text
    assert "fedecg/" not in text.replace(__file__, "")


class Wrong(fedecg.Strategy):
    def step(self, server):
        return server.change[1:]


class Unsized(fedecg.Strategy):
    def finish(self, client, change):
        client.extra = np.ones(2)
        return change


class Remembers(fedecg.Strategy):
    def finish(self, client, change):
        client.memory = change
        return change


class Peeks(fedecg.Strategy):
    def aggregate(self, updates, examples):
        return np.median(updates, axis=0)


class Locked(fedecg.Attack):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"strategy": Wrong}, "Wrong gave shape .* for step, which must be a vector of 300"),
        ({"strategy": Unsized}, "see extra_size"),
        ({"strategy": Remembers, "epsilon": 8}, "cannot go with epsilon"),
        ({"strategy": Peeks()}, "under masks the server sees only their sum.*--aggregation plain"),
        ({"strategy": dict}, "not a subclass of fedecg.Strategy"),
        ({"strategy": 3}, "strategy cannot be 3"),
        ({"strategy": "fedavg:3"}, "takes no such number"),
        ({"loss": lambda logits, labels: 0.0}, "must return a tensor"),
        ({"loss": "nowhere.py:loss"}, "there is no file nowhere.py"),
        ({"optimiser": lambda parameters: None}, "The optimiser .* failed"),
        ({"metrics": [lambda labels, probabilities: "good"]}, "must return a number"),
        ({"partition": lambda windows, clients, rng: 1 / 0}, "The partition(?s:.*)1 / 0"),
        ({"attack": Locked()}, "cannot be handed to a worker"),
        ({"attackers": 2}, "attackers needs an attack"),
        ({"callbacks": [object()]}, "neither a function nor"),
    ],
)
def test_a_faulty_piece_is_refused_before_the_first_round(simulate, tmp_path, keys, cause):
    with pytest.raises(fedecg.InputError, match=cause):
        simulate(out=tmp_path / "refused", **keys)
    assert not (tmp_path / "refused").exists()


def test_own_pieces_that_restate_built_in_ones_give_the_same_model(simulate):
    class Halved(fedecg.Strategy):
        def step(self, server):
            return server.change / 2

    plain = {"loss": "cross-entropy", "optimiser": "sgd", "learning_rate": 0.25}
    built_in = simulate(server_learning_rate=0.5, **plain)
    sgd = partial(torch.optim.SGD, lr=0.25, fused=True)  # its own rate wins over the setting's
    own = {"loss": torch.nn.CrossEntropyLoss(), "optimiser": sgd, "learning_rate": 0.5}
    assert same_model(built_in, simulate(strategy=Halved, **own))
    assert not same_model(built_in, simulate(**own))


def test_a_strategy_sees_single_updates_and_sets_each_clients_steps(simulate):
    seen = []

    class Counting(fedecg.Strategy):
        needs_updates = True

        def start(self, client):
            client.steps = 1 + len(client.name) * (client.name == "client-1")
            return client.weights

        def finish(self, client, change):
            client.extra = [client.steps]
            return change

        def extra_size(self, layout):
            return 1

        def aggregate(self, updates, examples):
            seen.append((updates[:, -2].tolist(), examples.sum()))
            return 0 * updates[0]

    simulate(strategy=Counting, aggregation="plain")
    assert seen[-1] == ([1, 9, 1], 72)


def test_attackers_change_only_what_they_send(simulate):
    keys = {"rounds": 1, "attackers": 3, "clean_run": False}
    start, honest, flipped = (
        weights_of(simulate(attack=attack, **keys))["head.bias"]
        for attack in ("scale:0", "scale:1", "flip-sign")
    )
    assert np.abs(honest - start).max() > 1e-4
    np.testing.assert_allclose(flipped - start, start - honest, atol=1e-6)


def test_a_callback_logs_keeps_and_stops(simulate):
    class Watcher(fedecg.Callback):
        def on_start(self, round):
            self.events, self.biases = [round.number], []

        def on_round(self, round):
            (own,) = round.weights.values()
            self.biases.append(own["head.bias"])
            round.log("clients", len(round.clients))
            round.keep() if round.number == 1 else round.stop()

        def on_finish(self, run):
            self.events.append(run.result["rounds"])

    run = simulate(rounds=5, callbacks=[watcher := Watcher()])
    assert (watcher.events, run.result["kept_round"]) == ([0, 2], 1)
    assert np.array_equal(weights_of(run)["head.bias"], watcher.biases[0])
    last = json.loads((run.folder / "rounds.jsonl").read_text().splitlines()[-1])
    assert last["metrics"] == {"clients": 3}


def test_settings_are_checked_as_they_are_made():
    with pytest.raises(fedecg.InputError, match="Did you mean 'rounds'"):
        fedecg.Settings(round=3)
    assert len(set(fedecg.Settings(models=[Small(4), Small(4)]).models)) == 2


def test_a_model_file_runs_only_the_code_that_it_is_given(simulate, pieces):
    run = simulate()
    with pytest.raises(fedecg.InputError, match="If you trust it"):
        fedecg.load_model(run.folder, plugins=[f"{pieces}:loss"])
    assert fedecg.load_model(run.folder, plugins=[Small]).classes == fedecg.load_model(run).classes


@pytest.mark.parametrize("key", ["strategy", "loss", "optimiser"])
def test_a_peers_recipe_runs_only_what_the_owner_named(tmp_path, pieces, key):
    planted = tmp_path / "planted.py"
    planted.write_text("raise SystemExit('it ran')")
    recipe = Recipe.model_validate_json(json.dumps({key: f"{planted}:loss"}))
    with pytest.raises(fedecg.InputError, match=r"--plugin FILE\.py:loss"):
        recipe.trusting([Piece.at(f"{pieces}:broken")])
    own = Piece.at(f"{pieces}:loss")
    assert getattr(recipe.trusting([own]), key).target is own.target
    with pytest.raises(ValueError, match="task"):
        Recipe(task=f"{planted}:task", classes=("a", "b"))
