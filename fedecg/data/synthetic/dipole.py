"""Twelve leads of synthetic ECG, as views of one electric dipole that turns through each beat.

Directions are (left, down, back). Findings are named by PTB-XL's statements.
"""

from collections.abc import Set
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fedecg.signal.arrays import Floats
from fedecg.signal.filters import WINDOW_S

FS_HZ = 200

_TIMES_S = np.arange(round(WINDOW_S * FS_HZ)) / FS_HZ
_I, _II = np.array([1.0, 0, 0]), np.array([0.5, 0.87, 0])
_LIMBS = [_I, _II, _II - _I, -(_I + _II) / 2, _I - _II / 2, _II - _I / 2]
_CHEST = [
    1.3 * np.array([np.cos(a), 0.1, -np.sin(a)]) for a in np.radians([115, 90, 70, 50, 25, 0])
]
_VIEWS = np.array([*_LIMBS, *_CHEST])
_PER_MINUTE = {"SBRAD": (42, 57), "STACH": (104, 140), "AFIB": (65, 135), "AFLT": (70, 110)}


class Wave(NamedTuple):
    """A bell of `width_s` at `lag_s` from the R peak, as high as `vector_mv` is long."""

    lag_s: float
    width_s: float
    vector_mv: tuple[float, float, float]


_NORMAL = {
    "P": Wave(-0.15, 0.022, (0.08, 0.11, -0.02)),
    "Q": Wave(-0.026, 0.008, (-0.12, -0.05, -0.2)),
    "R": Wave(0, 0.011, (0.9, 0.7, 0.4)),
    "S": Wave(0.026, 0.009, (-0.15, -0.15, 0.3)),
    "ST": Wave(0.13, 0.05, (0, 0, -0.02)),
    "T": Wave(0.27, 0.05, (0.22, 0.16, -0.14)),
}
_AGAINST_THE_QRS = Wave(0.3, 0.06, (-0.3, -0.05, -0.35))
# The waves that each finding replaces.
CHANGES = {
    "CLBBB": {
        "Q": Wave(-0.03, 0.018, (0.45, 0.1, 0.6)),
        "R": Wave(0.005, 0.02, (0.5, 0.1, 0.9)),
        "S": Wave(0.05, 0.02, (0.75, 0.1, 0.5)),
        "T": _AGAINST_THE_QRS,
    },
    "CRBBB": {"S": Wave(0.06, 0.022, (-0.4, -0.1, -0.55))},
    "IRBBB": {"S": Wave(0.04, 0.012, (-0.22, -0.05, -0.25))},
    "LAFB": {"R": Wave(0, 0.013, (0.7, -0.75, 0.4))},
    "1AVB": {"P": _NORMAL["P"]._replace(lag_s=-0.27)},
    "IMI": {"Q": Wave(-0.026, 0.013, (0, -0.55, -0.15))},
    "ASMI": {"Q": Wave(-0.026, 0.013, (0, 0, 0.55)), "ST": Wave(0.13, 0.05, (0, 0, -0.15))},
    "ISC_": {"ST": Wave(0.13, 0.05, (-0.14, -0.08, 0)), "T": Wave(0.27, 0.05, (-0.2, -0.1, 0.1))},
    "NDT": {"T": Wave(0.27, 0.05, (0.02, 0.01, -0.03))},
    "LVH": {"R": Wave(0, 0.013, (2.0, 0.8, 1.2))},
    "RVH": {"R": Wave(0, 0.012, (-0.4, 0.9, -0.7))},
    "LAO/LAE": {"P": Wave(-0.15, 0.035, (0.16, 0.12, 0.15))},
}
_ECTOPIC_P = Wave(-0.12, 0.02, (0.03, -0.12, 0.03))
_VENTRICULAR = (Wave(0, 0.032, (-0.5, 1.3, 0.8)), Wave(0.28, 0.07, (0.2, -0.45, -0.3)))
_PACED = (Wave(-0.07, 0.004, (0.5, -1.2, 1)), Wave(0, 0.035, (0.4, -1, 0.8)), _AGAINST_THE_QRS)


class Heart(NamedTuple):
    """What stays the same through a patient's recordings. `views` maps the dipole to the leads."""

    waves: dict[str, Wave]
    views: Floats


def draw_heart(rng: Generator, findings: Set[str]) -> Heart:
    """Return a new patient's heart, which lies a little askew, with these of `CHANGES`."""
    waves = dict(_NORMAL)
    for finding in sorted(findings):
        waves |= CHANGES[finding]
    for name, (lag_s, width_s, vector_mv) in waves.items():
        x, y, z = vector_mv * rng.lognormal(0, 0.2, 3)
        waves[name] = Wave(lag_s * rng.normal(1, 0.06), width_s * rng.normal(1, 0.08), (x, y, z))
    return Heart(waves, _VIEWS @ (np.eye(3) + rng.normal(0, 0.12, (3, 3))))


def _beats(rng: Generator, rhythm: str, ectopy: Set[str]) -> list[tuple[float, str]]:
    """Return the time of each beat, and the finding that it is, if it is premature."""
    interval_s = 60 / rng.uniform(*_PER_MINUTE.get(rhythm, (63, 96)))
    places = rng.choice(np.arange(2, int(WINDOW_S / interval_s), 2), len(ectopy), replace=False)
    premature = dict(zip(places.tolist(), sorted(ectopy), strict=True))
    spread = {"AFIB": 0.22, "PACE": 0.0}.get(rhythm, 0.015)
    beats: list[tuple[float, str]] = []
    time_s = -rng.uniform(0, interval_s)
    while time_s < WINDOW_S + 1:
        kind = premature.get(len(beats), "")
        early_s = 0.35 * interval_s * bool(kind)
        beats.append((time_s - early_s, kind))
        breath = 0.14 * np.sin(1.5 * time_s) * (rhythm == "SARRH")
        time_s += interval_s * rng.lognormal(breath, spread) - early_s * (kind == "PAC")
    return beats


def draw_leads(
    rng: Generator, heart: Heart, rhythm: str, ectopy: Set[str], noise_mv: float
) -> Floats:
    """Return 10 s of the standard leads, one a row. `ectopy` may hold `PAC` and `PVC`."""
    beats, dipole = _beats(rng, rhythm, ectopy), np.zeros((3, len(_TIMES_S)))
    pace = np.sqrt(np.diff([time_s for time_s, _ in beats]).mean() / 0.85).clip(0.7, 1.1)
    conducted = [wave for name, wave in heart.waves.items() if name != "P"]
    p_waves = [] if rhythm in ("AFIB", "AFLT") else [heart.waves["P"]]
    usual = _PACED if rhythm == "PACE" else (*p_waves, *conducted)
    for time_s, kind in beats:
        near = slice(*np.searchsorted(_TIMES_S, [time_s - 0.45, time_s + 0.6]))
        waves = {"PVC": _VENTRICULAR, "PAC": (_ECTOPIC_P, *conducted)}.get(kind, usual)
        lags_s, widths_s, vectors_mv = map(np.array, zip(*waves, strict=True))
        lags_s = np.where(lags_s > 0.1, lags_s * pace, lags_s)  # a quick heart recovers sooner
        apart = (_TIMES_S[near] - time_s - lags_s[:, None]) / widths_s[:, None]
        dipole[:, near] += rng.normal(1, 0.03) * vectors_mv.T @ np.exp(-0.5 * apart**2)
    if rhythm == "AFIB":
        phase = 2 * np.pi * np.cumsum(rng.normal(6.5, 9, len(_TIMES_S))) / FS_HZ
        dipole += np.outer([0.01, 0.03, -0.04], np.sin(phase))
    elif rhythm == "AFLT":
        dipole += np.outer([0.02, 0.25, -0.1], 0.5 - _TIMES_S * rng.uniform(4.3, 5.3) % 1)
    dipole += np.outer(rng.normal(0, 0.08, 3), np.sin(rng.uniform(1, 2.5) * _TIMES_S))
    return heart.views @ dipole + rng.normal(0, noise_mv, (len(_VIEWS), len(_TIMES_S)))
