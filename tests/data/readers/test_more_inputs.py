"""Files in the layouts, and with the faults, that people have reported."""

import json
import re

import pytest

from fedecg.data.readers import read_recordings
from fedecg.data.sources.label_table.entries import read_entries
from fedecg.errors import InputError
from fedecg.signal.beats import detect_beats


def assert_right(recordings, expected, name):
    assert len(recordings) == expected.get("recordings", 1), name
    for recording in recordings:
        beats = detect_beats(recording.signal, recording.fs_hz)
        rate = 60 * recording.fs_hz * (len(beats) - 1) / (beats[-1] - beats[0])
        leads = expected.get("lead", recording.lead)
        assert recording.fs_hz == pytest.approx(expected["fs"], rel=0.01), name
        assert recording.seconds == pytest.approx(expected["seconds"], abs=0.5), name
        assert rate == pytest.approx(expected["heart_rate"], abs=3), name
        assert recording.lead in (leads if isinstance(leads, list) else [leads]), name


def test_each_file_gives_its_right_answer(more_inputs, caplog):
    for name, expected in json.loads((more_inputs / "expected.json").read_text()).items():
        path = more_inputs / name
        caplog.clear()
        if "label_table" in expected:
            rows = [[e.name, e.label, e.patient, e.start_s, e.end_s] for e in read_entries(path)]
            assert rows == expected["label_table"]
        elif "error" in expected:
            with pytest.raises(InputError, match=expected["error"].partition(";")[0]) as caught:
                read_recordings(path)
            lead = re.search(r"--lead (\S+)", str(caught.value))[1]
            answer = expected["with_the_first_offered_lead"]
            assert_right(read_recordings(path, lead=lead), answer, name)
        elif not isinstance(
            expected["label"], list
        ):  # the others are the classifier's to get right
            assert_right(read_recordings(path), expected, name)
            assert expected.get("warning", "") in caplog.text
