import numpy as np
import pytest

from fedecg.data.tasks.findings import TASK
from fedecg.signal import repacing
from fedecg.signal.beats import detect_beats
from fedecg.signal.filters import MODEL_FS_HZ, Filters, clean_windows
from tests.inference import rhythms
from tests.signal.hearts import FS_HZ

(SINUS,) = clean_windows(rhythms.sinus(10, bpm=68)[None], FS_HZ, Filters())
LEADS = np.array([SINUS, -0.5 * SINUS])


def intervals_s(rhythm):
    made = repacing.repace(LEADS, rhythm, np.random.default_rng(0))
    assert np.corrcoef(made)[0, 1] < -0.7
    return np.diff(detect_beats(made[0], MODEL_FS_HZ)) / MODEL_FS_HZ


@pytest.mark.parametrize("rate_bpm", [40, 80, 160])
def test_beats_come_at_the_rate_asked_for(rate_bpm):
    found_s = intervals_s(repacing.sinus(np.random.default_rng(0), rate_bpm))
    assert found_s == pytest.approx(60 / rate_bpm, rel=0.08)


@pytest.mark.parametrize("seed", range(8))
def test_an_atrial_beat_falls_inside_the_window(seed):
    rng = np.random.default_rng(seed)
    found_s = intervals_s(repacing.with_atrial_beats(rng, repacing.sinus(rng, 45 + 10 * seed)))
    assert found_s.min() < 0.88 * 60 / (45 + 10 * seed)


def test_an_uneven_window_is_left_alone():
    rng = np.random.default_rng(1)
    uneven = repacing.repace(LEADS, repacing.fibrillation(rng), rng)
    assert repacing.repace(uneven, repacing.flutter(rng), rng) is None
    assert repacing.repace(0 * LEADS, repacing.flutter(rng), rng) is None


def planted(found, classes=TASK.classes):
    windows = np.tile(np.vstack([LEADS, 0 * SINUS]), (300, 1, 1))
    labels = np.tile(np.isin(classes, found).astype(np.int8), (300, 1))
    TASK.plant(windows, labels, classes, np.random.default_rng(0))
    assert not windows[:, 2].any()
    return (windows[:, 0] != SINUS).any(axis=1), labels


def test_labels_follow_the_rhythm_and_keep_the_shape():
    changed, labels = planted(["NSR", "RBBB"])
    has = dict(zip(TASK.classes, labels.T == 1, strict=True))
    assert (has["NSR"] & has["RBBB"])[~changed].all()
    assert has["AFLT"].any() and not (has["AFLT"] & (has["NSR"] | ~has["RBBB"])).any()
    assert 0 < (~has["RBBB"]).sum() == (labels == 0).all(axis=1).sum() < 20  # those are no ECG


def test_nothing_is_planted_where_it_could_make_a_label_wrong():
    changed, labels = planted(["NSR", "PVC"])
    assert (labels[changed] == 0).all()
    assert not planted(["NSR"], ("NSR", "long QT"))[0].any()
