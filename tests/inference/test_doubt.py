from dataclasses import replace

import numpy as np
import pytest

from fedecg.inference.doubt import reason_to_doubt
from fedecg.inference.signs import measure_signs
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import Filters, band_pass, clean_windows
from tests.inference import rhythms
from tests.signal.hearts import FS_HZ, plain_ecg, times, ventricular, waves


def signs_of(signal, fs_hz=FS_HZ):
    (cleaned,) = clean_windows(signal[None], fs_hz, Filters())
    return measure_signs(signal, fs_hz, cleaned, detect_beats(signal, fs_hz))


BEATS_S = rhythms.beats_at(60, 10)
NOT_NORMAL = {
    "pacing spikes": rhythms.paced(10, chamber="atrium"),
    "flutter waves": rhythms.flutter(10),
    "long pause": plain_ecg(np.delete(BEATS_S, [4, 5]), 10),
    "very slow": rhythms.sinus(10, bpm=35),
    "very fast": rhythms.flutter(10, conduction=2, wave_mv=0.03),
    "wide QRS": ventricular(BEATS_S, 10, 1) + waves(times(10), BEATS_S - 0.22, 0.1, 0.02),
    "broad end of the QRS": rhythms.right_bundle_block(10),
    "no steady P wave": plain_ecg(BEATS_S, 10) - waves(times(10), BEATS_S - 0.16, 0.12, 0.022),
}


@pytest.mark.parametrize("gain", [1, -1000])
@pytest.mark.parametrize("reason", NOT_NORMAL)
def test_a_sure_model_is_overruled(reason, gain):
    assert reason_to_doubt("NSR", 0.99, signs_of(gain * NOT_NORMAL[reason])) == reason


@pytest.mark.parametrize("bpm", [45, 72, 100, 120])
@pytest.mark.parametrize("fs_hz", [128, 250, 1000])
def test_sinus_rhythm_passes(bpm, fs_hz):
    assert reason_to_doubt("NSR", 0.9, signs_of(rhythms.sinus(10, fs_hz, bpm), fs_hz)) is None


def test_a_class_may_have_the_signs_that_define_it():
    signs = signs_of(rhythms.sinus(10, bpm=60))
    assert reason_to_doubt("LBBB", 0.9, replace(signs, qrs_s=0.15)) is None
    assert (
        reason_to_doubt("AFIB", 0.9, replace(signs, p_wave=0, unevenness=0.6, flutter=0.1)) is None
    )


def test_a_disease_needs_the_sign_that_defines_it():
    early = BEATS_S - 0.3 * (np.arange(len(BEATS_S)) == 5)
    assert reason_to_doubt("AFIB", 0.99, signs_of(rhythms.sinus(10, bpm=110))) == "even rhythm"
    assert reason_to_doubt("PVC", 0.99, signs_of(plain_ecg(early, 10))) == "no odd beat"


def test_mains_that_slow_sampling_folds_down_is_no_rhythm():
    slow = rhythms.sinus(10, 60) + 0.15 * np.sin(2 * np.pi * 50 * np.arange(600) / 60)
    assert reason_to_doubt("PVC", 0.99, signs_of(slow, 60)) == "hum"


def test_a_pause_or_an_extreme_rate_is_no_sinus_rhythm_of_any_kind():
    slow = signs_of(rhythms.sinus(10, bpm=45))
    assert reason_to_doubt("SBRAD", 1, slow, shapes=False) is None
    assert reason_to_doubt("SBRAD", 1, replace(slow, pause_s=4.5), shapes=False) == "long pause"
    assert reason_to_doubt("STACH", 1, replace(slow, rate_bpm=220), shapes=False) == "very fast"


def test_a_complex_wider_than_bundle_branch_block_may_be_paced():
    broad = waves(times(10), BEATS_S, 2, 0.03) + waves(times(10), BEATS_S + 0.1, -1.5, 0.035)
    assert reason_to_doubt("LBBB", 0.99, signs_of(broad)) == "may be paced"


def test_motion_is_no_ground_for_an_alarm_but_ectopic_beats_are():
    bigeminy = plain_ecg(BEATS_S, 10) + ventricular(BEATS_S[:-1] + 0.45, 10, -1.5)
    motion = band_pass(
        np.random.default_rng(0).normal(0, 1, 10 * FS_HZ), FS_HZ, low_hz=1, high_hz=5
    )
    assert reason_to_doubt("PVC", 0.9, signs_of(bigeminy)) is None
    assert reason_to_doubt("PVC", 0.9, signs_of(plain_ecg(BEATS_S, 10) + motion)) == "noisy"


def test_no_class_is_given_without_beats():
    assert reason_to_doubt("AFIB", 0.99, signs_of(np.zeros(10 * FS_HZ))) == "too few beats"


def test_an_unsure_model_is_not_believed():
    assert reason_to_doubt("LBBB", 0.3, signs_of(rhythms.sinus(10))) == "low confidence"


@pytest.mark.parametrize("rhythm", [rhythms.paced, rhythms.flutter, rhythms.right_bundle_block])
def test_rhythms_outside_the_task_are_uncertain(model, rhythm):
    result = model.classify(rhythm(20), FS_HZ)
    assert [(w.label, w.confidence) for w in result.windows] == [("uncertain", 0)] * 2
    assert result.label == "uncertain"
    assert result.heart_rate == pytest.approx(71, abs=2)
