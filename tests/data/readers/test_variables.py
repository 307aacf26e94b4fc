import numpy as np
import pytest
from scipy.io import savemat

from fedecg.data.readers import limits, matlab, npy
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.layouts import PATIENT, ecg

SIGNAL_MV = ecg(250)
TIMES_S = np.arange(len(SIGNAL_MV)) / 250
LEADS = np.column_stack([-SIGNAL_MV / 2, SIGNAL_MV, np.sin(TIMES_S * 3)])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (npy, matlab):
        monkeypatch.setattr(module, "BLOCK_ROWS", 700)


@pytest.mark.parametrize(
    "array", [SIGNAL_MV, SIGNAL_MV[None], SIGNAL_MV[:, None], (SIGNAL_MV * 1000).astype(">i2")]
)
def test_a_bare_array_needs_a_rate(tmp_path, array):
    np.save(tmp_path / "ecg.npy", array)
    assert_refused(tmp_path / "ecg.npy", "pass --fs")
    assert_holds(read_one(tmp_path / "ecg.npy", fs_hz=250), SIGNAL_MV, 250)


@pytest.mark.parametrize("array", [LEADS, LEADS.T, LEADS.T.copy(), LEADS.T.copy().T, LEADS[None]])
def test_unnamed_leads_need_a_number(tmp_path, array):
    np.save(tmp_path / "ecg.npy", array)
    assert_refused(tmp_path / "ecg.npy", "Pass --lead", fs_hz=250)
    assert_holds(read_one(tmp_path / "ecg.npy", fs_hz=250, lead="2"), SIGNAL_MV, 250)


def test_fields_of_a_structured_array(tmp_path):
    np.save(tmp_path / "ecg.npy", np.rec.fromarrays([TIMES_S, SIGNAL_MV], names="t,ecg_mV"))
    assert_holds(read_one(tmp_path / "ecg.npy"), SIGNAL_MV, 250)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "contents",
    [
        {"x": SIGNAL_MV, "sampling_rate": 250, "r_peaks": np.arange(12) * 250},
        {"time": TIMES_S, "resp": LEADS[:, 2], "ecg": SIGNAL_MV},
        {"data": np.column_stack([TIMES_S, SIGNAL_MV])},
        {"val": LEADS.T, "fs": [250.0], "lead_names": ["V5", "II", "Resp"], "name": PATIENT},
        {"ecg": SIGNAL_MV, "fs": 250, "heart_rate": 72, "n_samples": len(SIGNAL_MV)},
    ],
)
def test_variables_are_told_apart(tmp_path, suffix, contents):
    path = tmp_path / f"ecg{suffix}"
    savemat(path, contents) if suffix == ".mat" else np.savez(path, **contents)
    assert_holds(read_one(path), SIGNAL_MV, 250)


def test_only_the_rate_of_the_ecg_counts(tmp_path):
    np.savez(tmp_path / "ecg.npz", ecg=LEADS[:, 0], rate=72, resp_fs=100, fs=500, ecg_fs=250)
    assert read_one(tmp_path / "ecg.npz").fs_hz == 250
    np.savez(tmp_path / "ecg.npz", ecg=LEADS[:, 0], fs=500, original_fs=360)
    assert_refused(tmp_path / "ecg.npz", "pass --fs")


def test_a_matlab_struct(tmp_path):
    fields = {"data": LEADS * 1000, "Fs": 250, "units": "uV"}
    fields["labels"] = np.array(["I", "II", "V1"], object)
    savemat(tmp_path / "ecg.mat", {"rec": fields}, do_compression=True)
    recording = read_one(tmp_path / "ecg.mat")
    assert (recording.lead, recording.calibrated) == ("II", True)
    assert_holds(recording, SIGNAL_MV, 250)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    np.save(tmp_path / "ecg.npy", np.array([Trap()]))
    np.savez(tmp_path / "ecg.npz", ecg=SIGNAL_MV, fs=250, notes=np.array([Trap()]))
    assert_refused(tmp_path / "ecg.npy", "pickled")
    assert_holds(read_one(tmp_path / "ecg.npz"), SIGNAL_MV, 250)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((0,), "holds no samples"), ((600, 600), "600 channels"), ((4, 100, 3), "samples × leads")],
)
def test_other_shapes_are_refused(tmp_path, shape, cause):
    np.save(tmp_path / "ecg.npy", np.zeros(shape, np.int8))
    assert_refused(tmp_path / "ecg.npy", cause, fs_hz=250)


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    path = tmp_path / "ecg.npy"
    np.save(path, SIGNAL_MV)
    path.write_bytes(path.read_bytes().replace(b"(3000,), }      ", b"(3000000000,), }"))
    assert_refused(path, "header claims", fs_hz=250)


def test_matlab_files_past_the_limit_or_too_new_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "ecg.mat"
    monkeypatch.setattr(limits, "MAX_WHOLE_BYTES", 1_000_000)
    savemat(path, {"ecg": np.zeros(500_000)}, do_compression=True)
    assert_refused(path, "unpacked, it is over the limit of 1 MB")
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_refused(path, "-v7")
