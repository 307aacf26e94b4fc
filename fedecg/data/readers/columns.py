"""Make a recording from columns of numbers: find the lead, the time column and the rate.

Text tables, NumPy arrays and MATLAB variables all end up here.

The rate is never guessed. It comes from a line above the table (`# fs = 250`), a column with one
value, or a time column. One with no unit is read in whichever of s, ms, µs, ns and days gives 50 to
5,000 Hz, as only one can. `--fs` is needed where:

- the only time column counts in ones and has no unit, so it may be sample numbers;
- a value under 100 is called only `rate` or `frequency`, so it may be the heart's or the mains';
- the file gives two rates, or its header and time column differ by over 3%;
- time runs backwards, or the rate changes. The rows are then taken as evenly spaced.
"""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedecg.data.readers import clock, leads, limits
from fedecg.data.readers.preamble import Facts, rate_among
from fedecg.data.readers.stored import Channel, Stored
from fedecg.data.readers.timeline import Timeline
from fedecg.data.readers.units import millivolts_in, seconds_in, words
from fedecg.data.recording import Recording
from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

_TIME = re.compile(
    r"t|ts|\w*time\w*|\w*zeit\w*|elapsed|epoch|unix|temps|tiempo|tempo|tijd|tid|czas|cas|aika"
    r"|zaman|время|時間|时间戳?|時刻|시간"
)
_OVERLAP_ROWS = 4096  # so that a late packet at the edge of a block is seen
_LARGEST_OFFSET = 1000  # times the swing; it takes ten of float32's 24 bits

Load = Callable[[list[int]], Iterable[Sequence[Floats]]]


@dataclass(frozen=True)
class Column:
    """A column's heading, with any unit, and its first values. Clock times are in seconds.

    A `unit` that is stated apart from the heading shows that the column is a channel.
    """

    name: str
    head: Floats
    is_clock: bool = False
    unit: str | None = None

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
    timed = clock.choose_clock(columns, axes)
    stated_hz = facts.fs_hz or _rate_column(columns)

    def recordings(chosen: list[int]) -> list[Recording]:
        offsets = [_offset(columns[i]) for i in chosen]
        if timed is None:
            rate_hz = limits.settle_rate(stated_hz, fs_hz)
            held = [array("f") for _ in chosen]
            for blocks in load(chosen):
                _append(held, blocks, offsets)
        else:
            times = columns[timed]
            held, timeline = _read_timed(times, lambda: load([*chosen, timed]), offsets)
            rate_hz = clock.settle(times, timeline, stated_hz, fs_hz, rows=len(held[0]))
            for samples in held:
                if timeline.backwards_at is None and not timeline.changes_rate:
                    _open_gaps(samples, timeline.gaps, count=len(held))
                if times.direction < 0:
                    samples.reverse()
        found = []
        for index, samples in zip(chosen, held, strict=True):
            signal, scale = np.frombuffer(samples, np.float32), channels[index].millivolts
            signal *= scale or 1
            found.append(Recording(signal, rate_hz, calibrated=scale is not None))
        return found

    return Stored(channels, recordings, "column")


def _read_timed(
    times: Column, load: Callable[[], Iterable[Sequence[Floats]]], offsets: list[float]
) -> tuple[list["array[float]"], Timeline]:
    """Follow the last column that `load` yields. A table is held whole only to be put in order."""
    direction = times.direction

    def tables() -> Iterator[Floats]:
        for *blocks, stamps in load():
            table = np.array([*blocks, direction * stamps])
            yield table[:, np.isfinite(table).any(axis=0)]

    def order(table: Floats) -> Ints | None:
        return clock.packet_order(table[-1], table[0], wraps=times.is_clock)

    def follow(parts: Iterable[Floats]) -> tuple[list["array[float]"], Timeline, bool]:
        held = [array("f") for _ in offsets]  # they grow in place, where joining would double them
        timeline = Timeline(wraps=times.is_clock, exact=clock.is_counter(times))
        recent: Floats = np.empty((len(offsets) + 1, 0))
        is_shuffled = False
        for table in parts:
            _append(held, list(table[:-1]), offsets)
            timeline.add(table[-1])
            is_shuffled = is_shuffled or order(np.hstack([recent, table])) is not None
            recent = table[:, -_OVERLAP_ROWS:].copy()
        timeline.finish()
        return held, timeline, is_shuffled

    held, timeline, is_shuffled = follow(tables())
    if is_shuffled and (rows := order(whole := np.hstack(list(tables())))) is not None:
        limits.warn("some packets are out of order or repeated. They were sorted by their times.")
        held, timeline, _ = follow([whole[:, rows]])
    return held, timeline


def _is_axis(column: Column) -> bool:
    """Tell whether a column holds times or row numbers."""
    if column.unit is not None:
        return False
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
    in_names = ("" if column.name == "V" and has_leads else column.name for column in columns)
    scales = [millivolts_in(c.unit or name) for c, name in zip(columns, in_names, strict=True)]
    return [
        Channel(names[i], None, holds="times or row numbers")
        if i in axes
        else Channel(names[i], shown[i], scales[i] or facts.millivolts, idle=i not in among)
        for i in range(len(columns))
    ]


def _rate_column(columns: Sequence[Column]) -> float | None:
    return rate_among((c.name, c.values[0]) for c in columns if len(np.unique(c.values)) == 1)


def _offset(column: Column) -> float:
    """Return a level so far above the signal's swing that float32 could not hold both, or 0."""
    levels = np.unique(column.values)
    if len(levels) > 4 and np.abs(levels).min() > _LARGEST_OFFSET * np.ptp(levels):
        return float(levels[0])
    return 0


def _append(held: list["array[float]"], blocks: Sequence[Floats], offsets: list[float]) -> None:
    for samples, values, offset in zip(held, blocks, offsets, strict=True):
        block = (values - offset).astype(np.float32)
        block[np.isinf(block)] = np.nan
        samples.frombytes(block.tobytes())
    limits.check_samples(sum(map(len, held)) or 1)


def _open_gaps(samples: "array[float]", gaps: dict[int, int], *, count: int) -> None:
    """Move the samples apart in place, and put NaN in each gap. `count` leads will be so held."""
    stop, shift = len(samples), sum(gaps.values())
    limits.check_samples((stop + shift) * count)
    samples.frombytes(bytes(shift * samples.itemsize))
    signal = np.frombuffer(samples, np.float32)
    for row, missing in sorted(gaps.items(), reverse=True):
        signal[row + shift : stop + shift] = signal[row:stop]
        signal[row + shift - missing : row + shift] = np.nan
        stop, shift = row, shift - missing
