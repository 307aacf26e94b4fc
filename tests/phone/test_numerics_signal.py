"""The phone's preprocessing and views against Python's."""

from dataclasses import asdict

import numpy as np
import pytest
from pydantic.alias_generators import to_snake

from fedecg.data.examples import Excerpt, Source, prepare
from fedecg.data.synthetic import synthesize, synthesize_windows
from fedecg.inference.signs import measure_signs
from fedecg.models.views import VIEWS
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import Filters, clean_windows
from tests.inference import rhythms

pytestmark = pytest.mark.phone

FILTERS = Filters()
OTHER_FILTERS = Filters(highpass_hz=0.05, lowpass_hz=100, mains_hz=(60,), moving_average_s=0.03)


def ecg(rhythm, seconds, fs_hz, seed=0):
    return synthesize(rhythm, seconds, fs_hz, seed).signal_mv.astype(np.float32)


@pytest.fixture(scope="module")
def windows():
    signals, _ = synthesize_windows(40, FILTERS)
    noise = np.random.default_rng(0).standard_normal((2, signals.shape[1]), np.float32)
    return np.vstack([signals, -1000 * signals[:4], noise, 0 * signals[:1]])


def test_the_default_filters_are_the_same(port):
    assert Filters(**port("defaultFilters")) == FILTERS


@pytest.mark.parametrize("filters", [FILTERS, OTHER_FILTERS])
@pytest.mark.parametrize("fs_hz", [50, 100, 128, 130, 360, 512.508, 2000])
def test_cleaning(port, fs_hz, filters):
    raw = ecg("PVC", 11, fs_hz)[: round(10 * fs_hz)].astype(float) + 5
    (expected,) = clean_windows(raw[None], fs_hz, filters)
    found = port("cleanWindow", raw, fs_hz, filters.model_dump())
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_the_same_windows_train(port):
    signal = ecg("NSR", 55, 250)
    signal[100:105] = signal[3000:3100] = np.nan
    signal[5500:6100] = 0
    source = Source("own", lambda: [Excerpt(signal, 250, "NSR", "owner", "first")])
    expected = prepare(source, FILTERS).windows.signals
    assert len(expected) == 3
    found = port("trainingWindows", signal, 250, FILTERS.model_dump())
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
    assert port("trainingWindows", signal[:2000], 250, FILTERS.model_dump()) == []


def test_the_trace_on_paper_loses_its_offset_and_keeps_its_gaps(port):
    signal = ecg("NSR", 12, 250) + 100
    signal[1000:1200] = np.nan
    shown = port("forDisplay", signal, 250)
    np.testing.assert_array_equal(np.isnan(shown), np.isnan(signal))
    assert abs(np.nanmean(shown)) < 0.05 < np.nanmax(np.abs(shown))


def test_scalogram(port, windows):
    expected = VIEWS["scalogram"].make(windows).transpose(0, 2, 3, 1).reshape(len(windows), -1)
    found = [port("scalogram", window) for window in windows]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_rhythm_features(port, windows):
    found = [port("rhythmFeatures", window) for window in windows]
    np.testing.assert_allclose(found, VIEWS["features"].make(windows), rtol=0, atol=1e-3)


def test_signs(port):
    others = [rhythms.right_bundle_block, rhythms.flutter, rhythms.paced]
    signals = [ecg(rhythm, 10, rhythms.FS_HZ) for rhythm in ("NSR", "AFIB", "PVC", "LBBB")]
    for signal in signals + [make(10) for make in others]:
        raw, fs_hz = np.asarray(signal, float), rhythms.FS_HZ
        given = raw, fs_hz, clean_windows(raw[None], fs_hz, FILTERS)[0], detect_beats(raw, fs_hz)
        found = {to_snake(name): value for name, value in port("measureSigns", *given).items()}
        assert found == pytest.approx(asdict(measure_signs(*given)), abs=1e-4)
