"""One stretch of synthetic ECG, from a patient's beat shapes and a rhythm."""

from dataclasses import dataclass
from itertools import starmap

import numpy as np
from numpy.random import Generator

from fedecg.data.synthetic import shapes, timing
from fedecg.data.synthetic.shapes import TIMES_S, Shape
from fedecg.data.windows import RHYTHM_CLASSES
from fedecg.errors import InputError, suggest
from fedecg.signal.arrays import Floats, Ints


@dataclass(frozen=True)
class Trace:
    """A signal with the sample and WFDB symbol of each beat."""

    signal_mv: Floats
    beats: Ints
    symbols: list[str]


@dataclass(frozen=True)
class Patient:
    """What stays the same through a patient's recording. `symbol` is that of a conducted beat."""

    symbol: str
    height_mv: float
    conducted: Shape
    foci: list[Shape]
    p_wave: Floats
    ectopic_p_wave: Floats | None = None


def draw_patient(rng: Generator, *, bundle_block: bool) -> Patient:
    """Return a new patient."""
    height_mv = rng.uniform(0.6, 2.0)
    draw = shapes.draw_bundle_block if bundle_block else shapes.draw_narrow
    conducted = draw(rng, height_mv)
    foci = [shapes.draw_ventricular(rng, height_mv) for _ in range(rng.choice([1, 1, 2]))]
    p_wave = shapes.draw_p_wave(rng, height_mv, conducted.onset_s)
    return Patient("L" if bundle_block else "N", height_mv, conducted, foci, p_wave)


def _fibrillatory_waves(rng: Generator, times_s: Floats) -> Floats:
    knots_s = np.arange(0, times_s[-1] + 0.3, 0.3)
    drift, swell = (np.interp(times_s, knots_s, rng.normal(size=len(knots_s))) for _ in range(2))
    phase = 2 * np.pi * rng.uniform(4, 8.5) * times_s + 1.5 * drift
    return rng.uniform(0.005, 0.08) * (1 + 0.4 * swell) * (np.sin(phase) + np.sin(2 * phase) / 3)


class _Waveforms:
    """A patient's beats at one heart rate. Each kind is put together once."""

    def __init__(self, patient: Patient, rr_s: float, *, p_waves: bool) -> None:
        # Repolarisation is quicker at a fast rate.
        times_s = TIMES_S / np.clip((rr_s / 0.85) ** 0.35, 0.7, 1.15)
        self._patient = patient
        self._bare, *self._foci = (
            shape.qrs + np.interp(times_s, TIMES_S, shape.st_t)
            for shape in (patient.conducted, *patient.foci)
        )
        self._conducted = self._bare + p_waves * patient.p_wave

    def draw(self, rng: Generator, symbol: str) -> Floats:
        if symbol == "A" and self._patient.ectopic_p_wave is not None:
            return self._bare + self._patient.ectopic_p_wave
        if symbol == self._patient.symbol:
            return self._conducted
        share = 1.0 if symbol == "V" else rng.uniform(0.25, 0.6)
        return share * self._foci[rng.integers(len(self._foci))] + (1 - share) * self._conducted


def draw_trace(
    rng: Generator, patient: Patient, rhythm: str, seconds: float, fs_hz: float
) -> Trace:
    """Return the patient's ECG in one rhythm, with a little wander and noise."""
    if rhythm == "AFIB":
        beats = timing.fibrillation(rng, seconds, patient.symbol)
    elif rhythm == "PVC":
        beats = timing.ectopic(rng, seconds)
    else:
        beats = timing.sinus(rng, seconds, patient.symbol)
    return draw_beats(rng, patient, beats, seconds, fs_hz, fibrillating=rhythm == "AFIB")


def draw_beats(
    rng: Generator,
    patient: Patient,
    beats: timing.Beats,
    seconds: float,
    fs_hz: float,
    *,
    fibrillating: bool,
) -> Trace:
    """Return the patient's ECG with these beats, and a little wander and noise."""
    times_s = np.arange(round(seconds * fs_hz)) / fs_hz
    signal_mv = np.zeros(len(times_s))
    if fibrillating:
        signal_mv += patient.height_mv * _fibrillatory_waves(rng, times_s)

    beats_s = [time_s for time_s, _ in beats]
    rr_s = float(np.median(np.diff(beats_s)))
    breath = 2 * np.pi * rng.uniform(0.15, 0.4)
    depth, phase = rng.uniform(0, 0.15), rng.uniform(0, 2 * np.pi)
    waveforms = _Waveforms(patient, rr_s, p_waves=not fibrillating)
    spans = np.searchsorted(times_s, np.add.outer(beats_s, TIMES_S[[0, -1]])).tolist()
    for (time_s, symbol), span in zip(beats, starmap(slice, spans), strict=True):
        waveform = waveforms.draw(rng, symbol)
        gain = 1 + depth * np.sin(breath * time_s + phase) + rng.normal(0, 0.025)
        signal_mv[span] += gain * np.interp(times_s[span] - time_s, TIMES_S, waveform)
    signal_mv += rng.uniform(0, 0.15) * np.sin(breath * times_s)
    signal_mv += rng.normal(0, rng.uniform(0.003, 0.02) * patient.height_mv, len(times_s))

    samples = [(round(time_s * fs_hz), symbol) for time_s, symbol in beats]
    inside = [(sample, symbol) for sample, symbol in samples if 0 <= sample < len(times_s)]
    return Trace(signal_mv, np.array([s for s, _ in inside], int), [s for _, s in inside])


def synthesize(rhythm: str, seconds: float, fs_hz: float, seed: int) -> Trace:
    """Return the ECG of a new patient in `rhythm`: NSR, AFIB, PVC or LBBB."""
    if rhythm not in RHYTHM_CLASSES:
        raise InputError(f"There is no synthetic {rhythm}. {suggest(rhythm, RHYTHM_CLASSES)}")
    rng = np.random.default_rng([seed, RHYTHM_CLASSES.index(rhythm)])
    patient = draw_patient(rng, bundle_block=rhythm == "LBBB")
    return draw_trace(rng, patient, rhythm, seconds, fs_hz)
