"""A sample of the schedules of experiments/secagg_schedules.py."""

import pytest

from experiments import secagg_schedules
from experiments.secagg_schedules import FAULTS, run_schedules
from fedecg.federation.client_app import Update


def test_drop_outs_restarts_and_rewinds_never_give_a_wrong_mean():
    tally = run_schedules(range(40))
    assert all(tally[kind] for kind in (*FAULTS, "rewinds", "sums short of a client"))
    assert tally["sums"] > 3 * tally["rounds abandoned"]


@pytest.mark.parametrize(
    ("target", "name", "fault"),
    [
        ("fedecg.federation.client_app", "Update", lambda v, w, d: Update(v, w + 1, d)),
        (secagg_schedules.__name__, "rewind_run", lambda *_: None),
    ],
)
def test_the_schedules_notice_a_fault(monkeypatch, target, name, fault):
    monkeypatch.setattr(f"{target}.{name}", fault)
    with pytest.raises(AssertionError, match="wrong"):
        run_schedules(range(40))
