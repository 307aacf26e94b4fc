"""When beats come in each rhythm, and of what kind they are."""

import numpy as np
from numpy.random import Generator

Beats = list[tuple[float, str]]  # seconds, and the WFDB symbol

_MARGIN_S = 2.5  # beats just outside a trace still reach into it


def sinus(rng: Generator, seconds: float, symbol: str) -> Beats:
    """Return beats that quicken and slow with breathing."""
    rr_s = 60 / rng.triangular(40, 68, 125)
    breath_hz, phase = rng.uniform(0.08, 0.35), rng.uniform(0, 2 * np.pi)
    swing = min(rng.exponential(0.04) * rr_s, 0.16)
    jitter = rng.uniform(0.004, 0.03)
    beats, time_s = [], -_MARGIN_S - rng.uniform(0, rr_s)
    while time_s < seconds + _MARGIN_S:
        beats.append((time_s, symbol))
        breath = swing * np.sin(2 * np.pi * breath_hz * time_s + phase)
        time_s += rr_s * (1 + breath + rng.normal(0, jitter))
    return beats


def fibrillation(rng: Generator, seconds: float, symbol: str) -> Beats:
    """Return beats at independent intervals; some patients have ventricular beats among them."""
    rr_s = 60 / rng.triangular(45, 80, 160)
    spread = rng.uniform(0.1, 0.3)
    ectopy = rng.choice([0, 0, rng.uniform(0.03, 0.25)])
    beats, time_s = [], -_MARGIN_S - rng.uniform(0, rr_s)
    while time_s < seconds + _MARGIN_S:
        if rng.random() < ectopy:
            time_s += max(0.32, rr_s * rng.uniform(0.55, 0.85))
            beats.append((time_s, "V"))
            time_s += rr_s * rng.uniform(0, 0.35)
        time_s += max(0.3, rr_s * rng.lognormal(0, spread))
        beats.append((time_s, symbol))
    return beats


def ectopic(rng: Generator, seconds: float) -> Beats:
    """Return sinus rhythm with a premature ventricular beat in every ten seconds."""
    beats = sinus(rng, seconds, "N")
    times_s = np.array([time_s for time_s, _ in beats])
    chosen: set[int] = set()
    period = rng.choice([0, 2, 3, 4], p=[0.65, 0.15, 0.12, 0.08])  # 2 is bigeminy
    if period:
        chosen.update(range(rng.integers(1, period + 1), len(beats), period))
    else:
        for start_s in np.arange(0, seconds, 10):
            rows = np.flatnonzero((times_s > start_s + 0.8) & (times_s < start_s + 9.9))
            chosen.update(rng.choice(rows, rng.choice([1, 1, 1, 2, 2, 3])) if len(rows) else ())
    coupling = rng.triangular(0.45, 0.65, 0.97)
    interpolated, fusing = rng.random() < 0.15, rng.random() < 0.15

    result = beats[:1]
    for row in range(1, len(beats)):
        rr_s = times_s[row] - times_s[row - 1]
        if row not in chosen:
            result.append((times_s[row], "F" if fusing and rng.random() < 0.12 else "N"))
        elif interpolated and rr_s > 0.85 and not period:
            result += [(times_s[row - 1] + rr_s * rng.uniform(0.45, 0.55), "V"), beats[row]]
        else:
            early_s = max(0.32, rr_s * min(coupling * rng.normal(1, 0.05), 0.98))
            result.append((result[-1][0] + early_s, "V"))
    return result


def pausing(rng: Generator, seconds: float, symbol: str) -> Beats:
    """Return sinus rhythm whose rate drifts, and in some patients with beats dropped."""
    beats = sinus(rng, 1.3 * seconds, symbol)
    times_s = np.array([time_s for time_s, _ in beats])
    period_s = rng.uniform(15, 80)
    times_s += rng.uniform(0, 0.15) * period_s / 6.3 * np.sin(6.3 * times_s / period_s)
    dropped = rng.random(len(beats)) < rng.choice([0, 0, rng.uniform(0.02, 0.1)])
    return [(time_s, symbol) for time_s in times_s[~dropped]]


def premature(rng: Generator, seconds: float, symbol: str, ectopic_symbol: str) -> Beats:
    """Return sinus rhythm with atrial (`A`) or ventricular (`V`) beats: alone, paired or in runs.

    An atrial beat resets the sinus node, so the pause after it is less than compensatory. The
    ranges follow the patients of MIT-BIH's DS1: most atrial beats come alone, at 0.45 to 0.9 of
    the sinus interval, and some in long fast runs. Even after those, the sinus node is on time.
    """
    rr_s, jitter = 60 / rng.triangular(40, 65, 110), rng.uniform(0.005, 0.04)
    coupling, scatter = rng.triangular(0.45, 0.7, 0.88), rng.uniform(0.01, 0.08)
    period = rng.choice([0, 1, 2], p=[0.7, 0.2, 0.1])  # sinus beats between: 1 is bigeminy
    chance, run = rng.uniform(0.05, 0.35), rng.choice([1, 1, 1, 1.3, 1.6, 5, 20])
    if run > 2:  # a paroxysm of tachycardia, between stretches of sinus rhythm
        period, chance, coupling = 0, chance / 3, rng.uniform(0.45, 0.75)
    recovery = rng.uniform(1, 1.3)
    beats, time_s = [], -_MARGIN_S - rng.uniform(0, rr_s)
    while time_s < seconds + _MARGIN_S:
        for _ in range(period or rng.geometric(chance)):
            beats.append((time_s, symbol))
            time_s += rr_s * rng.normal(1, jitter)
        time_s = beats[-1][0]
        for _ in range(rng.geometric(1 / run)):
            time_s += max(0.3, rr_s * min(coupling * rng.normal(1, scatter), 0.9))
            beats.append((time_s, ectopic_symbol))
        pause = recovery if ectopic_symbol == "A" else 2 - coupling
        time_s += rr_s * pause * rng.normal(1, jitter + 0.1 * (pause - 1))
    return beats
