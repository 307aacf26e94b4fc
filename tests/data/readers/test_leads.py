import pytest

from fedecg.data.readers.choice import choose_lead
from fedecg.data.readers.leads import lead_words
from fedecg.errors import InputError


@pytest.mark.parametrize(
    ("names", "wanted", "chosen"),
    [
        (["V5", "MLII"], None, 1),
        (["V5", "V2"], None, 0),
        (["III", "I", "aVR"], None, 1),
        (["Lead 1", "Lead 2 (mV)"], None, 1),
        (["EEG Fpz-Cz", "ECG HR", "EKG1", "EKG2"], None, 2),
        (["EEG FP1-REF", "EEG EKG1-REF"], None, 1),
        (["ecg_sqi", "ecg_gain", "ecg_raw", "ecg_mV"], None, 2),
        (["RSP100C", "EDA100C", "chest"], None, 2),
        (["Resp", "Pleth", "chest"], None, 2),
        (["I", "II", "III"], "iii", 2),
        (["V5", "MLII"], "lead II", 1),
        (["ECG II", "ECG I"], "I", 1),
        (["EDA A1", "ECG A2"], "a1", 0),
        (["I", "II"], "1", 0),
        (["3", "2", "1"], "1", 2),
    ],
)
def test_choice(names, wanted, chosen):
    assert choose_lead(names, wanted) == chosen


@pytest.mark.parametrize(
    ("wanted", "cause"), [(None, "no channel is an ECG"), ("0", "no lead"), ("3", "no lead")]
)
def test_a_refusal_lists_the_channels(wanted, cause):
    with pytest.raises(InputError, match=rf"{cause}.*--lead 1 or --lead 2 "):
        choose_lead(["EEG Cz", "Resp"], wanted)


def test_a_guess_is_reported_on_a_stream_too(caplog):
    assert choose_lead(["resp", "chest"], None) == 1
    assert "Column 2 was read" in caplog.text


def test_only_the_words_for_a_lead_are_shown():
    assert lead_words("ECG II (mV) of Testname, born 1961-7-3") == "ECG II"
    assert lead_words("Lead 2") == "Lead 2"
    assert lead_words("Testname 3") is None
