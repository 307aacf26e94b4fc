"""Each flag that a refusal or a warning offers works when it is typed as it stands."""

import re
from pathlib import Path

import numpy as np
import pytest

from fedecg.data import readers
from fedecg.data.readers import limits, read_recordings
from fedecg.errors import InputError
from tests.data.readers import carts, exports, layouts
from tests.data.readers.checks import assert_holds
from tests.data.readers.layouts import ecg
from tests.data.readers.test_text import FS_HZ, SIGNAL_MV, table

TWO = "{t},{v},{other}"
NOISE = np.random.default_rng(0).normal(0, 0.3, len(SIGNAL_MV))


def text(header, row):
    return lambda folder: table(folder, header, row)


def edf(folder):
    return layouts.edf(folder / "a.edf", SIGNAL_MV, FS_HZ, annotations=[])


def unnamed_holter(folder):
    return carts.ishne(folder / "a", {"a": SIGNAL_MV, "b": NOISE}, FS_HZ, codes=[0, 0])


def labchart(folder):
    return exports.labchart_text(folder / "a", SIGNAL_MV, FS_HZ, titles=["Channel 1", "Channel 2"])


# What a message says, the file, and the flags that bring the message about.
CASES = [
    ("several channels", text("Time,1,2", TWO), {}),
    ("several channels", text("Time,3,2", TWO), {}),
    ("several channels", text("Time,,2", TWO), {}),
    ("several channels", text("Time,a b,2,column2", TWO + ",{other}"), {}),
    ("several channels", text("time,ch 1,ch 2", TWO), {}),
    ("several channels", text("time,x,x", TWO), {}),
    ("several channels", text("", "{v},{other},{t}"), {}),
    ("no channel is an ECG", text("time,resp,ppg", TWO), {}),
    ("there is no lead", text("time,Lead II (mV),Lead II (mV)", TWO), {"lead": "V1"}),
    ("there is no lead", edf, {"lead": "V1"}),
    ("there is no lead", unnamed_holter, {"lead": "II"}),
    ("holds times", text("time,ecg,2", TWO), {"lead": "1"}),
    ("holds annotations", edf, {"lead": "3"}),
    ("no heading says which", text("time,chest,resp", TWO), {}),
    ("no heading says which", labchart, {}),
    ("mostly flat", text("time,II,V2", lambda i, t, v, **_: f"{t},{NOISE[i]},{v}"), {}),
    ("not in the file", text("ecg", "{v}"), {}),
    ("may be sample numbers", text("time,ecg", "{i},{v}"), {}),
    ("outside the limits", text("time (s),ecg", "{ms},{v}"), {}),
    ("outside the limits", text("time (s),ecg", "{t},{v}"), {"fs_hz": 5}),
    ("but the time column gives", text("fs: 500\ntime_s,ecg", "{t},{v}"), {}),
    ("gives rates of", text("ECG sample rate: 250\nACC sample rate: 25\necg", "{v}"), {}),
    ("runs backwards", text("time_s,ecg", lambda t, v, **_: f"{t % 4},{v}"), {}),
    ("no single", text("time_s,ecg", lambda t, v, **_: f"{min(t, 1.5 + t / 2)},{v}"), {}),
]


def message(path, **flags):
    with limits.hearing() as heard:
        try:
            read_recordings(path, **flags)
        except InputError as error:
            heard.append(str(error))
    return " ".join(heard)


@pytest.mark.parametrize(("cause", "write", "flags"), CASES)
def test_every_flag_on_offer_works_and_picks_something_else(tmp_path, cause, write, flags):
    said = message(path := write(tmp_path), **flags)
    assert cause in said
    offers = re.findall(r"[Pp]ass --(\w+) (\S+)|or --(\w+) (\S+)", said)
    recordings = []
    for flag, value in ((one[0] or one[2], one[1] or one[3]) for one in offers):
        given = {"fs_hz": float(value)} if flag == "fs" else {"lead": value}
        recordings += read_recordings(path, **given)
    assert (
        len({(one.lead, one.fs_hz, one.signal.tobytes()) for one in recordings}) == len(offers) > 0
    )
    if cause == "several channels":
        assert_holds(recordings[0], SIGNAL_MV, FS_HZ)


def test_a_wrong_unit_of_time_gets_the_rate_that_was_meant(tmp_path):
    path = layouts.plain_csv(tmp_path / "a.csv", ecg(360, 3), 0.36)
    assert "Pass --fs 360 " in message(path)


def test_no_message_words_its_own_advice():
    """The flags come from the few functions that the cases above go through."""
    sources = (path.read_text() for path in Path(readers.__file__).parent.rglob("*.py"))
    spelt = [found for source in sources for found in re.findall(r"[Pp]ass \S*--\w+ \S+", source)]
    assert spelt == ["pass --fs 250"]
