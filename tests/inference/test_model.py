import json

import numpy as np
import pytest

import fedecg
from fedecg import InputError
from fedecg.data.synthetic import synthesize
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.inference.classification import TOO_SHORT, Window, overall_label
from tests.inference.helpers import save_model
from tests.inference.rhythms import sinus
from tests.signal.hearts import FS_HZ, times


def spans(result):
    return [(window.start, window.end, window.label) for window in result.windows]


def test_a_clean_recording(model):
    result = model.classify(sinus(25), FS_HZ)
    assert spans(result) == [(0, 10, "NSR"), (10, 20, "NSR"), (20, 25, "NSR")]
    assert (result.label, result.fs, result.seconds) == ("NSR", 250, 25)
    assert result.heart_rate == pytest.approx(72, abs=0.2)
    assert len(result.beats) == 30
    assert result.beats[0].time == pytest.approx(0.507, abs=0.005)
    assert all(0.5 < window.confidence <= 1 for window in result.windows)


def test_the_dict_form_is_json_with_the_same_fields(model):
    result = model.classify(sinus(10), np.float32(FS_HZ))
    plain = result.to_dict()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    for name in ("file", "fs", "lead", "seconds", "heart_rate", "label"):
        assert plain[name] == getattr(result, name)
    assert plain["windows"][0].keys() == {"start", "end", "label", "confidence", "reason"}
    assert plain["beats"][0] == {"time": result.beats[0].time}


@pytest.mark.parametrize("rhythm", RHYTHM_CLASSES)
def test_most_new_patients_get_their_own_class(model, rhythm):
    signals = (synthesize(rhythm, 10, FS_HZ, seed).signal_mv for seed in range(20))
    assert sum(model.classify(signal, FS_HZ).label == rhythm for signal in signals) >= 14


@pytest.mark.parametrize(
    "change",
    [
        lambda mv: -mv,
        lambda mv: mv * 1e-3,
        lambda mv: (mv * 200 + 1024).astype(np.uint16),
        lambda mv: mv.astype(np.float16),
        lambda mv: mv[:, None],
        lambda mv: [None, *mv[1:]],
        lambda mv: np.r_[mv[:900], np.inf, 9.9e37, mv[902:]],
        lambda mv: mv + 0.5 * np.sin(2 * np.pi * 50 * times(20)),
        lambda mv: mv + 0.5 * np.sin(2 * np.pi * 60 * times(20)),
        lambda mv: mv + 1.5 * np.sin(2 * np.pi * 0.25 * times(20)),
    ],
)
def test_unit_polarity_type_hum_and_wander_change_nothing(model, change):
    result = model.classify(change(sinus(20)), FS_HZ)
    assert spans(result) == [(0, 10, "NSR"), (10, 20, "NSR")]
    assert result.heart_rate == pytest.approx(72, abs=0.5)


@pytest.mark.parametrize("fs_hz", [100, 130.07, 512.508, 20_000])
def test_any_rate_and_a_sample_short_of_ten_seconds(model, fs_hz):
    result = model.classify(sinus(10, fs_hz)[:-1], fs_hz)
    assert [window.label for window in result.windows] == ["NSR"]


def test_a_low_rate_is_classified_with_a_caution(model):
    result = model.classify(sinus(20, 64), 64)
    assert result.heart_rate == pytest.approx(72, abs=0.5)
    assert result.cautions[-1].startswith("Low sampling rate")


@pytest.mark.parametrize("masked", [False, True])
def test_a_gap_is_reported_at_its_edges_and_left_out_of_the_rate(model, masked):
    missing = (times(30) >= 12) & (times(30) < 17)
    signal = (
        np.ma.array(sinus(30), mask=missing) if masked else np.where(missing, np.nan, sinus(30))
    )
    result = model.classify(signal, FS_HZ)
    assert [span for span in spans(result) if span[2] != "NSR"] == [(12, 17, "unreadable")]
    assert result.heart_rate == pytest.approx(72, abs=0.3)


def test_noise_yields_no_beats_and_a_short_stretch_no_class(model):
    signal = sinus(40)
    signal[6 * FS_HZ : 25 * FS_HZ] = np.random.default_rng(0).normal(0, 1, 19 * FS_HZ)
    result = model.classify(signal, FS_HZ)
    assert [w.label for w in result.windows] == ["uncertain", "unreadable", "NSR", "NSR"]
    assert result.windows[0].reason == TOO_SHORT
    assert not any(7 < beat.time < 24 for beat in result.beats)
    assert (result.label, round(result.heart_rate)) == ("NSR", 72)


@pytest.mark.parametrize("level", [0, 5, np.nan])
def test_no_signal_gets_no_diagnosis(model, level):
    result = model.classify(np.full(20 * FS_HZ, level), FS_HZ)
    assert spans(result) == [(0, 20, "unreadable")]
    assert (result.label, result.heart_rate, result.beats) == ("unreadable", None, ())


def test_the_signal_is_left_as_it_was(model):
    signal = np.r_[sinus(12), np.nan, 1e30]
    signal.flags.writeable = False
    assert model.classify(signal, FS_HZ).label == "NSR"


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"NSR": 20, "AFIB": 10}, "NSR"),
        ({"NSR": 10, "AFIB": 10}, "AFIB"),
        ({"NSR": 40, "AFIB": 30, "PVC": 20}, "AFIB"),
        ({"NSR": 10, "uncertain": 20}, "uncertain"),
        ({"AFIB": 10, "unreadable": 50, "short": 18}, "AFIB"),
        ({"unreadable": 25, "short": 5}, "unreadable"),
        ({"unreadable": 1, "short": 18}, "uncertain"),
    ],
)
def test_the_label_of_a_whole_recording(parts, expected):
    windows = [
        Window(0, s, "uncertain", reason=TOO_SHORT) if label == "short" else Window(0, s, label)
        for label, s in parts.items()
    ]
    assert overall_label(windows) == expected


@pytest.mark.parametrize(
    ("signal", "fs", "message"),
    [
        (np.zeros(500), 250, "too short: 2 s at 250 Hz, and it must be at least 10 s"),
        (np.zeros(2487), 250, "too short: 9.94 s"),
        ([], 250, "too short: 0 s"),
        (np.zeros((5000, 2)), 250, "Pass one lead"),
        ("ecg.csv", 250, "not an array of real numbers"),
        ([[1, 2], [3]], 250, "not an array of real numbers"),
        (np.zeros(5000, complex), 250, "not an array of real numbers"),
        (np.broadcast_to(np.int8(0), 100_000_001), 250, "over the limit"),
        *((np.zeros(5000), fs, "from 50 to 20,000 Hz") for fs in (0, np.nan, 1e9, "250", None)),
    ],
)
def test_refusals(model, signal, fs, message):
    with pytest.raises(InputError, match=message):
        model.classify(signal, fs)


def test_classes_and_cautions_come_from_the_model(tmp_path, rhythm_weights):
    save_model(tmp_path, rhythm_weights, classes=tuple("wxyz"), data="mitdb", split="window")
    model = fedecg.load_model(str(tmp_path))
    result = model.classify(sinus(10), FS_HZ)
    assert (model.classes, result.label) == (tuple("wxyz"), "w")
    assert [caution.partition(":")[0] for caution in result.cautions] == ["Split by window"]
