"""Read a table's time column: the order of its rows, its gaps and its rate.

Dates count only in ISO form: with any other, a pause must be under six hours if it spans midnight.
Packets that are out of order or repeated are read with a warning, if their times sort into an even
grid.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fedecg.data.readers import limits
from fedecg.data.readers.timeline import Timeline, resolution, unwrap
from fedecg.data.readers.units import seconds_in, words
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

if TYPE_CHECKING:
    from fedecg.data.readers.columns import Column

_COUNTER = re.compile(r"n|i|no|nr|num|number|idx|index|id|rows?|samples?|count\w*|n?seq\w*|ticks?")
# Seconds to nanoseconds, and a spreadsheet's days. They lie so far apart that only one of them
# can give a rate within the limits.
_UNSTATED_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)
_UNIX_MILLISECONDS = (1e12, 4e12)


def choose_clock(columns: Sequence["Column"], axes: list[int]) -> int | None:
    """Return the best of the columns that hold times or row numbers, if any advances."""
    clocks = [i for i in axes if columns[i].direction]
    return min(clocks, key=lambda i: _rank(columns[i]), default=None)


def _rank(column: "Column") -> tuple[bool, bool, bool, float, bool]:
    """Put time before counters, and a sensor's steady clock before a phone's."""
    steps = np.abs(np.diff(column.values))
    jitter = float(np.subtract(*np.quantile(steps, [0.9, 0.1])) / steps.mean())
    is_coarse = bool(np.median(steps) == 0)
    return is_counter(column), not column.named_time, is_coarse, round(jitter, 1), column.is_clock


def is_counter(column: "Column") -> bool:
    """Tell whether a column may well count samples rather than time."""
    if "interval" in words(column.name):  # PhysioNet's `sample interval`, over `0.004 sec`
        return True
    if column.is_clock or seconds_in(column.name):
        return False
    if not column.named_time and any(map(_COUNTER.fullmatch, words(column.name))):
        return True
    values = column.values
    if _UNIX_MILLISECONDS[0] < values[0] < _UNIX_MILLISECONDS[1]:
        return False
    steps = np.abs(np.diff(values))
    by_ones = (steps[steps > 0] == 1).mean() > 0.9
    # Repeats under the heading of time are whole seconds. Under any other, they number packets.
    return bool(by_ones and not (column.named_time and (steps == 0).mean() > 0.9))


def packet_order(times: Floats, samples: Floats, *, wraps: bool) -> Ints | None:
    """Return the rows by time, if packets came late or twice and the clock is otherwise steady.

    A clock that jitters or restarts also steps back, but its times do not sort into an even grid.
    """
    starts = np.flatnonzero(np.isfinite(times))
    ticks = unwrap(times[starts]) if wraps and len(starts) else times[starts]
    if not (np.diff(ticks) < 0).any():
        return None
    is_new = np.append(True, np.diff(ticks) != 0)
    starts, ticks = np.append(0, starts[is_new][1:]), ticks[is_new]
    sizes = np.diff(starts, append=len(times))
    order = np.argsort(ticks, kind="stable")
    again = np.flatnonzero(np.diff(ticks[order]) == 0) + 1
    copies, originals = samples[starts[order[again]]], samples[starts[order[again - 1]]]
    order = np.delete(order, again)
    if len(order) < 4 or not np.array_equal(copies, originals, equal_nan=True):
        return None

    before, after = np.diff(ticks) / sizes[:-1], np.diff(ticks[order]) / sizes[order[:-1]]
    usual = float(np.median(after))
    slack = max(usual / 2, 1.01 * resolution(ticks[order] - ticks[0]) / float(np.median(sizes)))
    strays_before, strays_after = ((np.abs(s - usual) > slack).sum() for s in (before, after))
    is_steady = (after < usual - slack).mean() < 0.02
    if not (is_steady and strays_after < strays_before and before.min() < -usual / 2):
        return None
    ends = sizes[order].cumsum()
    return np.arange(ends[-1]) + (starts[order] - ends + sizes[order]).repeat(sizes[order])


def settle(
    clock: "Column", timeline: Timeline, stated_hz: float | None, fs_hz: float | None, *, rows: int
) -> float:
    """Return the rate, from the user, the header or the time column, if those two agree."""
    if is_counter(clock):
        why = "a column that counts in ones may be sample numbers, so " if clock.named_time else ""
        return limits.settle_rate(stated_hz, fs_hz, why=why)
    timed_hz = _timed_rate(clock, timeline.step, rows) if timeline.step else None
    evenly = f"or pass {limits.fs_flag(stated_hz, timed_hz)} to take the rows as evenly spaced."
    if timeline.backwards_at is not None and fs_hz is None:
        raise InputError(
            f"time runs backwards at sample {timeline.backwards_at + 1:,}. Sort the rows or split "
            f"the file there, {evenly}"
        )
    if timeline.changes_rate and fs_hz is None:
        raise InputError(
            "the time column shows no single sampling rate. Split the file where the rate "
            f"changes, {evenly}"
        )
    if fs_hz is None and stated_hz and timed_hz and abs(timed_hz / stated_hz - 1) > 0.03:
        raise InputError(
            f"the header gives {stated_hz:g} Hz but the time column gives {timed_hz:g} Hz. "
            f"{limits.offer_rates([stated_hz, timed_hz])}"
        )
    why = "the time column fits no known unit, so "
    return limits.settle_rate(stated_hz or timed_hz, fs_hz, why=why)


def rate_from_step(step: float, unit_s: float | None) -> float | None:
    """Return the rate of samples `step` apart. With no unit, that which gives an ECG's rate."""
    if unit_s is not None:
        return 1 / (step * unit_s)
    rates_hz = (1 / (step * unit) for unit in _UNSTATED_UNITS_S)
    return next(
        (r for r in rates_hz if 0.999 * limits.MIN_FS_HZ <= r <= limits.MAX_FS_HZ / 4), None
    )


def _timed_rate(clock: "Column", step: float, rows: int) -> float | None:
    rate_hz = rate_from_step(step, 1.0 if clock.is_clock else seconds_in(clock.name))
    if rate_hz is None:
        return None
    # A whole number is the true rate if it moves no sample by as much as half a step.
    is_whole = abs(round(rate_hz) / rate_hz - 1) * rows < 0.5
    return round(rate_hz, 0 if is_whole else 4)
