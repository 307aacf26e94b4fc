"""Every run scores its first model, and `compare` adds baselines that can be resumed."""

import json
from pathlib import Path

import pytest

import fedecg
from fedecg.run.folder import RunFolder
from tests.simulation.commands import SMALL


def test_a_private_run_that_is_stopped_in_a_baseline_goes_on_and_keeps_only_scores(tmp_path):
    played = []

    def stop_once(round):
        played.append((round.folder.name, round.number))
        if played[-1] == ("client-1", 1):
            raise KeyboardInterrupt

    usual = {"out": tmp_path, "workers": 1, "callbacks": [stop_once]}
    with pytest.raises(KeyboardInterrupt):
        fedecg.simulate(compare=True, epsilon=8, **usual, **SMALL | {"clients": 3, "rounds": 2})
    pooled, alone = (
        RunFolder(tmp_path / "baselines" / name).read_result()
        for name in ("pooled", "alone/client-0")
    )
    RunFolder(tmp_path).initial.unlink()  # as in a run that the first release began
    played.clear()
    run = fedecg.simulate(resume=True, **usual)
    result, baselines = run.result, run.result["baselines"]

    assert played == [("client-1", 2), ("client-2", 1), ("client-2", 2)]
    assert result["initial"]["per_class"] == pooled["initial"]["per_class"]
    assert set(alone["train_patients"]) < set(pooled["train_patients"])
    assert pooled["train_patients"] == result["train_patients"]
    assert baselines["alone"]["client-0"]["macro_auc"] == alone["test"]["macro_auc"]
    gain = run.macro_f1 - pooled["test"]["macro_f1"]
    assert baselines["pooled"]["gain"]["value"] == pytest.approx(gain)

    assert [path.name for path in tmp_path.rglob("*.safetensors")] == ["model.safetensors"]
    blocks = json.dumps([baselines, result["by_site"]])
    assert not any(key in blocks for key in ("windows", "confusion", "patients_scored"))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "What each site gains" in page
    assert "baselines trained with no noise" in page
    model = fedecg.load_model(run, plugins=SMALL["models"])
    assert Path(fedecg.Settings(init=model).init) == tmp_path


@pytest.mark.parametrize("other", [{"baseline": "pooled"}, {"fold": "none"}])
def test_a_run_with_nothing_to_compare_is_refused(other):
    with pytest.raises(fedecg.InputError, match=r"^compare "):
        fedecg.Settings(compare=True, **other)
