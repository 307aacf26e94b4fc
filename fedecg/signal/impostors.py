"""Signals that are no ECG, for a model to learn that they mean no finding."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from fedecg.signal.arrays import Floats
from fedecg.signal.filters import MODEL_FS_HZ, WINDOW_S, WINDOW_SAMPLES

_TIMES_S = np.arange(WINDOW_SAMPLES) / MODEL_FS_HZ
_HZ = fft.rfftfreq(WINDOW_SAMPLES, 1 / MODEL_FS_HZ)


def _drift(rng: Generator, spread: float, knots: int = 12) -> Floats:
    return np.interp(_TIMES_S, np.linspace(0, WINDOW_S, knots), rng.lognormal(0, spread, knots))


def _cycles(rng: Generator, lowest_hz: float, highest_hz: float, steady: bool = False) -> Floats:
    """Return how far each sample is through its cycle, from 0 to 1."""
    hz = np.exp(rng.uniform(np.log(lowest_hz), np.log(highest_hz)))
    wander = _drift(rng, 0 if steady else rng.choice([0, 0.03, 0.2]))
    return (np.cumsum(hz * wander) / MODEL_FS_HZ + rng.random()) % 1


def _noise(rng: Generator) -> Floats:
    """Muscle, brain or a loose electrode: a band of noise that comes and goes."""
    ratio = (_HZ / np.exp(rng.uniform(np.log(0.5), np.log(40)))) ** rng.uniform(0.5, 4)
    spectrum = fft.rfft(rng.normal(size=WINDOW_SAMPLES)) * ratio / (1 + ratio**2)
    return fft.irfft(spectrum) * _drift(rng, rng.uniform(0, 1), int(rng.integers(3, 30)))


def _pulse(rng: Generator) -> Floats:
    """Blood pressure or a pulse oximeter: a quick rise, a slow fall, and a second hump in it."""
    cycles = _cycles(rng, 0.7, 2.8)
    rise = cycles / rng.uniform(0.08, 0.25)
    hump = np.exp(-(((cycles - rng.uniform(0.35, 0.6)) / rng.uniform(0.06, 0.2)) ** 2))
    wave = (rise * np.exp(1 - rise)) ** rng.uniform(1, 4) + rng.uniform(0, 0.6) * hump
    return wave * _drift(rng, rng.uniform(0, 0.2))


def _test_signal(rng: Generator) -> Floats:
    """A sine, a saw, a square wave or a train of calibration pulses."""
    cycles = _cycles(rng, 0.2, 4 if rng.random() < 0.7 else 30)
    square = 1.0 * (cycles < rng.choice([0.5, rng.uniform(0.01, 0.5)]))
    return (np.sin(2 * np.pi * cycles), cycles, abs(cycles - 0.5), square, square)[rng.integers(5)]


def _jolts(rng: Generator) -> Floats:
    """Electrodes that are knocked: steps and spikes of any size, at any time."""
    count = rng.integers(1, 25)
    since_s = _TIMES_S - rng.uniform(0, WINDOW_S, (count, 1))
    decays_s = np.exp(rng.uniform(np.log(0.01), np.log(2), (count, 1)))
    return rng.normal(size=count) @ (np.exp(-abs(since_s) / decays_s) * (since_s > 0))


def impostor(rng: Generator) -> Floats:
    """Return a window of about unit height, with the band that cleaning leaves."""
    wave = (_noise, _noise, _pulse, _pulse, _test_signal, _jolts)[rng.integers(6)](rng)
    noise = _noise(rng)
    wave = wave / (wave.std() + 1e-9) + rng.exponential(0.07) * noise / noise.std()
    band = _HZ**4 / (_HZ**4 + 0.5**4) / (1 + (_HZ / 40) ** 8)
    return (fft.irfft(fft.rfft(wave) * band) / 3).astype(np.float32)


def interference(rng: Generator) -> Floats:
    """Return what may lie over an ECG of unit height: a knock, or hum that slow sampling folded."""
    if rng.random() < 0.5:
        return rng.exponential(0.06) * np.sin(2 * np.pi * _cycles(rng, 7, 40, steady=True))
    since_s = _TIMES_S - rng.uniform(0, WINDOW_S)
    return rng.normal(0, 0.7) * impostor(rng) * np.exp(-((since_s / rng.uniform(0.05, 0.6)) ** 2))
