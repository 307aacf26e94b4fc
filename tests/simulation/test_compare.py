"""Every run scores its first model, and `compare` adds baselines that can be resumed."""

import json

import pytest

import fedecg
from fedecg.run.folder import RunFolder
from tests.simulation.commands import SMALL

TINY = SMALL | {"clients": 3, "rounds": 2, "local_steps": 2, "workers": 1}


def stop_in(name):
    def stop(round):
        if round.folder.name == name:
            raise KeyboardInterrupt

    return stop


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """It is stopped in its first round, and again in a baseline."""
    out, finished = tmp_path_factory.mktemp("runs") / "compared", []
    for name in ("compared", "client-1"):
        with pytest.raises(KeyboardInterrupt):
            fedecg.simulate(out=out, resume=True, compare=True, callbacks=[stop_in(name)], **TINY)
    assert (out / "model.safetensors").exists()
    run = fedecg.simulate(
        out=out,
        resume=True,
        workers=1,
        callbacks=[lambda r: finished.append((r.folder.name, r.number))],
    )
    assert finished == [("client-1", 2), ("client-2", 1), ("client-2", 2)]
    return run


def test_a_baseline_is_the_run_that_its_settings_give_by_themselves(compared, tmp_path):
    alone = fedecg.simulate(out=tmp_path, baseline="alone", only_client=1, **TINY).result
    baselines = compared.result["baselines"]
    assert list(baselines["alone"]) == ["client-0", "client-1", "client-2"]
    assert baselines["alone"]["client-1"]["per_class"] == alone["test"]["per_class"]
    assert compared.result["initial"]["per_class"] == alone["initial"]["per_class"]
    assert compared.result["initial"]["macro_auc"] != compared.macro_auc
    pooled = RunFolder(compared.folder / "baselines" / "pooled").read_result()
    assert pooled["train_patients"] == compared.result["train_patients"]
    gain = compared.macro_f1 - pooled["test"]["macro_f1"]
    assert baselines["pooled"]["gain"]["value"] == pytest.approx(gain)
    assert "What each site gains" in (compared.folder / "report.html").read_text("utf-8")


def test_under_a_budget_the_baselines_leave_no_model_or_count(tmp_path):
    result = fedecg.simulate(out=tmp_path, compare=True, epsilon=8, **TINY | {"rounds": 1}).result
    assert [path.name for path in tmp_path.rglob("*.safetensors")] == ["model.safetensors"]
    blocks = json.dumps([result["baselines"], result.get("by_site")])
    assert not any(key in blocks for key in ("windows", "confusion", "patients_scored"))
    assert result["baselines"]["pooled"]["macro_f1"] is not None
    assert "baselines trained with no noise" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("other", [{"baseline": "pooled"}, {"fold": "none"}])
def test_a_run_with_nothing_to_compare_is_refused(other):
    with pytest.raises(fedecg.InputError, match=r"^compare "):
        fedecg.Settings(compare=True, **other)
