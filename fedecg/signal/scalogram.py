"""Continuous wavelet transforms of many windows at once, equal to `pywt.cwt`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fedecg.signal.arrays import Floats

_BLOCK = 4  # columns that one product gives for each row
_WHOLE_BLOCK = np.complex128  # as wide as a block of float32, which NumPy then moves as one value
_MOST_ROWS = 8  # in a band
_FILTERED_AT_ONCE = 250_000  # coefficients: enough to repay the cost of a call
_IN_CACHE = 41_000  # coefficients that the processor's cache holds, with their copies


def correlate(blocks: Floats, filters: Floats) -> Floats:
    """Slide `filters` (filter, block, sample) along `blocks` (series, block, sample).

    Each filter is centred, with zeros beyond the ends. The result is (series, block, filter).
    """
    side, matrix = filters.shape[1] // 2, filters.reshape(len(filters), -1).T
    padded = np.pad(blocks, ((0, 0), (side, side), (0, 0))).reshape(len(blocks), -1)
    spans = sliding_window_view(padded, len(matrix), axis=-1)[:, :: blocks.shape[-1]]
    return np.array([series.copy() @ matrix for series in spans])


class WaveletBank:
    """The transform for windows of one length, keeping every `step`-th coefficient.

    Each kernel is PyWavelets' own response to an impulse. They are short, so sliding them along
    the signal costs less than FFTs do. Neighbouring rows form a band, which is only as long as its
    longest kernel, and gives a block of columns at a time, so that its products are wide enough
    to fill the processor's vectors. A caller that has a faster `correlate` may pass it.
    """

    def __init__(
        self,
        wavelet: str,
        frequencies_hz: Sequence[float] | Floats,
        fs_hz: float,
        samples: int,
        step: int = 1,
        *,
        correlate: Callable[[Floats, Floats], Floats] = correlate,
    ) -> None:
        self.frequencies_hz = np.asarray(frequencies_hz, dtype=float)
        self.scales = pywt.frequency2scale(wavelet, self.frequencies_hz / fs_hz)
        self.weights = 12 / np.sqrt(self.scales)
        self.step = step
        self.columns = -(-samples // step)
        self._correlate = correlate

        impulse = np.zeros(2 * samples - 1)
        impulse[samples - 1] = 1
        responses, _ = pywt.cwt(impulse, self.scales, wavelet)
        self.kernels = _trim(responses, 1e-6)
        size = min(_MOST_ROWS, -(-len(self.scales) // 2))
        bands = [slice(start, start + size) for start in range(0, len(self.scales), size)]
        self._bands = [(rows, self._filters(rows)) for rows in bands]

    def _filters(self, rows: slice) -> Floats:
        """Return a band's filters: one for each part, row and column of a block."""
        kernels = _trim(self.kernels[rows], 1e-7)[:, ::-1] * self.weights[rows, None]
        reach, width = kernels.shape[-1] // 2, _BLOCK * self.step
        side = -(-reach // width) * width
        filters = np.zeros((2, len(kernels), _BLOCK, side + width + side), np.float32)
        for column in range(_BLOCK):
            centre = side + column * self.step
            filters[:, :, column, centre - reach : centre + reach + 1] = kernels.real, kernels.imag
        return filters.reshape(2 * len(kernels) * _BLOCK, -1, width)

    def pieces(self, windows: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield the coefficients, times `weights`, in pieces that fit the processor's cache.

        Each is which windows, which rows, and their real and imaginary parts, shaped
        (2, window, frequency, time).
        """
        count, width = -(-self.columns // _BLOCK), _BLOCK * self.step
        if short := count * width - windows.shape[-1]:
            windows = np.pad(windows, ((0, 0), (0, short)))
        blocks = np.ascontiguousarray(windows, np.float32).reshape(-1, count, width)
        for rows, filters in self._bands:
            height = len(self.scales[rows])
            for many in _runs(len(blocks), _FILTERED_AT_ONCE // (height * self.columns)):
                made = self._correlate(blocks[many], filters).view(_WHOLE_BLOCK)
                made = made.reshape(-1, count, 2, height).transpose(2, 0, 3, 1)
                for few in _runs(made.shape[1], _IN_CACHE // (height * self.columns)):
                    which = slice(many.start + few.start, many.start + few.stop)
                    yield which, rows, made[:, few].copy().view(np.float32)[..., : self.columns]

    def transform(self, windows: Floats) -> NDArray[np.complex64]:
        """Return coefficients shaped (window, frequency, time)."""
        coefficients = np.empty((len(windows), len(self.scales), self.columns), np.complex64)
        for which, rows, (real, imaginary) in self.pieces(windows):
            coefficients[which, rows] = (real + 1j * imaginary) / self.weights[rows, None]
        return coefficients

    def images(self, windows: Floats) -> Floats:
        """Return the compressed coefficients, shaped (window, 3, frequency, time)."""
        images = np.empty((len(windows), 3, len(self.scales), self.columns), np.float32)
        for which, rows, parts in self.pieces(windows):
            compress(parts, images[which, :, rows])
        return images


def _runs(count: int, most: int) -> list[slice]:
    """Return the fewest slices, of about one length and at least 1, that cover `count` items."""
    runs = -(-count // max(1, most))
    return [slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def _trim(kernels: NDArray[np.complex128], share: float) -> NDArray[np.complex128]:
    """Return centred kernels without the ends that stay under this share of the largest tap."""
    lags = np.abs(np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2)
    matters = (np.abs(kernels) > share * np.abs(kernels).max()).any(axis=0)
    return kernels[:, lags <= lags[matters].max()]


def normalise(windows: Floats) -> Floats:
    """Return windows scaled so that a typical QRS is 1 tall, whatever the recorder's unit.

    The median over two-second stretches keeps one large beat or artefact from setting the scale.
    """
    stretches = np.sort(np.abs(windows).reshape(len(windows), 5, -1).max(axis=-1))
    height = np.maximum(stretches[:, 2], 0.1 * stretches[:, -1])
    return windows / np.where(height > 0, height, 1)[:, None]


def compress(parts: Floats, images: Floats) -> None:
    """Fill the three channels of `images`: log magnitude, real part and imaginary part.

    The `parts` are compressed as the magnitude is, so that a P wave shows beside a QRS. They are
    overwritten.
    """
    magnitude, compressed = np.square(parts)
    magnitude += compressed
    np.sqrt(magnitude, out=magnitude)
    magnitude += 1e-6
    np.add(magnitude, 1, out=compressed)
    images[:, 0] = np.log(compressed, out=compressed)
    parts *= np.divide(compressed, magnitude, out=magnitude)
    images[:, 1:] = parts.swapaxes(0, 1)


def scalogram(windows: Floats, bank: WaveletBank) -> Floats:
    """Return images shaped (window, 3, frequency, time), whatever the recorder's unit."""
    return bank.images(normalise(windows))
