"""Synthetic patients for the tasks besides `rhythm`.

They also have atrial ectopy, runs, pauses, right bundle branch block and spells of noise.
"""

from dataclasses import replace

from numpy.random import Generator

from fedecg.data.synthetic import shapes, timing
from fedecg.data.synthetic.trace import Patient, Trace, draw_beats, draw_patient
from fedecg.signal.artefacts import worn_noise

VERSION = 2  # part of cache keys: raise it when the waveforms change

NOTES = {"fibrillation": "(AFIB", "noise": "(NOISE"}  # other episodes are sinus rhythm
# The symbol of a patient's conducted beats, and their episodes.
HISTORIES = (
    ("N", ("sinus", "atrial", "sinus", "noise")),
    ("N", ("fibrillation", "fibrillation", "fibrillation", "sinus")),
    ("N", ("ventricular", "sinus", "ventricular", "atrial")),
    ("L", ("sinus", "ventricular", "fibrillation", "atrial")),
    ("R", ("atrial", "sinus", "ventricular", "noise")),
)


def draw_varied_patient(rng: Generator, symbol: str) -> Patient:
    """Return a new patient whose conducted beats are `N`, `L` or `R`."""
    patient = draw_patient(rng, bundle_block=symbol == "L")
    if symbol == "R":
        patient = replace(patient, conducted=shapes.draw_right_block(rng, patient.height_mv))
    p_wave = shapes.draw_p_wave(rng, patient.height_mv, patient.conducted.onset_s)
    return replace(patient, symbol=symbol, ectopic_p_wave=rng.choice([-1, -0.4, 0.3, 1]) * p_wave)


def _beats(rng: Generator, episode: str, seconds: float, symbol: str) -> timing.Beats:
    if episode == "fibrillation":
        return timing.fibrillation(rng, seconds, symbol)
    if episode == "atrial":
        return timing.premature(rng, seconds, symbol, "A")
    if episode != "ventricular":
        return timing.pausing(rng, seconds, symbol)
    if rng.random() < 0.4:
        return timing.premature(rng, seconds, symbol, "V")
    beats = timing.ectopic(rng, seconds)
    return [(time_s, symbol if kind == "N" else kind) for time_s, kind in beats]


def draw_episode(
    rng: Generator, patient: Patient, episode: str, seconds: float, fs_hz: float
) -> Trace:
    """Return the patient's ECG in one episode. In noise, no beat is marked."""
    beats = _beats(rng, episode, seconds, patient.symbol)
    trace = draw_beats(rng, patient, beats, seconds, fs_hz, fibrillating=episode == "fibrillation")
    level = rng.uniform(0.4, 1.5) if episode == "noise" else rng.exponential(0.03)
    noisy = trace.signal_mv + level * patient.height_mv * worn_noise(
        rng, len(trace.signal_mv), fs_hz
    )
    if episode == "noise":
        return Trace(noisy.clip(-30, 30), trace.beats[:0], [])
    return replace(trace, signal_mv=noisy)
