"""The phone's findings against Python's, with whatever the built-in model is."""

import json

import numpy as np
import pytest
from safetensors.numpy import load
from typer.testing import CliRunner

from fedecg.cli import app
from fedecg.data.readers import read_leads
from fedecg.data.tasks import TASKS
from fedecg.errors import InputError
from fedecg.inference.model import Model
from fedecg.inference.packing import pack_model
from fedecg.models import builtin
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import load_ensemble
from fedecg.signal.quality import find_unreadable
from tests.inference import rhythms
from tests.inference.helpers import describe
from tests.phone.numerics import Refused
from tests.phone.test_numerics_classify import ecg, spoilt
from tests.phone.tools import built_page

pytestmark = pytest.mark.phone

FINDINGS = {"task": "findings", "classes": TASKS["findings"].classes}


@pytest.fixture(scope="module")
def model():
    return load_ensemble(builtin.FILE)


@pytest.fixture(scope="module")
def packed():
    return (built_page() / builtin.FILE.name).read_bytes()


def facts_of(packed):
    header = json.loads(packed[8 : 8 + int.from_bytes(packed[:8], "little")])
    return json.loads(header["__metadata__"]["fedecg"])


def assert_same(found, expected):
    """All that `classify --json` gives, but the names of the file and of its lead."""
    for key in ("windows", "episodes"):
        for own, wanted in zip(found.pop(key), expected[key], strict=True):
            if wanted["confidence"] == 1 and "strip" in own:  # rounding picks among certainties
                own["strip"] = wanted["strip"]
            assert own.pop("found", None) == wanted.pop("found", None)
            assert own == pytest.approx(wanted, abs=1.1e-3)
    for key in ("findings", "burden"):
        assert found.pop(key) == pytest.approx(expected[key], abs=2e-4)
    times = [[beat["time"] for beat in beats] for beats in (found.pop("beats"), expected["beats"])]
    np.testing.assert_allclose(*times, rtol=0, atol=1.1e-5)
    rest = ("fs", "seconds", "heart_rate", "label", "found", "cautions")
    assert found == {key: expected[key] for key in rest}


def compare(port, packed, ensemble, signal, fs_hz):
    signal = np.asarray(signal, np.float32)
    expected = Model(ensemble).classify(signal, fs_hz)
    assert_same(port("classify", packed, signal, fs_hz), expected.to_dict())
    return expected


def test_the_pages_build_packs_the_model_as_python_does(model, packed):
    expected = pack_model(model)
    assert facts_of(packed) == facts_of(expected)
    np.testing.assert_equal(load(packed), load(expected))


def test_rhythms_and_faults_get_the_same_findings(port, model, packed):
    noise = np.random.default_rng(0).normal
    parts = zip(("NSR", "AFIB", "NSR", "PVC", "LBBB"), (20, 40, 10, 30, 14), strict=True)
    broken = ecg("AFIB", 25)
    broken[np.arange(len(broken)) % 2000 > 1700] = np.nan
    recordings = [
        (np.concatenate([ecg(rhythm, seconds) for rhythm, seconds in parts]), 250),
        (ecg("AFIB", 20, 64), 64),
        (-1000 * ecg("PVC", 34, 512.508), 512.508),
        (ecg("NSR")[:2490], 250),
        *((make(20), rhythms.FS_HZ) for make in (rhythms.flutter, rhythms.paced)),
        *((rhythms.sinus(20, bpm=bpm), rhythms.FS_HZ) for bpm in (15, 35, 160)),
        (broken, 250),
        (spoilt(5, 17, np.nan), 250),
        (spoilt(20, 24, 4), 250),
        (spoilt(15, 28, lambda part: noise(size=len(part))), 250),
        (spoilt(0, 45, 1), 250),
        (spoilt(0, 45, np.nan), 250),
    ]
    results = [compare(port, packed, model, *recording) for recording in recordings]
    assert len({episode.label for result in results for episode in result.episodes}) >= 4
    assert any(result.findings and not result.episodes for result in results)
    assert results[-1].findings is None
    assert port("tensorsHeld") == 0


def test_the_model_overrules_the_quality_check_alike(port, model, packed, real_data):
    headers = sorted((real_data / "ptbxl-sample").rglob("*.hea"))[:150]
    leads = (read_leads(header)[0].signals["I"] for header in headers)
    doubted = [lead for lead in leads if find_unreadable(lead, 100)]
    results = [compare(port, packed, model, lead, 100) for lead in doubted]
    assert any(result.episodes for result in results)


def test_what_passes_in_a_long_recording_counts_alike(port, model, packed):
    signal = np.concatenate([np.tile(ecg("NSR", 60, 100), 11), ecg("AFIB", 30, 100)])
    compare(port, packed, model, signal, 100)


def test_real_files_get_what_the_command_gives(port, packed, real_inputs, real_data, tmp_path):
    def classify(*line):
        done = CliRunner().invoke(app, ["classify", "builtin", *map(str, line), "--json"])
        return list(map(json.loads, done.stdout.splitlines()))

    exports = [real_inputs / name for name in ("apple_watch_en.csv", "polar_ecglogger.csv")]
    holters = [tmp_path / f"{number}.csv" for number in (109, 201, 208, 217, 222, 232)]
    for file in holters:
        (leads,) = read_leads(real_data / f"mitdb/{file.stem}.hea")
        table = np.transpose(
            [np.arange(65 * 360) / 360, *(s[: 65 * 360] for s in leads.signals.values())]
        )
        np.savetxt(file, table, "%.5f", ",", header="time (s),II (mV),V1 (mV)", comments="")
    answers = classify(*exports) + classify(*holters, "--lead", "II")
    for file, expected in zip(exports + holters, answers, strict=True):
        assert_same(port("classifyFile", packed, file), expected)


@pytest.mark.parametrize("norm", ["batch", "group"])
def test_of_a_runs_model_a_phone_gets_one_member_and_is_told_so(port, norm):
    changes = FINDINGS | {"norm": norm, "thresholds": (0.01,) * 11, "untaught": ("AFIB",)}
    whole, alone = (
        Ensemble(describe(members, **changes)) for members in (["ann-v1", "lead-net"], ["lead-net"])
    )
    alone.networks["lead-net"] = whole.networks["lead-net"]
    found = port("classify", pack_model(whole), ecg("PVC", 10), 250)
    assert "without ann-v1" in found["cautions"].pop(2)
    assert_same(found, Model(alone).classify(ecg("PVC", 10), 250).to_dict())


def test_a_model_that_does_not_fit_a_phone_is_refused(port, model):
    with pytest.raises(InputError, match="runs only lead-net"):
        pack_model(Ensemble(describe(["ann-v1"], **FINDINGS)))
    odd = Ensemble(model.description.model_copy(update={"calibration": ((1.0, 0.0),)}))
    with pytest.raises(Refused, match="damaged"):
        port("predict", pack_model(odd), [])
