import numpy as np
import pytest

from fedecg.data.readers import read_leads
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.layouts import LAYOUTS, ecg, write_lines

FS_HZ = 250
SIGNAL_MV = ecg(FS_HZ)
RIGHT_ARM, LEFT_ARM, LEFT_LEG = -0.6 * SIGNAL_MV, np.roll(SIGNAL_MV, 3) / 5, 0.4 * SIGNAL_MV
LIMB_LEADS = {
    "I": LEFT_ARM - RIGHT_ARM,
    "II": LEFT_LEG - RIGHT_ARM,
    "III": LEFT_LEG - LEFT_ARM,
    "aVR": RIGHT_ARM - (LEFT_ARM + LEFT_LEG) / 2,
    "aVL": LEFT_ARM - (RIGHT_ARM + LEFT_LEG) / 2,
    "aVF": LEFT_LEG - (RIGHT_ARM + LEFT_ARM) / 2,
}
NOISE = np.random.default_rng(0).normal(0, 0.3, len(SIGNAL_MV))


def table(folder, columns):
    rows = np.column_stack([np.arange(len(SIGNAL_MV)) / FS_HZ, *columns.values()]).round(4)
    lines = (",".join(map(str, row)) for row in rows)
    return write_lines(folder / "ecg.csv", [",".join(["time_s", *columns]), *lines])


@pytest.mark.parametrize("pair", [("I", "II"), ("III", "II"), ("I", "aVF"), ("aVL", "aVR")])
def test_any_two_limb_leads_give_the_other_four(tmp_path, pair):
    stored = {f"{name} (uV)": 1000 * LIMB_LEADS[name] for name in pair}
    path = table(tmp_path, {"v2 (mV)": -SIGNAL_MV, "resp": NOISE, **stored})
    (leads,) = read_leads(path)
    assert list(leads.signals) == [*LIMB_LEADS, "V2"]
    assert (leads.fs_hz, leads.seconds, leads.calibrated) == (FS_HZ, 12, True)
    assert set(leads.derived) == set(LIMB_LEADS) - set(pair)
    for name, signal_mv in LIMB_LEADS.items():
        np.testing.assert_allclose(leads.signals[name], signal_mv, atol=1e-5)
    assert_holds(read_one(path, lead=leads.derived[0]), LIMB_LEADS[leads.derived[0]], FS_HZ)


def test_volts_and_counts_are_not_added(tmp_path):
    path = table(tmp_path, {"I": 200 * LIMB_LEADS["I"], "II (mV)": LIMB_LEADS["II"]})
    (leads,) = read_leads(path)
    assert (list(leads.signals), leads.calibrated) == (["I", "II"], False)
    assert_refused(path, "there is no lead 'III'", lead="III")


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_one_lead_is_among_all_the_leads(tmp_path, layout):
    path = layout.write(tmp_path, ecg(layout.fs_hz))
    (leads,), one = read_leads(path), read_one(path)
    assert (leads.fs_hz, leads.calibrated) == (one.fs_hz, one.calibrated)
    assert any(np.array_equal(signal, one.signal) for signal in leads.signals.values())


@pytest.mark.parametrize("dead", [NOISE, 0 * NOISE, np.nan * NOISE], ids=["noise", "flat", "empty"])
def test_a_good_lead_is_preferred_to_a_dead_one(tmp_path, caplog, dead):
    path = table(tmp_path, {"II": dead, "V1": NOISE, "V2": SIGNAL_MV})
    assert read_one(path).lead == "V2"
    assert f"{path}: II is mostly flat, noise or missing, so V2 was read" in caplog.text


def test_the_names_that_r_gives_to_columns_are_not_chest_leads(tmp_path, caplog):
    path = table(tmp_path, {"V2": SIGNAL_MV, "V3": -SIGNAL_MV})
    path.write_text(path.read_text().replace("time_s", "V1"))
    assert_holds(read_one(path), SIGNAL_MV, FS_HZ)
    assert "R calls any column V" in caplog.text


def test_lead_ii_is_kept_if_it_is_mostly_good_or_none_is_better(tmp_path, caplog):
    partly = np.where(np.arange(len(NOISE)) < 3 * FS_HZ, NOISE, SIGNAL_MV)
    assert read_one(table(tmp_path, {"V2": SIGNAL_MV, "II": partly})).lead == "II"
    assert read_one(table(tmp_path, {"V2": -NOISE, "II": NOISE})).lead == "II"
    assert not caplog.text


@pytest.mark.parametrize(
    "headings", [("resp", "chest"), ("x", "y (mV)"), ("x", "value"), ("x", "ecg_sqi")]
)
def test_a_column_that_is_not_clearly_the_ecg_is_not_taken_silently(tmp_path, caplog, headings):
    path = table(tmp_path, dict(zip(headings, [NOISE, SIGNAL_MV], strict=True)))
    assert_holds(read_one(path), SIGNAL_MV, FS_HZ)
    assert "no heading says which column is the ECG. Column 3 was read" in caplog.text
