"""A site that sends the absurd, defences against one that attacks, and going back a few rounds."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

import fedecg
from fedecg.federation.screening import Screen, nothing_screened
from fedecg.federation.simulated import SimulatedSite
from fedecg.run.checkpoint import Checkpoint
from fedecg.training.local import LocalTrainer
from tests.pieces.models import same_model, weights_of


def lines_of(folder):
    return [json.loads(line) for line in (folder / "rounds.jsonl").read_text().splitlines()]


def refused(folder):
    return [line["round"] for line in lines_of(folder) if line.get("refused")]


@pytest.fixture
def spoil(monkeypatch):
    """Have client-1 send what `change` makes of its update and weight, from round `first` on."""
    honest = SimulatedSite.train

    def install(change, first=2):
        def train(site, lesson):
            updates, weight = honest(site, lesson)
            if site.identity.name != "client-1" or lesson.assignment.round < first:
                return updates, weight
            ((member, update),) = updates.items()
            update, weight = change(update, weight)
            return {member: update}, weight

        monkeypatch.setattr(SimulatedSite, "train", train)

    return install


FAULTS = {
    "weight": lambda update, weight: (update, 2**33),
    "values": lambda update, weight: (update * 3e3, weight),
    "overflow": lambda update, weight: (update * 1e12, weight),
}


@pytest.mark.parametrize("keys", [{}, {"epsilon": 8}, {"aggregation": "plain"}], ids=str)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_site_stops_the_run_and_costs_no_model(simulate, spoil, tmp_path, fault, keys):
    seen, out = [], tmp_path / "run"
    run = partial(simulate, out=out, rounds=6, strategy="fedadam", **keys)
    spoil(FAULTS[fault])
    with pytest.raises(fedecg.InputError, match=r"that of round 1\. Have each site") as caught:
        run(callbacks=[lambda round: seen.append(round.weights)])
    assert refused(out) == [2, 3, 4]
    assert "client-" not in str(caught.value) + str([line["abandoned"] for line in lines_of(out)])
    ((member, good),) = seen[0].items()
    saved = load_file(out / "model.safetensors")
    assert all(np.array_equal(saved[f"{member}/{key}"], good[key]) for key in good)
    first, last = (Checkpoint.load(out / f"checkpoints/round-{n}.safetensors") for n in (1, 4))
    assert all(np.array_equal(first.rule_states[k], v) for k, v in last.rule_states.items())

    spoil(FAULTS[fault], first=99)
    assert run(resume=True).result["screening"]["refused"] == [2, 3, 4]


@pytest.mark.parametrize(
    ("keys", "refusals"),
    [
        ({"group_size": 3}, [2, 3, 4]),  # each group is summed apart
        (
            {"group_size": 2, "clients": 6},
            [2, 3, 4, 5],
        ),  # too small for that: each sits out in turn
        ({"group_size": 3, "epsilon": 8, "honest_clients": 6}, [2, 3, 4, 5]),
    ],
)
def test_the_bad_group_is_found_and_left_out(simulate, spoil, keys, refusals):
    spoil(FAULTS["values"])
    run = simulate(rounds=8, **{"clients": 9} | keys)
    left_out = run.result["screening"]["left_out"]
    assert refused(run.folder) == refusals
    assert "client-1" in left_out and len(left_out) == keys["group_size"]
    assert lines_of(run.folder)[-1]["clients"] == keys.get("clients", 9) - len(left_out)


def test_no_group_is_blamed_while_another_in_doubt_was_missing():
    screen, groups = Screen(fedecg.Settings(), nothing_screened()), ["ab", "cd", "ef"]
    for missing, blamed in (("f", []), ("", ["a", "b"])):
        for _ in range(3):
            screen.begin(groups, separable=False)
            screen.note_failure("abcdef")
        assert screen.begin(groups, separable=False) == {"a", "b"}
        assert screen.accept(set("cdef") - set(missing), ()) == blamed


def test_a_step_that_wrecks_the_loss_is_refused(simulate):
    class Wild(fedecg.Strategy):
        def step(self, server):
            return server.change * (1e5 if server.round == 2 else 1)

    run = simulate(strategy=Wild, rounds=3)
    assert refused(run.folder) == [2]
    assert "loss on synthetic ECG" in str(lines_of(run.folder)[1]["abandoned"])


def test_a_site_holds_back_a_step_that_its_optimiser_cannot_have_taken(simulate, monkeypatch):
    honest = LocalTrainer.train

    def train(trainer, *arguments):
        outcomes = honest(trainer, *arguments)
        for outcome in outcomes.values() if trainer.name == "client-1" else ():
            outcome.change[:] = 1
        return outcomes

    monkeypatch.setattr(LocalTrainer, "train", train)
    lines = lines_of(simulate(clients=4).folder)
    assert [(line["clients"], line["abandoned"]) for line in lines] == [(3, {})] * 2


LEARNS = {"clients": 9, "rounds": 8, "local_steps": 5, "learning_rate": 0.02}


@pytest.mark.parametrize(
    "keys",
    [
        {"defence": "median"},
        {"defence": "trimmed-mean", "dropout": 0.03},
        *({"defence": name, "aggregation": "plain"} for name in ("median", "krum", "clip")),
    ],
    ids=str,
)
def test_a_defence_outlasts_an_attacker(simulate, keys):
    run = simulate(attack="flip-sign:30", screening=False, clean_run=False, **LEARNS | keys)
    assert run.macro_f1 > 0.8


def test_the_result_shows_an_attacks_damage(simulate):
    attack = simulate(attack="flip-sign:30", screening=False, **LEARNS).result["attack"]
    assert attack["clean"]["macro_f1"] > 0.8 and attack["clean"]["gain"]["value"] < -0.5
    assert len(attack["attackers"]) == 1


def test_the_result_shows_a_backdoors_success(simulate):
    class Spectrum(torch.nn.Linear):
        def __init__(self, classes):
            super().__init__(641, classes)

        def forward(self, signals):
            return super().forward(torch.fft.rfft(signals[:, 0]).abs() / 100)

    keys = LEARNS | {"clients": 3, "attackers": 3, "models": [Spectrum], "local_steps": 40}
    backdoor = simulate(attack="backdoor", **keys).result["attack"]["backdoor"]
    assert backdoor["success"] > 0.7 > 0.3 > backdoor["without_attack"]


def stop_after(number):
    def interrupt(round):
        if round.number == number:
            raise KeyboardInterrupt

    return interrupt


@pytest.mark.parametrize("strategy", ["fedavgm", "scaffold"])
def test_a_rewind_undoes_rounds_and_their_numbers_go_on(simulate, spoil, tmp_path, strategy):
    """Rounds 2 and 3 differ between the two runs, and leave no trace in either."""
    keys, runs = {"rounds": 5, "strategy": strategy}, []
    for factor in (1, -3):
        run = partial(simulate, out=tmp_path / str(factor), **keys)
        spoil(lambda update, weight, factor=factor: (update * factor, weight))
        with pytest.raises(KeyboardInterrupt):
            run(callbacks=[stop_after(3)])
        spoil(None, first=99)
        with pytest.raises(fedecg.InputError, match="Choose from 0, 1, 2, 3"):
            run(resume=True, rewind=4)
        runs.append(run(resume=True, rewind=1))
    for key, values in weights_of(runs[0]).items():
        np.testing.assert_allclose(weights_of(runs[1])[key], values, atol=1e-6)
    assert not same_model(runs[0], simulate(**keys))
    assert [line["round"] for line in lines_of(runs[1].folder)] == [1, 2, 3, 4, 5]
    assert runs[1].result["screening"]["rewinds"] == [[3, 1]]
    assert not (runs[1].folder / "checkpoints").exists()


def test_a_rewind_refunds_no_budget(simulate, tmp_path):
    run = partial(simulate, out=tmp_path / "run", rounds=4, epsilon=8)
    with pytest.raises(KeyboardInterrupt):
        run(callbacks=[stop_after(3)])
    privacy = run(resume=True, rewind=0).result["privacy"]
    assert privacy["releases"] == 4 and privacy["epsilon"] > 7.9
