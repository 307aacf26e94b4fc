"""Hospital formats: every lead, in millivolts, from the rhythm strip."""

import numpy as np
import pytest

from fedecg.data.readers import limits, read_leads
from fedecg.data.readers.hospital import huffman
from tests.data.readers import carts
from tests.data.readers.carts import multiplex, twelve_leads
from tests.data.readers.checks import assert_holds, assert_refused, read_one
from tests.data.readers.exports import CARTS
from tests.data.readers.layouts import PATIENT, ecg
from tests.data.readers.scp_writer import scp

FS_HZ = 500
LEADS = twelve_leads(ecg(FS_HZ, 5))


def some(*names, stop=None):
    return {name: LEADS[name][:stop] for name in names}


def assert_leads(path, expected=LEADS, fs_hz=FS_HZ, atol=0.0076):
    """By default, allow for the rounding of the two leads that a third is derived from."""
    (leads,) = read_leads(path)
    assert (list(leads.signals), leads.fs_hz, leads.calibrated) == (list(expected), fs_hz, True)
    for name, signal_mv in expected.items():
        np.testing.assert_allclose(leads.signals[name], signal_mv, atol=atol, err_msg=name)
    return leads


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no suffix"


@pytest.mark.parametrize("name", CARTS)
def test_every_cart_gives_twelve_leads(tmp_path, caplog, name):
    layout = CARTS[name]
    signal_mv = ecg(layout.fs_hz, 5)
    leads = assert_leads(layout.write(tmp_path, signal_mv), twelve_leads(signal_mv), layout.fs_hz)
    stores_eight = name in {"GE MUSE XML", "SCP-ECG"}
    assert leads.derived == ("III", "aVR", "aVL", "aVF") * stores_eight
    assert not caplog.text


@pytest.mark.parametrize(
    "write",
    [
        lambda path: carts.muse(path, LEADS, FS_HZ, kinds=["Median"]),
        lambda path: carts.aecg(path, LEADS, FS_HZ, kind="REPRESENTATIVE_BEAT"),
        lambda path: scp(path, LEADS, FS_HZ, rhythm=False),
        lambda path: carts.dicom(
            path, LEADS, FS_HZ, groups=[multiplex(LEADS, FS_HZ, MultiplexGroupLabel="MEDIAN BEAT")]
        ),
        lambda path: carts.dicom(
            path,
            LEADS,
            FS_HZ,
            groups=[multiplex(some("II", stop=600), FS_HZ, WaveformOriginality="DERIVED")],
        ),
    ],
)
def test_a_median_beat_is_never_read(path, write):
    assert_refused(write(path), "holds no rhythm strip")


@pytest.mark.parametrize(
    ("group", "file"),
    [
        ({"scheme": "MDC", "unit": "mV"}, {"syntax": "1.2.840.10008.1.2"}),
        ({"scheme": "99LOCAL"}, {"syntax": "1.2.840.10008.1.2.1.99"}),
        ({"order": ">"}, {"syntax": "1.2.840.10008.1.2.2"}),
        ({"WaveformOriginality": "DERIVED"}, {"preamble": False}),
    ],
)
def test_dicom_in_any_scheme_and_syntax(path, group, file):
    assert_leads(carts.dicom(path, LEADS, FS_HZ, groups=[multiplex(LEADS, FS_HZ, **group)], **file))


def test_dicom_agrees_with_pydicom(path):
    import pydicom

    microvolts = pydicom.dcmread(carts.dicom(path, LEADS, FS_HZ)).waveform_array(1)
    assert_leads(path, dict(zip(LEADS, microvolts.T / 1000, strict=True)), atol=1e-6)


def test_dicom_leaves_out_an_unlabelled_beat_a_filtered_copy_and_pressures(path):
    groups = [
        multiplex(carts.median_beat(LEADS, FS_HZ), FS_HZ),
        multiplex({"II": LEADS["V1"]}, FS_HZ, WaveformOriginality="DERIVED"),
        multiplex({PATIENT: LEADS["V1"]}, 100, scheme="99LOCAL", unit="mm[Hg]"),
        multiplex({"-aVR": -LEADS["aVR"]}, FS_HZ, scheme="MDC"),
    ]
    (leads,) = read_leads(carts.dicom(path, LEADS, FS_HZ, groups=groups))
    assert list(leads.signals) == ["aVR"]
    np.testing.assert_allclose(leads.signals["aVR"][: len(LEADS["I"])], LEADS["aVR"], atol=0.002)
    assert leads.seconds == 5


def test_dicom_keeps_a_filtered_ecg_if_only_a_pressure_is_original(path):
    groups = [
        multiplex(some("II"), FS_HZ, WaveformOriginality="DERIVED"),
        multiplex(some("I"), 100, scheme="99LOCAL", unit="mm[Hg]"),
    ]
    assert_leads(carts.dicom(path, LEADS, FS_HZ, groups=groups), some("II"))


def test_dicom_padding_is_missing_and_a_repeated_group_is_another_recording(path):
    padded = np.where(np.arange(5 * FS_HZ) < 2000, LEADS["II"], 0.1 - 32768 * 0.0025)
    group = multiplex({"II": padded}, FS_HZ)
    group.add_new("WaveformPaddingValue", "OW", b"\x00\x80")
    carts.dicom(path, LEADS, FS_HZ, groups=[group, multiplex(some("II"), FS_HZ)])
    first, second = (leads.signals["II"] for leads in read_leads(path))
    np.testing.assert_array_equal(first, np.where(padded < -80, np.nan, second))


def test_dicom_without_a_waveform_is_refused(path):
    assert_refused(carts.dicom(path, LEADS, FS_HZ, groups=[]), "a picture or a PDF")


@pytest.mark.parametrize("kind", ["dicom", "aecg"])
def test_leads_recorded_in_turn_keep_their_times_and_the_long_strip_wins(path, kind):
    late = {"V1": LEADS["V1"][1250:]}
    sets = [(0, some("II", "V5", stop=1250)), (2.5, late), (0, some("II"))]
    if kind == "aecg":
        carts.aecg(path, LEADS, FS_HZ, sets=sets)
    else:
        groups = [multiplex(leads, FS_HZ, MultiplexGroupTimeOffset=s * 1000) for s, leads in sets]
        carts.dicom(path, LEADS, FS_HZ, groups=groups)
    early = np.arange(2500) < 1250
    expected = {
        "V1": np.where(early, np.nan, LEADS["V1"]),
        "V5": np.where(early, LEADS["V5"], np.nan),
    }
    assert_leads(path, some("II") | expected)


@pytest.mark.parametrize(
    "options", [{"encoding": "utf-16"}, {"encoding": "utf-8-sig"}, {"gain": "4,88"}]
)
def test_muse_in_any_encoding_and_locale(path, options):
    assert_leads(carts.muse(path, LEADS, FS_HZ, **options))


def test_a_leads_label_cannot_carry_a_name(path):
    text = carts.muse(path, LEADS, FS_HZ).read_text("latin-1")
    path.write_text(text.replace("<LeadID>V6<", f"<LeadID>{PATIENT}<"))
    assert list(read_leads(path)[0].signals)[-1] == "ECG 8"


@pytest.mark.parametrize(
    "options",
    [
        {"version": "1.03"},
        {"version": "1.03", "coding": "Base64"},
        {"coding": "Plain"},
        {"coding": "unpacked"},
        {"labels": [name.replace("V", "C") if name[0] == "V" else name for name in LEADS]},
    ],
)
def test_philips_in_any_version_and_coding(path, options):
    assert_leads(carts.philips(path, LEADS, FS_HZ, **options))


def test_philips_agrees_with_sierraecg(path):
    import sierraecg

    theirs = sierraecg.read_file(str(carts.philips(path, some(*LEADS, stop=1200), FS_HZ))).leads
    assert_leads(path, {lead.label: lead.samples * 0.005 for lead in theirs}, atol=1e-6)


def test_philips_calibration_pulse_is_no_beat(path):
    leads = twelve_leads(ecg(250, 11))
    assert_leads(carts.philips(path, leads, 250, coding="Base64"), leads, 250)
    pulse = np.repeat([0, 1, 0], [100, 50, 100])
    pulsed = {name: np.append(signal[:2500], pulse) for name, signal in leads.items()}
    expected = np.append(leads["II"][:2500], np.nan * pulse)
    assert_holds(read_one(carts.philips(path, pulsed, 250)), expected, 250)


@pytest.mark.parametrize("tables", [None, "default", "own"])
@pytest.mark.parametrize(("order", "subtract"), [(0, False), (1, False), (2, True)])
def test_scp_lossless_compression(path, caplog, tables, order, subtract):
    leads = some("II", "V6")
    assert_leads(
        scp(path, leads, FS_HZ, huffman=tables, order=order, subtract=subtract), leads, atol=0.0026
    )
    assert not caplog.text


@pytest.mark.parametrize("subtract", [False, True])
def test_scp_bimodal_compression_keeps_each_qrs(path, subtract):
    signal = read_one(scp(path, some("II"), FS_HZ, bimodal=True, subtract=subtract)).signal
    errors = np.abs(signal - LEADS["II"])[250:-250]
    assert errors[LEADS["II"][250:-250] > 0.6 * LEADS["II"].max()].max() < 0.0026
    assert errors.mean() < 0.01


def test_scp_default_table_by_hand():
    bits = "0 100 101 1111111100 1111111110 10000000 1111111111 0000000100000000".replace(" ", "")
    values = huffman.decode(carts.to_bytes(bits), [huffman.DEFAULT_TABLE], 6)
    assert values.tolist() == [0, 1, -1, 8, -128, 256]


def test_scp_lead_too_long_for_its_stated_size(path):
    leads = {"II": np.tile(LEADS["II"], 14), "V1": np.tile(LEADS["V1"], 14)}
    assert_leads(scp(path, leads, FS_HZ, huffman=None, order=0), leads)


@pytest.mark.parametrize("count_all", [False, True])
def test_ishne_with_unnamed_leads_and_a_lead_fault(path, monkeypatch, caplog, count_all):
    monkeypatch.setattr(limits, "BLOCK_VALUES", 1000)
    faulty = np.where(np.arange(2500) // 100 == 3, -32768 * 0.0025, LEADS["II"])
    stored = {"a": faulty, "b": LEADS["V1"], "c": LEADS["V5"]}
    carts.ishne(path, stored, FS_HZ, codes=[1, 0, 2], count_all=count_all)
    expected = {
        "ECG 1": np.where(faulty < -80, np.nan, faulty),
        "ECG 2": LEADS["V1"],
        "X": LEADS["V5"],
    }
    assert_leads(path, expected)
    assert not caplog.text


@pytest.mark.parametrize("writer", [carts.ishne, carts.kardia])
def test_a_file_cut_short_is_read_with_a_warning(path, caplog, writer):
    path.write_bytes(writer(path, some("I"), FS_HZ).read_bytes()[:-1001])
    signal = read_one(path).signal
    np.testing.assert_allclose(signal, LEADS["I"][: len(signal)], atol=0.002)
    assert len(signal) >= 1999
    assert "the file is cut short" in caplog.text


@pytest.mark.parametrize("writer", [carts.kardia, carts.muse, scp])
def test_a_wrong_checksum_is_reported(path, caplog, writer):
    data = bytearray(writer(path, LEADS, FS_HZ).read_bytes())
    place = next(i for i in range(len(data) - 300, 0, -1) if chr(data[i]) in "BDFHJLNP")
    data[place] += 1
    path.write_bytes(data)
    assert_holds(read_one(path), LEADS["II"], FS_HZ)
    assert "a checksum does not match" in caplog.text
