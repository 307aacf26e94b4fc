"""Changes to cleaned windows that hide the patient and the recorder, and keep the rhythm."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import fft

from fedecg.signal.arrays import Floats
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.signal.scalogram import normalise


def _columns(*values: ArrayLike) -> Floats:
    """Return each array of one value a window as a float32 column, to broadcast along time."""
    return np.array(values, np.float32)[..., None]


def _stretch(windows: Floats, rng: Generator) -> Floats:
    """Speed each window up or down a little; a wide QRS stays wide, and a narrow one narrow."""
    count, samples = windows.shape
    # Slowing crops the ends, so it is kept slight: a window's only PVC may be there.
    rates = rng.uniform(0.96, 1.08, (count, 1)).astype(np.float32)
    shifts = rng.uniform(-4, 4, (count, 1)).astype(np.float32)
    middle = (samples - 1) / 2
    places = (np.arange(samples, dtype=np.float32) - middle) * rates + middle + shifts
    # Interpolating at twice the rate keeps the sharp edges of a QRS.
    dense = 2 * fft.irfft(fft.rfft(windows), 2 * samples)
    places = np.clip(2 * places, 0, 2 * samples - 2)
    left = places.astype(np.int32)
    share = places - left.astype(np.float32)
    left += 2 * samples * np.arange(count, dtype=np.int32)[:, None]
    return dense.take(left) * (1 - share) + dense.take(left + 1) * share


def _through_recorder(windows: Floats, rng: Generator) -> Floats:
    """Apply the band limits of a cheap device, and tilt the balance of slow and fast waves."""
    count, samples = windows.shape
    hz = fft.rfftfreq(samples, 1 / MODEL_FS_HZ).astype(np.float32)
    top_hz, bottom_hz, slow_gain = _columns(
        rng.uniform(25, 90, count), rng.exponential(0.25, count), rng.lognormal(0, 0.3, count)
    )
    tilt = 1 + (slow_gain - 1) * np.exp(-((hz / 4) ** 2))
    lowpass = 1 + hz**4 / top_hz**4
    # A causal high-pass is jf / (jf + bottom), here with a real divisor, which is quicker.
    gain = tilt * hz / (lowpass * (hz**2 + bottom_hz**2))
    response = np.empty(gain.shape, np.complex64)
    response.real, response.imag = gain * hz, gain * bottom_hz
    return fft.irfft(fft.rfft(windows) * response)


def _noise(shape: tuple[int, ...], rng: Generator) -> Floats:
    """Return steady noise, with bursts of electrode motion and muscle noise in some windows."""
    count, samples = shape
    hz = fft.rfftfreq(samples, 1 / MODEL_FS_HZ).astype(np.float32)
    white = rng.standard_normal((count, len(hz), 2), np.float32).view(np.complex64)[..., 0]
    # By Parseval's theorem, each frequency's share of the variance; the highest has no twin.
    power = 2 * (np.abs(white) / samples) ** 2
    power[:, -1] = (white[:, -1].real / samples) ** 2
    times = np.linspace(0, 1, samples, dtype=np.float32)
    gains, bursts = np.zeros(white.shape, np.float32), np.zeros(shape, np.float32)
    # The band's centre in Hz, the steady level and the level of a burst, as shares of the QRS.
    for centre_hz, steady, burst in ((0.7, 0.025, 0.1), (3.0, 0.007, 0.07), (22.0, 0.012, 0.06)):
        ratio = hz / centre_hz
        band = ratio**2 / (1 + ratio**4)
        spread = np.sqrt(np.vecdot(power, band**2))[:, None]
        floor, peak, centre, width = _columns(
            rng.exponential(steady, count),
            rng.exponential(burst, count) * (rng.random(count) < 0.3),
            rng.random(count),
            rng.uniform(0.02, 0.2, count),
        )
        gains += floor / spread * band
        hit = np.flatnonzero(peak)
        envelope = (peak / spread)[hit] / (1 + ((times - centre[hit]) / width[hit]) ** 2) ** 2
        bursts[hit] += fft.irfft(white[hit] * band) * envelope
    return fft.irfft(white * gains) + bursts


def disguise(windows: Floats, rng: Generator) -> Floats:
    """Return each window stretched, band-limited, perhaps inverted, and with noise.

    Gain needs no augmenting, since every view divides it out.
    """
    return as_recorded(_stretch(windows, rng), rng)


def as_recorded(windows: Floats, rng: Generator, noise: Floats | float = 1.0) -> Floats:
    """Return each window as a cheap recorder might give it, with `noise` times its usual noise."""
    changed = normalise(_through_recorder(windows, rng))
    polarity = rng.choice(np.array([-1, 1], np.float32), (len(windows), 1))
    return (polarity * changed + noise * _noise(windows.shape, rng)).astype(np.float32, copy=False)
