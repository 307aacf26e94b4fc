"""Matching pursuit over Gabor atoms, and altered copies of windows made from those atoms.

Mallat and Zhang, "Matching Pursuits with Time-Frequency Dictionaries", 1993. The dictionary holds
a few kernels at every shift that fits in the window. Taking an atom changes only the correlations
near it, by amounts known beforehand, so a step never looks at the signal again.

A copy scales like atoms alike, which changes the proportions of P, QRS and T but moves no beat.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fedecg.errors import InputError
from fedecg.signal.arrays import Floats, Ints

# Standard deviations of the envelope, from a notch in the QRS complex to a broad T wave.
SCALES_S = (0.008, 0.012, 0.018, 0.027, 0.04, 0.06, 0.09)
# Radians of the carrier per standard deviation, and its phase: waves of one, two and three lobes.
CARRIERS = ((0.0, 0.0), (0.8, np.pi / 2), (1.4, 0.0))

_REACH = 3.5  # standard deviations at which a kernel is cut off
_BLOCK = 16  # shifts that share one entry in the table of largest correlations
_BATCH = 32  # windows whose correlations fit in the processor's cache together
_JITTER = 0.05  # an atom's own change, as a part of the change that it shares with like atoms


@dataclass(frozen=True)
class Decomposition:
    """Windows as sums of atoms plus a residual. Row i of every array describes window i.

    Column j is the atom of step j: its kernel, the sample at its centre, and its coefficient.
    Atoms have unit norm, so each step takes its coefficient squared from the residual's energy.
    """

    kernels: Ints
    centres: Ints
    coefficients: Floats
    residual: Floats
    fs_hz: float

    def __len__(self) -> int:
        return len(self.residual)

    def __getitem__(self, rows: Ints | NDArray[np.bool_] | slice) -> "Decomposition":
        atoms = self.kernels[rows], self.centres[rows], self.coefficients[rows]
        return Decomposition(*atoms, self.residual[rows], self.fs_hz)


@dataclass(frozen=True)
class _Dictionary:
    """The kernels, centred in rows of one length, with what is known about each."""

    waves: Floats
    reaches: Ints  # samples on either side of the centre
    overlaps: Floats  # [a, lag, b]: the inner product of kernel a with kernel b moved by lag
    octaves: Floats  # log2 of the root-mean-square frequency
    uprightness: Floats  # 1 for a wave that lies above the baseline, 0 for a balanced one

    @property
    def reach(self) -> int:
        return int(self.reaches.max())


@lru_cache(maxsize=4)
def _dictionary(fs_hz: float) -> _Dictionary:
    scale_s, carrier, phase = np.array([(s, *c) for s in SCALES_S for c in CARRIERS]).T[..., None]
    reaches = np.ceil(_REACH * scale_s * fs_hz).astype(int)
    offsets = np.arange(-reaches.max(), reaches.max() + 1)
    time = offsets / (scale_s * fs_hz)
    waves = np.exp(-(time**2) / 2) * np.cos(carrier * time + phase) * (np.abs(offsets) <= reaches)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    overlaps = np.array([[np.correlate(a, b, "full") for b in waves] for a in waves])
    frequencies_hz = np.linalg.norm(np.diff(waves), axis=1) * fs_hz / (2 * np.pi)
    return _Dictionary(
        waves=waves.astype(np.float32),
        reaches=reaches[:, 0],
        overlaps=overlaps.transpose(0, 2, 1).astype(np.float32),
        octaves=np.log2(frequencies_hz),
        uprightness=waves.sum(axis=1) / np.abs(waves).sum(axis=1),
    )


def decompose(windows: Floats, fs_hz: float, *, atoms: int = 64) -> Decomposition:
    """Return each row as `atoms` atoms, each the best match to what the earlier ones left over."""
    windows = np.asarray(windows, dtype=np.float32)
    dictionary = _dictionary(fs_hz)
    if windows.ndim != 2 or windows.shape[1] < dictionary.waves.shape[1]:
        raise InputError(
            f"Matching pursuit got an array of shape {windows.shape}. "
            f"Pass one window a row, each of {dictionary.waves.shape[1]} samples or more."
        )
    if not np.isfinite(windows).all():
        raise InputError("Matching pursuit got missing or infinite samples. Drop those windows.")
    if atoms < 1:
        raise InputError(f"Matching pursuit cannot use {atoms} atoms. Ask for 1 or more.")

    kernels, centres = np.empty((2, len(windows), atoms), np.int32)
    coefficients = np.empty((len(windows), atoms), np.float32)
    for start in range(0, len(windows), _BATCH):
        rows = slice(start, start + _BATCH)
        kernels[rows], centres[rows], coefficients[rows] = _pursue(windows[rows], dictionary, atoms)
    residual = windows - _sum_atoms(dictionary, kernels, centres, coefficients, windows.shape[1])
    return Decomposition(kernels, centres, coefficients, residual, fs_hz)


def perturb(
    decomposition: Decomposition,
    rng: np.random.Generator,
    *,
    strength: float = 0.4,
    alike: bool = False,
) -> Floats:
    """Return a copy of each window with the same rhythm and other proportions of P, QRS and T.

    No atom moves or changes sign, and the residual is kept. Atoms that look alike are scaled
    alike, by a factor of about exp(±`strength`) at most, so beats that matched still match.
    A strength of 0 returns the windows themselves. With `alike`, the rows are leads of one window,
    and atoms that look alike in any of them are scaled alike.
    """
    if not 0 <= strength <= 1:
        raise InputError(f"Matching pursuit cannot use strength {strength}. Choose from 0 to 1.")
    dictionary = _dictionary(decomposition.fs_hz)
    kernels, coefficients = decomposition.kernels, decomposition.coefficients
    signs, sizes = np.sign(coefficients), np.abs(coefficients)

    looks = dictionary.octaves[kernels], signs * dictionary.uprightness[kernels]
    rows = 1 if alike else len(kernels)
    shared = _smooth_noise(*looks, rows, rng)
    gains = np.exp(strength * (shared + _JITTER * rng.uniform(-1, 1, shared.shape)))
    # A wave as small as the last atom is picked in some beats and left in the residual in others.
    # Only the excess over that size is scaled, or those beats would come to differ.
    excess = signs * (sizes - sizes.min(axis=1, keepdims=True))
    altered = coefficients + (gains - 1) * excess
    samples = decomposition.residual.shape[1]
    return decomposition.residual + _sum_atoms(
        dictionary, kernels, decomposition.centres, altered, samples
    )


def _smooth_noise(
    octaves: Floats, polarities: Floats, rows: int, rng: np.random.Generator
) -> Floats:
    """Return values in (−1, 1): a smooth random function of the two, one a row or one for all."""
    ripples = 4
    per_octave, per_polarity = rng.normal(size=(2, ripples, rows, 1))
    phases = rng.uniform(0, 2 * np.pi, per_octave.shape)
    angles = 0.9 * per_octave * octaves + 0.5 * per_polarity * polarities + phases
    return np.tanh(np.cos(angles).sum(axis=0) * np.sqrt(2 / ripples))


def _pursue(windows: Floats, dictionary: _Dictionary, atoms: int) -> tuple[Ints, Ints, Floats]:
    """Return the kernels, centres and coefficients that greedy steps pick for each window."""
    count, samples = windows.shape
    reach, kinds = dictionary.reach, len(dictionary.waves)
    # A step touches shifts within `margin` of its centre. They lie in `span` whole blocks.
    margin = 2 * reach
    span = 2 * margin // _BLOCK + 2
    blocks = samples // _BLOCK + span

    shifts = np.arange(blocks * _BLOCK)[:, None] - margin
    fits = (shifts >= dictionary.reaches) & (shifts < samples - dictionary.reaches)
    allowed = fits.astype(np.float32).reshape(blocks, -1)
    padded = np.pad(windows, ((0, 0), (margin + reach, len(shifts) - samples - reach)))
    patches = sliding_window_view(padded, 2 * reach + 1, axis=1)[:, : len(shifts)]
    correlations = (np.ascontiguousarray(patches) @ dictionary.waves.T).reshape(count, blocks, -1)
    correlations *= allowed
    peaks = np.abs(correlations).max(axis=2)

    # updates[kernel, start] is that kernel's overlaps, laid out from `start` in the first block.
    overlaps = np.pad(dictionary.overlaps, ((0, 0), (_BLOCK - 1, 2 * _BLOCK), (0, 0)))
    updates = sliding_window_view(overlaps.reshape(kinds, -1), span * _BLOCK * kinds, axis=1)
    updates = updates[:, (_BLOCK - 1) * kinds :: -kinds]

    rows = np.arange(count)
    kernels, centres = np.empty((2, count, atoms), np.int32)
    coefficients = np.empty((count, atoms), np.float32)
    for step in range(atoms):
        block = peaks.argmax(axis=1)
        place = np.abs(correlations[rows, block]).argmax(axis=1)
        coefficient = correlations[rows, block, place]
        shift, kernel = np.divmod(place, kinds)
        # A flat window has no best atom, and gets an empty one at its first sample.
        centre = np.maximum(block * _BLOCK + shift - margin, 0)
        kernels[:, step], centres[:, step], coefficients[:, step] = kernel, centre, coefficient

        first, start = np.divmod(centre, _BLOCK)
        touched = first[:, None] + np.arange(span)
        nearby = correlations[rows[:, None], touched]
        nearby -= (coefficient[:, None] * updates[kernel, start]).reshape(nearby.shape)
        nearby *= allowed[touched]
        correlations[rows[:, None], touched] = nearby
        peaks[rows[:, None], touched] = np.abs(nearby).max(axis=2)
    return kernels, centres, coefficients


def _sum_atoms(
    dictionary: _Dictionary, kernels: Ints, centres: Ints, coefficients: Floats, samples: int
) -> Floats:
    reach = dictionary.reach
    padded = np.zeros((len(kernels), samples + 2 * reach), np.float32)
    patches = sliding_window_view(padded, 2 * reach + 1, axis=1, writeable=True)
    rows = np.arange(len(kernels))
    for kernel, centre, coefficient in zip(kernels.T, centres.T, coefficients.T, strict=True):
        patches[rows, centre] += coefficient[:, None] * dictionary.waves[kernel]
    return padded[:, reach:-reach]
