"""Turn a column of timestamps into a sampling step and a list of gaps.

Rounding, jitter and late packets make a timestamp stray from the even grid and come back. Lost
samples shift all the later ones. So a gap is a lasting rise in the *lag*, a timestamp less its
row's place on the grid, and is looked for in the least lag of the next few hundred rows.

Nothing here depends on the unit of time, and only a block of timestamps is held at once.
"""

import numpy as np

from fedecg.signal.arrays import Floats, Ints

_BLOCK_ROWS = 1 << 18
_MARGIN_ROWS = 1 << 13
_LOOKAHEAD_ROWS = 512
_RATE_TOLERANCE = 0.03
_WRAPS_S = (3600, 12 * 3600, 24 * 3600)


class Timeline:
    """Takes timestamps through `add`, NaN where a row has none, until `finish` is called.

    `gaps` then maps a row to the number of samples missing before it, `backwards_at` is the first
    row, if any, at which time is set back, and `changes_rate` says that no one step fits.
    `wraps` is for times of day, in seconds, and `exact` for sample numbers, which are not rounded.
    """

    def __init__(self, *, wraps: bool = False, exact: bool = False) -> None:
        self.gaps: dict[int, int] = {}
        self.backwards_at: int | None = None
        self.changes_rate = False
        self._wraps = wraps
        self._exact = exact
        self._held: Floats = np.empty(0)
        self._held_from = 0
        self._done = 0
        self._weighted_steps = 0.0
        self._weight = 0.0

    @property
    def step(self) -> float | None:
        """The time between samples, or None if the timestamps do not advance."""
        return self._weighted_steps / self._weight if self._weighted_steps > 0 else None

    def add(self, times: Floats) -> None:
        self._held = np.concatenate([self._held, times])
        while self._held_from + len(self._held) >= self._done + _BLOCK_ROWS + _MARGIN_ROWS:
            self._examine(self._done + _BLOCK_ROWS)

    def finish(self) -> None:
        self._examine(self._held_from + len(self._held))

    def _examine(self, stop: int) -> None:
        """Settle the rows up to `stop`, with a margin on each side for context."""
        times = self._held[: stop + _MARGIN_ROWS - self._held_from]
        rows = np.flatnonzero(np.isfinite(times))
        times = times[rows]
        if len(rows) > 1:
            self._fit(rows + self._held_from, unwrap(times) if self._wraps else times, stop)
        dropped = max(stop - _MARGIN_ROWS - self._held_from, 0)
        self._held, self._held_from = self._held[dropped:], self._held_from + dropped
        self._done = stop

    def _fit(self, rows: Ints, times: Floats, stop: int) -> None:
        span = rows[-1] - rows[0]
        step = (times[-1] - times[0]) / span
        lag = times - times[0] - (rows - rows[0]) * step
        if step > 0 and np.ptp(lag) < 0.25 * step:
            self._count(step, weight=span)
            return
        rows, times = _ticks(rows, times - times[0])
        if len(rows) < 3 or (step := _usual_step(rows, times, self._exact)) <= 0:
            return
        lag = _without_spikes(times - rows * step)
        reach = max(8, round(_LOOKAHEAD_ROWS / np.diff(rows).mean()))
        floor = _least_ahead(lag, reach)
        # Samples are lost by the packet, so a shift of much less than one is jitter.
        packet = step * float(np.median(np.diff(rows)))
        rounding = 0.0 if self._exact else min(resolution(times), step)
        tolerance = max(0.6 * packet, 1.5 * rounding, 2 * float(np.quantile(lag - floor, 0.75)))

        rises = _rises(lag, floor, reach, tolerance)
        # A fall shows in the floor `reach` ticks before it happens.
        falls = np.minimum(np.flatnonzero(np.diff(floor) < -tolerance) + reach, len(rows) - 1)
        setbacks = np.flatnonzero(np.diff(lag + rows * step) < -_LOOKAHEAD_ROWS * step) + 1
        if len(setbacks) and self.backwards_at is None:
            self.backwards_at = int(rows[setbacks[0]])

        slope, residuals = _fit_within(rows, lag, breaks=np.union1d(list(rises), falls))
        step += slope
        jitter = np.quantile(np.abs(np.diff(lag)), 0.75)
        wander = np.quantile(np.abs(residuals), 0.9)
        self.changes_rate |= bool(wander > _RATE_TOLERANCE / 2 * span * step + 8 * jitter)
        self._count(step, weight=span)
        for tick, shift in rises.items():
            if self._done <= rows[tick] < stop:
                self.gaps[int(rows[tick])] = round(shift / step)

    def _count(self, step: float, *, weight: float) -> None:
        self.changes_rate |= bool(abs(step / (self.step or step) - 1) > _RATE_TOLERANCE)
        self._weighted_steps += float(step * weight)
        self._weight += float(weight)


def unwrap(times_s: Floats) -> Floats:
    """Return times of day that run on past the hour, noon or midnight at which they restart."""
    steps_s = np.diff(times_s, prepend=times_s[0])
    turns_s = np.zeros_like(times_s)
    for period_s in _WRAPS_S:
        turns_s[(steps_s < -0.75 * period_s) & (steps_s > -period_s - 60)] = period_s
    day_s = _WRAPS_S[-1]
    turns_s[(steps_s > day_s - 60) & (times_s < day_s)] = -day_s  # a packet from before midnight
    return times_s + turns_s.cumsum()


def _ticks(rows: Ints, times: Floats) -> tuple[Ints, Floats]:
    """Return the first row of each packet, where a packet's rows have much the same timestamp."""
    apart = max(1, min(len(rows) // 4, _LOOKAHEAD_ROWS))
    rough_step = np.median(times[apart:] - times[:-apart]) / apart
    advances = np.abs(np.diff(times)) > 0.25 * max(rough_step, 0)
    # The file may begin part-way through a packet, or through a second of a coarse clock.
    kept = np.concatenate([[advances.mean() > 0.75], advances])
    return rows[kept], times[kept]


def resolution(times: Floats) -> float:
    """Return the power of ten to which the timestamps are rounded."""
    steps = np.diff(times[:1000])
    for power in range(9, -10, -1):
        multiples = steps / 10.0**power
        if np.abs(multiples - multiples.round()).max() < 1e-3 and np.median(multiples) > 0.5:
            return 10.0**power
    return 0.0


def _usual_step(rows: Ints, times: Floats, exact: bool) -> float:
    """Return the mean step, leaving out those that stray much further than the rest."""
    row_steps, time_steps = np.diff(rows), np.diff(times)
    median = np.median(time_steps / row_steps)
    strays = np.abs(time_steps - row_steps * median)
    rounding = 0.0 if exact else min(resolution(times), median)
    usual = strays <= max(0.6 * median, 1.5 * rounding, 5 * np.quantile(strays, 0.75))
    return float(time_steps[usual].sum() / row_steps[usual].sum())


def _without_spikes(lag: Floats) -> Floats:
    """Return the running median of three, which keeps a shift and drops one wrong timestamp."""
    before, after = lag[:-2], lag[2:]
    inner = np.clip(lag[1:-1], np.minimum(before, after), np.maximum(before, after))
    return np.pad(inner, 1, mode="edge")


def _least_ahead(lag: Floats, reach: int) -> Floats:
    from scipy.ndimage import minimum_filter1d

    return minimum_filter1d(lag, reach, origin=-(reach // 2), mode="nearest")


def _rises(lag: Floats, floor: Floats, reach: int, tolerance: float) -> dict[int, float]:
    """Return the ticks at which the lag rises for good, and by how much."""
    rises, previous = {}, 0
    # Late packets just before a gap lift the floor early, so its own step understates the rise.
    for tick in (np.flatnonzero(np.diff(floor) > tolerance / 2) + 1).tolist():
        rise = float(floor[tick] - lag[max(previous, tick - reach) : tick].min())
        if rise > tolerance:
            rises[tick], previous = rise, tick
    return rises


def _fit_within(rows: Ints, lag: Floats, *, breaks: Ints) -> tuple[float, Floats]:
    """Return the slope that the stretches between `breaks` have in common, and the residuals."""
    stretch = np.searchsorted(breaks, np.arange(len(rows)), side="right")
    sizes = np.bincount(stretch)
    x, y = (values - (np.bincount(stretch, values) / sizes)[stretch] for values in (rows, lag))
    slope = float(x @ y / (x @ x)) if x.any() else 0.0
    return slope, y - slope * x
