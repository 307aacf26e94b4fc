import numpy as np
import pytest

from fedecg import InputError, Settings
from fedecg.pieces import DEFENCE

# Two values of change, then a statistic. The last row is an attacker's.
ROWS = np.array([[3, 4, 1], [0, 5, 2], [4, 3, 3], [6, 8, 4], [-3000, 4000, 500]], float)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("median", [3, 5, 3]),
        ("trimmed-mean:0.2", [7 / 3, 17 / 3, 3]),
        ("trimmed-mean:0", ROWS.mean(axis=0)),
        ("krum", [3, 4, 1]),
        ("clip", [7 / 5, 20 / 5, 3]),
        ("clip:1", [7 / 25, 20 / 25, 3]),
    ],
)
def test_worked_means(name, expected):
    np.testing.assert_allclose(DEFENCE.load(name).combine(ROWS, 2), expected)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"defence": "median"}, "three groups of 3.*--clients 9"),
        ({"defence": "median", "clients": 9, "group_size": 2}, "must be 3 or more"),
        ({"defence": "trimmed-mean:0.7"}, "from 0 to 0.5"),
        ({"defence": "median:2"}, "takes no such number"),
        ({"defence": "mine.py:Own"}, "overrides `aggregate`"),
    ],
)
def test_a_defence_that_cannot_work_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**keys)
