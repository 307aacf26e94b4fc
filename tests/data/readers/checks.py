"""Assertions that the readers' tests share."""

import numpy as np
import pytest

from fedecg.data.readers import read_recordings
from fedecg.errors import InputError
from tests.data.readers.layouts import BORN, PATIENT, RECORD_NUMBER


def read_one(path, **flags):
    (recording,) = read_recordings(path, **flags)
    return recording


def assert_holds(recording, signal_mv, fs_hz):
    """Check the rate and every sample. Counts need only be proportional to millivolts."""
    assert recording.fs_hz == pytest.approx(fs_hz, rel=1e-4)
    assert recording.signal.dtype == np.float32
    signal = recording.signal
    if not recording.calibrated:
        present = np.isfinite(signal)
        gain, offset = np.polyfit(signal[present], signal_mv[present], 1)
        assert gain > 0
        signal = signal * gain + offset
    np.testing.assert_allclose(signal, signal_mv, atol=0.004)


def assert_anonymous(text):
    for secret in [*PATIENT.split(), str(BORN.year), RECORD_NUMBER]:
        assert secret.lower() not in text.lower()


def assert_refused(path, cause, **flags):
    with pytest.raises(InputError) as caught:
        read_recordings(path, **flags)
    name, _, message = str(caught.value).partition(": ")
    assert name == str(path)
    assert cause in message
    assert_anonymous(message)
