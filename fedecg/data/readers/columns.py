"""Make a recording from columns of numbers: find the lead, the time column and the rate.

Text tables, NumPy arrays and MATLAB variables all end up here.
"""

import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.data.readers import leads, limits
from fedecg.data.readers.preamble import Facts, rate_among
from fedecg.data.readers.stored import Channel, Stored
from fedecg.data.readers.timeline import Timeline
from fedecg.data.readers.units import millivolts_in, seconds_in, words
from fedecg.data.recording import Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats

_TIME = re.compile(
    r"t|ts|\w*time\w*|\w*zeit\w*|elapsed|epoch|unix|temps|tiempo|tempo|tijd|tid|czas|cas|aika"
    r"|zaman|время|時間|时间戳?|時刻|시간"
)
_COUNTER = re.compile(r"n|i|no|nr|num|number|idx|index|id|rows?|samples?|count\w*|n?seq\w*|ticks?")
# Seconds to nanoseconds, and a spreadsheet's days. They lie so far apart that only one of them
# can give a rate within the limits.
_UNSTATED_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)
_UNIX_MILLISECONDS = (1e12, 4e12)
_LARGEST_OFFSET = 1000  # times the swing; it takes ten of float32's 24 bits

Load = Callable[[list[int]], Iterable[Sequence[Floats]]]


@dataclass(frozen=True)
class Column:
    """A column's heading, with any unit, and its first values. Clock times are in seconds."""

    name: str
    head: Floats
    is_clock: bool = False

    @property
    def values(self) -> Floats:
        return self.head[np.isfinite(self.head)]

    @property
    def named_time(self) -> bool:
        timely = any(map(_TIME.fullmatch, words(self.name))) or seconds_in(self.name) is not None
        return self.is_clock or (timely and not leads.is_other_signal(self.name))

    @property
    def direction(self) -> int:
        """1 for a column that counts up, -1 for one that counts down, and otherwise 0."""
        values = self.values
        # Timestamps may jitter, so a column that is called time is judged over longer steps.
        apart = max(1, len(values) // 16) if self.named_time else 1
        steps = values[apart:] - values[:-apart]
        rising, falling = (steps > 0).sum(), (steps < 0).sum()
        if max(rising, falling) < (1 if self.named_time else 8):
            return 0
        if min(rising, falling) > (0.25 if self.named_time else 0.01) * (rising + falling):
            return 0
        return 1 if rising > falling else -1


def read_columns(
    columns: Sequence[Column], load: Load, facts: Facts, fs_hz: float | None
) -> Stored:
    """Return the recording in a table. `load` yields the columns asked for, a block at a time."""
    limits.check_channels(len(columns))
    axes = [i for i, column in enumerate(columns) if _is_axis(column)]
    channels = _channels(columns, axes, facts)
    clocks = [i for i in axes if columns[i].direction]
    clock = min(clocks, key=lambda i: _rank_clock(columns[i]), default=None)
    stated_hz = facts.fs_hz or _rate_column(columns)

    def recordings(chosen: list[int]) -> list[Recording]:
        offsets = [_offset(columns[i]) for i in chosen]
        held = [array("f") for _ in chosen]  # they grow in place, where joining would double them
        if clock is None:
            rate_hz = limits.settle_rate(stated_hz, fs_hz)
            for blocks in load(chosen):
                _append(held, blocks, offsets)
        else:
            direction = columns[clock].direction
            timeline = Timeline(wraps=columns[clock].is_clock, exact=_is_counter(columns[clock]))
            for *blocks, times in load([*chosen, clock]):
                is_row = np.isfinite([*blocks, times]).any(axis=0)
                _append(held, [block[is_row] for block in blocks], offsets)
                timeline.add(direction * times[is_row])
            timeline.finish()
            rate_hz = _settle(columns[clock], timeline, stated_hz, fs_hz, rows=len(held[0]))
            for samples in held:
                if timeline.backwards_at is None and not timeline.changes_rate:
                    _open_gaps(samples, timeline.gaps)
                if direction < 0:
                    samples.reverse()
        found = []
        for index, samples in zip(chosen, held, strict=True):
            signal, scale = np.frombuffer(samples, np.float32), channels[index].millivolts
            signal *= scale or 1
            found.append(Recording(signal, rate_hz, calibrated=scale is not None))
        return found

    return Stored(channels, recordings, "column")


def _is_axis(column: Column) -> bool:
    """Tell whether a column holds times or row numbers."""
    if column.named_time:
        return bool(column.direction) or not leads.is_ecg(column.name)
    is_signal = leads.says_ecg(column.name) or millivolts_in(column.name)
    return bool(column.direction) and (not is_signal or "index" in words(column.name))


def _channels(columns: Sequence[Column], axes: list[int], facts: Facts) -> list[Channel]:
    names = [column.name for column in columns]
    others = [i for i in range(len(columns)) if i not in axes]
    filled = [i for i in others if len(columns[i].values)]
    lively = [
        i
        for i in filled
        if leads.is_ecg(names[i])
        or (len(np.unique(columns[i].values)) > 4 and np.isfinite(columns[i].head).mean() > 0.25)
    ]
    named = [i for i in others if leads.is_ecg(names[i])]
    # A lead may be flat or empty for as far as the head of the file goes.
    standard = [i for i in named if leads.is_standard(names[i])]
    among = sorted({*lively, *standard}) if set(lively) & set(named) else named
    among = among or lively or filled or others
    if not among:
        raise InputError("the file holds no samples, only times or row numbers. Export it again.")
    shown = [leads.lead_words(name) for name in names]
    if len(among) == 1 and facts.lead and not leads.is_standard(names[among[0]]):
        names[among[0]] += f" {facts.lead}"
        shown[among[0]] = leads.lead_words(facts.lead)
    # Beside other leads, V is a chest lead rather than volts.
    has_leads = any(map(leads.is_standard, names))
    scales = [None if c.name == "V" and has_leads else millivolts_in(c.name) for c in columns]
    return [
        Channel(names[i], None, holds="times or row numbers")
        if i in axes
        else Channel(names[i], shown[i], scales[i] or facts.millivolts, idle=i not in among)
        for i in range(len(columns))
    ]


def _is_counter(column: Column) -> bool:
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


def _rank_clock(column: Column) -> tuple[bool, bool, bool, float, bool]:
    """Put time before counters, and a sensor's steady clock before a phone's."""
    steps = np.abs(np.diff(column.values))
    jitter = float(np.subtract(*np.quantile(steps, [0.9, 0.1])) / steps.mean())
    is_coarse = bool(np.median(steps) == 0)
    return _is_counter(column), not column.named_time, is_coarse, round(jitter, 1), column.is_clock


def _rate_column(columns: Sequence[Column]) -> float | None:
    return rate_among((c.name, c.values[0]) for c in columns if len(np.unique(c.values)) == 1)


def _settle(
    clock: Column, timeline: Timeline, stated_hz: float | None, fs_hz: float | None, *, rows: int
) -> float:
    """Return the rate, from the user, the header or the time column, if those two agree."""
    if _is_counter(clock):
        why = "a column that counts in ones may be sample numbers, so " if clock.named_time else ""
        return limits.settle_rate(stated_hz, fs_hz, why=why)
    if timeline.backwards_at is not None and fs_hz is None:
        raise InputError(
            f"time runs backwards at sample {timeline.backwards_at + 1:,}. Sort the rows or split "
            "the file there, or pass --fs to take the rows as evenly spaced."
        )
    if timeline.changes_rate and fs_hz is None:
        raise InputError(
            "the time column shows no single sampling rate. Split the file where the rate "
            "changes, or pass --fs to take the rows as evenly spaced."
        )
    timed_hz = _timed_rate(clock, timeline.step, rows) if timeline.step else None
    if fs_hz is None and stated_hz and timed_hz and abs(timed_hz / stated_hz - 1) > 0.03:
        raise InputError(
            f"the header gives {stated_hz:g} Hz but the time column gives {timed_hz:g} Hz. "
            "Pass --fs with the true rate."
        )
    why = "the time column fits no known unit, so "
    return limits.settle_rate(stated_hz or timed_hz, fs_hz, why=why)


def _timed_rate(clock: Column, step: float, rows: int) -> float | None:
    unit_s = 1.0 if clock.is_clock else seconds_in(clock.name)
    if unit_s is None:
        lowest_hz, highest_hz = 0.999 * limits.MIN_FS_HZ, 0.25 * limits.MAX_FS_HZ
        fitting = [u for u in _UNSTATED_UNITS_S if lowest_hz <= 1 / (step * u) <= highest_hz]
        if not fitting:
            return None
        unit_s = fitting[0]
    rate_hz = 1 / (step * unit_s)
    # A whole number is the true rate if it moves no sample by as much as half a step.
    is_whole = abs(round(rate_hz) / rate_hz - 1) * rows < 0.5
    return round(rate_hz, 0 if is_whole else 4)


def _offset(column: Column) -> float:
    """Return a level so far above the signal's swing that float32 could not hold both, or 0."""
    levels = np.unique(column.values)
    if len(levels) > 4 and np.abs(levels).min() > _LARGEST_OFFSET * np.ptp(levels):
        return float(levels[0])
    return 0


def _append(held: list["array[float]"], blocks: Sequence[Floats], offsets: list[float]) -> None:
    for samples, values, offset in zip(held, blocks, offsets, strict=True):
        with np.errstate(over="ignore"):
            block = (values - offset).astype(np.float32)
        block[np.isinf(block)] = np.nan
        samples.frombytes(block.tobytes())
    limits.check_samples(sum(map(len, held)) or 1)


def _open_gaps(samples: "array[float]", gaps: dict[int, int]) -> None:
    """Move the samples apart in place, and put NaN in each gap."""
    stop, shift = len(samples), sum(gaps.values())
    limits.check_samples(stop + shift)
    samples.frombytes(bytes(shift * samples.itemsize))
    signal = np.frombuffer(samples, np.float32)
    for row, missing in sorted(gaps.items(), reverse=True):
        signal[row + shift : stop + shift] = signal[row:stop]
        signal[row + shift - missing : row + shift] = np.nan
        stop, shift = row, shift - missing
