"""A user's attack, as an object and from a file."""

import json
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch

import fedecg
from fedecg.audit import stages
from fedecg.audit.attacks import Adversary
from fedecg.audit.probe import Dense
from fedecg.pieces import Piece
from tests.audit.conftest import TABLE

ATTACK = """
def divide(update, view):
    layers = update["audit:probe"]
    return layers["1.weight"] / layers["1.bias"][:, None]
"""


def test_an_attack_from_a_file_is_scored_shown_and_redone_when_it_changes(
    command, audited, found, tmp_path
):
    out, file = shutil.copytree(audited, tmp_path / "out"), tmp_path / "mine.py"
    line = (audited.with_name("run"), "--out", out, "--audit-attacks", f"{file}:divide")
    file.write_text(ATTACK)
    assert "Trace, by divide, one step" in " ".join(command(*line).stdout.split())
    again = json.loads((out / "audit.json").read_text())
    own = again["reconstruction_cases"]["one_step"]["attacks"]["divide"]
    assert list(own) == ["plain", "masked", "sum", "dp", "dp_sum"]
    assert own["plain"]["value"] > 0.99
    assert own["masked"]["value"] == pytest.approx(own["masked"]["chance"], abs=0.05)
    assert "Trace, by divide" in (out / "report.html").read_text()
    assert again["canaries"] == found["canaries"]  # noise never repeats, so they were not redone

    file.write_text(ATTACK.replace("return", "return 0 *"))
    assert "has changed" in " ".join(command(*line).stderr.split())
    cases = json.loads((out / "audit.json").read_text())["reconstruction_cases"]
    assert cases["one_step"]["attacks"]["divide"]["plain"]["value"] == 0


def test_a_worker_is_handed_objects(tiny, tmp_path):
    def transposed(update, view, networks, count, shape):
        (member,) = update.keys() - {"audit:probe"}
        assert isinstance(networks[member], torch.nn.Module)
        assert count >= 1
        return torch.tensor(update[member]["1.weight"], requires_grad=True).abs().view(-1, *shape)

    table = TABLE | {"models": [lambda blueprint: Dense(blueprint)]}
    own = replace(tiny, table=table, folder=tmp_path, attacks={Piece.of(transposed): "0"})
    (tmp_path / "stages").mkdir()
    attack, *others = stages.Stages(own).all
    for stage in others:
        stage.path.write_text("{}")
    with stages.start_workers(own, 1) as (worker,):
        assert worker.wait() == 0
    assert attack.result()["as_trained"]["attacks"]["transposed"]["sum"]["n"] == 3


def fails(update, view):
    return update["no such member"]


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        (fails, r"(?s)audit attack .*:fails failed.*return update\[.*KeyError"),
        (lambda update, view: np.zeros((2, 7)), r"\(guesses, 1, 1280\), not the shape \(2, 7\)"),
        (lambda update, view: None, "not a NoneType"),
        ([fails, "other.py:fails"], "Two audit attacks are called fails"),
        ("divide", "Write file.py:Name"),
        (lambda update, view, lock=threading.Lock(): 0, "cannot be handed"),  # noqa: B008
    ],
)
def test_a_faulty_attack_shows_before_any_stage(tmp_path, attack, message):
    with pytest.raises(fedecg.InputError, match=message):
        fedecg.run_audit(out=tmp_path / "out", audit_attacks=attack, **TABLE)
    assert not (tmp_path / "out").exists()


def test_an_attack_cannot_spoil_what_it_is_given():
    def vandal(update, view):
        update["m"]["w"][:] = view.means["m"][:] = np.nan
        return update["m"]["w"]

    update, view = {"m": {"w": np.ones(4)}}, fedecg.View(1, "plain", {}, means={"m": np.ones(4)})
    guesses = Adversary.of_user(Piece.of(vandal)).guess(update, view, {}, 1, (4,))
    assert guesses.tolist() == [[0] * 4]
    assert update["m"]["w"].sum() == view.means["m"].sum() == 4


def test_a_changed_loss_may_not_join_the_stages_of_another(tmp_path, monkeypatch):
    def scaled(factor):
        return lambda logits, labels: factor * torch.nn.functional.cross_entropy(logits, labels)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(stages, "complete", interrupt)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            fedecg.run_audit(out=tmp_path, loss=scaled(1), **TABLE)
    with pytest.raises(fedecg.InputError, match=r"loss = .* has changed"):
        fedecg.run_audit(out=tmp_path, loss=scaled(2), **TABLE)
