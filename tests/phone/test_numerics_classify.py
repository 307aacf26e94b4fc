"""The phone's forward pass and classification against Python's."""

import json
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from fedecg.data.readers import read_recordings
from fedecg.data.synthetic import synthesize, synthesize_windows
from fedecg.errors import InputError
from fedecg.inference import packing
from fedecg.inference.model import Model
from fedecg.inference.packing import pack_model
from fedecg.models.ensemble import Ensemble
from fedecg.models.file import load_ensemble
from fedecg.signal.filters import Filters
from tests.data.readers.layouts import plain_csv
from tests.inference import rhythms
from tests.inference.helpers import describe
from tests.phone.models import trained
from tests.phone.numerics import Refused

pytestmark = pytest.mark.phone


def ecg(rhythm, seconds=30, fs_hz=250, seed=0):
    return synthesize(rhythm, seconds, fs_hz, seed).signal_mv.astype(np.float32)


def spoilt(start_s, end_s, value):
    signal = ecg("NSR", 45)
    part = signal[round(250 * start_s) : round(250 * end_s)]
    part[:] = value(part) if callable(value) else value
    return signal


def assert_same(found, expected):
    expected = expected.to_dict()
    for window, wanted in zip(found.pop("windows"), expected["windows"], strict=True):
        assert window == pytest.approx(wanted, abs=1.1e-3)
    times = [[beat["time"] for beat in beats] for beats in (found.pop("beats"), expected["beats"])]
    np.testing.assert_allclose(*times, rtol=0, atol=1.1e-5)
    assert found == {key: expected[key] for key in found}


@pytest.mark.parametrize("norm", ["batch", "group"])
def test_forward_pass_of_each_member_and_their_vote(port, norm):
    whole = trained(list(packing.PAGE_MEMBERS), windows=16, steps=3, norm=norm)
    windows, _ = synthesize_windows(6, Filters())
    answers = whole.ask_members(whole.make_views(windows))
    found = port("predict", pack_model(whole), list(windows))
    np.testing.assert_allclose(found, whole.combine(answers), rtol=0, atol=1e-4)
    for member, network in whole.networks.items():
        alone = Ensemble(describe([member], norm=norm))
        alone.networks[member] = network
        found = port("predict", pack_model(alone), list(windows))
        np.testing.assert_allclose(found, answers[member], rtol=0, atol=1e-4)
    assert port("tensorsHeld") == 0


def test_rhythms_and_faults_get_the_same_labels(port, ensemble):
    noise = np.random.default_rng(0).normal
    recordings = [
        *(
            (ecg(rhythm, 34, fs_hz, seed), fs_hz)
            for seed, fs_hz in enumerate([64, 130, 512.508])
            for rhythm in ("NSR", "AFIB", "PVC", "LBBB")
        ),
        *(
            (make(20), rhythms.FS_HZ)
            for make in (rhythms.flutter, rhythms.paced, rhythms.right_bundle_block)
        ),
        *((rhythms.sinus(20, bpm=bpm), rhythms.FS_HZ) for bpm in (15, 35, 160)),
        (ecg("NSR")[:2490], 250),
        (rhythms.sinus(10, 60) + 0.15 * np.sin(2 * np.pi * 50 * np.arange(600) / 60), 60),
        (-1000 * ecg("PVC"), 250),
        (spoilt(5, 17, np.nan), 250),
        (spoilt(0, 11, 0), 250),
        (spoilt(20, 24, 4), 250),
        (spoilt(12, 12.02, -32768), 250),
        (spoilt(12, 12.02, 9.9e37), 250),
        (spoilt(15, 28, lambda part: noise(size=len(part))), 250),
        (spoilt(0, 45, 1), 250),
        (spoilt(0, 45, np.nan), 250),
    ]
    packed, seen = pack_model(ensemble), set()
    for signal, fs_hz in recordings:
        signal = np.asarray(signal, np.float32)
        expected = Model(ensemble).classify(signal, fs_hz)
        assert_same(port("classify", packed, signal, fs_hz), expected)
        seen |= {window.reason or window.label for window in expected.windows}
    assert seen > {"NSR", "AFIB", "PVC", "LBBB", "unreadable", "pacing spikes", "too few beats"}
    assert "hum" in seen


def test_blocks_of_a_long_recording_meet_in_the_same_way(port, ensemble):
    signal = ecg("AFIB", 650, 100)
    signal[:56_000] = np.nan
    found = port("classify", pack_model(ensemble), signal, 100)
    assert_same(found, Model(ensemble).classify(signal, 100))


def test_the_models_own_filters_are_used(port):
    ensemble = trained(["rhythm-net"], windows=40, steps=60, filters=Filters(lowpass_hz=15))
    found = port("classify", pack_model(ensemble), ecg("NSR"), 250)
    assert_same(found, Model(ensemble).classify(ecg("NSR"), 250))


def test_real_exports_get_the_same_labels(port, ensemble, real_inputs):
    for name, expected in json.loads((real_inputs / "expected.json").read_text()).items():
        if "fs" in expected and not name.endswith(".edf"):
            (recording,) = read_recordings(real_inputs / name)
            found = port("classifyFile", pack_model(ensemble), real_inputs / name)
            assert_same(found, Model(ensemble).classify(recording.signal, recording.fs_hz))


def test_agreement_on_mitdb(port, real_data, tmp_path):
    """Each side reads the same CSV files for itself. A window agrees in label and both edges."""
    if not os.environ.get("FEDECG_TEST_MODEL"):
        pytest.skip("set FEDECG_TEST_MODEL to a run folder to run this test")
    ensemble = load_ensemble(Path(os.environ["FEDECG_TEST_MODEL"]))
    packed, labels, agreed, largest = pack_model(ensemble), Counter(), 0, 0
    for header in sorted((real_data / "mitdb").glob("*.hea")):
        (record,) = read_recordings(header)
        path = plain_csv(tmp_path / "record.csv", record.signal, record.fs_hz)
        windows = port("classifyFile", packed, path)["windows"]
        found = {(w["start"], w["end"], w["label"]): w["confidence"] for w in windows}
        (recording,) = read_recordings(path)
        for window in Model(ensemble).classify(recording.signal, recording.fs_hz).windows:
            labels[window.label] += 1
            if (key := (window.start, window.end, window.label)) in found:
                agreed += 1
                largest = max(largest, abs(found[key] - window.confidence))
    print(f"{agreed} of {labels.total()} agree, confidences to {largest:.4f}: {dict(labels)}")
    assert agreed >= 0.99 * labels.total()


def test_a_short_recording_is_refused(port, ensemble):
    with pytest.raises(Refused, match="too short: 2 s at 250 Hz, and it must be at least 10 s"):
        port("classify", pack_model(ensemble), ecg("NSR", 2), 250)


def test_a_damaged_or_newer_model_is_refused(port, ensemble, monkeypatch):
    packed = pack_model(ensemble)
    for damaged in (b"", b"<html>", packed[:100], packed[:-4], packed[:-4] + b"\xff" * 4):
        with pytest.raises(Refused, match="damaged"):
            port("predict", damaged, [])
    monkeypatch.setattr(packing, "FORMAT", packing.FORMAT + 1)
    with pytest.raises(Refused, match="another release"):
        port("predict", pack_model(ensemble), [])


def test_a_model_that_a_phone_cannot_run_is_not_packed():
    ensemble = Ensemble(describe(["rhythm-net"], size="thesis"))
    with pytest.raises(InputError, match="full-size"):
        pack_model(ensemble)
    ensemble.description = describe(["rhythm-net"]).model_copy(update={"task": "watch"})
    with pytest.raises(InputError, match="only the tasks rhythm and findings"):
        pack_model(ensemble)
    ensemble.description = describe(["own.py:Net"])
    with pytest.raises(InputError, match="which is Python"):
        pack_model(ensemble)
