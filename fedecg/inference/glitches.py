"""Finding samples that no heart made: a recorder's code for "missing", or a corrupted value.

Filters would turn one into a wide, tall wave, which a model takes for an ectopic beat.

Samples that leap, for up to half a second, to over three times the swing of the nearby beats count
as missing.
"""

import numpy as np
from scipy import ndimage

from fedecg.signal.arrays import Floats

_CELL_S = 2  # holds a beat, so a cell's swing includes the QRS and any pacing spike
_NEIGHBOURHOOD_CELLS = 11
_FAR = 3  # times the usual swing
_ABRUPT = 0.7  # of the cell's swing, in one step; even a giant beat takes several to rise
_LARGEST_SHARE = 0.25  # of a cell; anything longer is a rail, and is found as saturation


def without_glitches(signal: Floats, fs_hz: float) -> Floats:
    """Return the signal with NaN where it leaps, briefly, far outside the swing of nearby beats."""
    size = round(_CELL_S * fs_hz)
    starts = np.arange(0, len(signal) - size + 1, size)
    ends = np.append(starts[1:], len(signal))
    swings = np.nan_to_num(np.fmax.reduceat(signal, starts) - np.fmin.reduceat(signal, starts))
    far = _FAR * ndimage.median_filter(swings, _NEIGHBOURHOOD_CELLS, mode="mirror")
    glitches = []
    for index in np.flatnonzero((swings > far) & (far > 0)):
        cell = signal[starts[index] : ends[index]]
        outside = np.flatnonzero(np.abs(cell - np.nanmedian(cell)) > far[index])
        is_abrupt = (np.abs(np.diff(cell)) > _ABRUPT * swings[index]).any()
        if is_abrupt and 0 < len(outside) <= _LARGEST_SHARE * len(cell):
            glitches.append(starts[index] + outside)
    if glitches:
        signal = signal.copy()
        signal[np.concatenate(glitches)] = np.nan
    return signal
