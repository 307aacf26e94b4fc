"""The members' scalograms, beside `pywt.cwt(method="fft")` on the same scales, then downsampled.

    python experiments/scalogram_speed.py [--windows N] [--repeats N]

Both sides take one batch in float32, on one thread. The first row of a size gives magnitudes; the
second, the finished input, for which both add the same normalisation and compression. Twelve leads
are timed as whole windows, which scoring takes, and as the strips of training. Each figure is the
median CPU time of alternating repeats. The difference is from PyWavelets in float64.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pywt
import torch
from threadpoolctl import threadpool_limits

from fedecg.data.synthetic import synthesize_windows
from fedecg.models.lead_views import ROWS, folded_scalograms, lead_bank, level
from fedecg.models.network import _keep_freed_memory
from fedecg.models.strips import STRIP_SAMPLES
from fedecg.models.views import wavelet_bank
from fedecg.models.wavelets import WAVELET
from fedecg.signal.filters import WINDOW_SAMPLES, Filters
from fedecg.signal.scalogram import WaveletBank, normalise, scalogram

BANKS = {"compact": (8, 2), "thesis": (48, 2)}  # rows and step, as in fedecg.models.views
LEADS = 12
ROWS_IN_CACHE = 192  # of coefficients, with their copies

Transform = Callable[[np.ndarray], np.ndarray]


def pywt_coefficients(windows: np.ndarray, bank: WaveletBank) -> np.ndarray:
    coefficients, _ = pywt.cwt(windows, bank.scales, WAVELET, method="fft")
    return coefficients.swapaxes(0, 1)[..., :: bank.step]


def pywt_magnitudes(windows: np.ndarray, bank: WaveletBank) -> np.ndarray:
    return np.abs(pywt_coefficients(windows, bank))


def pywt_images(windows: np.ndarray, bank: WaveletBank) -> np.ndarray:
    """Compress as `compress` does, in the way that is fastest for complex numbers."""
    coefficients = pywt_coefficients(windows, bank)
    images = np.empty((len(windows), 3, *coefficients.shape[1:]), np.float32)
    weights, size = bank.weights[:, None].astype(np.float32), ROWS_IN_CACHE // len(bank.scales)
    for start in range(0, len(windows), size):
        piece, filled = coefficients[start : start + size].astype("c8", "C"), images[start:][:size]
        weighted = (piece.view(np.float32) * weights).view(np.complex64)
        magnitude = np.abs(weighted)
        magnitude += 1e-6
        np.log(1 + magnitude, out=filled[:, 0])
        gain = np.divide(filled[:, 0], magnitude, out=magnitude)
        np.multiply(weighted.real, gain, out=filled[:, 1])
        np.multiply(weighted.imag, gain, out=filled[:, 2])
    return images


def pywt_input(windows: np.ndarray, bank: WaveletBank) -> np.ndarray:
    return pywt_images(normalise(windows), bank)


def pywt_lead_input(windows: np.ndarray) -> np.ndarray:
    count, _, samples = windows.shape
    bank = lead_bank(ROWS, samples)
    return pywt_images(level(windows).reshape(-1, samples), bank).reshape(
        count, -1, 1, bank.columns
    )


def our_magnitudes(windows: np.ndarray, bank: WaveletBank) -> np.ndarray:
    magnitudes = np.empty((len(windows), len(bank.scales), bank.columns), np.float32)
    weights = bank.weights[:, None].astype(np.float32)
    for which, rows, parts in bank.pieces(windows):
        squares = np.add(*np.square(parts, out=parts))
        np.divide(np.sqrt(squares, out=squares), weights[rows], out=magnitudes[which, rows])
    return magnitudes


def cases(count: int) -> Iterator[tuple[str, np.ndarray, Transform, Transform]]:
    """Yield a label, a batch, PyWavelets' side and ours."""
    windows = synthesize_windows(count, Filters())[0].astype(np.float32)
    outputs = {"magnitudes": (pywt_magnitudes, our_magnitudes), "input": (pywt_input, scalogram)}
    for size, shape in BANKS.items():
        bank = wavelet_bank(*shape)
        for output, (theirs, ours) in outputs.items():
            label = f"{size}, {len(bank.scales)} × {bank.columns}, {output}"
            yield label, windows, partial(theirs, bank=bank), partial(ours, bank=bank)
    leads = np.stack([np.roll(windows, lead, axis=0) for lead in range(LEADS)], axis=1)
    for form, samples in {"leads": WINDOW_SAMPLES, "strips": STRIP_SAMPLES}.items():
        label = f"{LEADS} {form}, {ROWS} × {lead_bank(ROWS, samples).columns}, input"
        yield label, leads[..., :samples].copy(), pywt_lead_input, folded_scalograms


def microseconds_each(transform: Transform, windows: np.ndarray) -> float:
    started = time.process_time()
    transform(windows)
    return 1e6 * (time.process_time() - started) / len(windows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=30)
    options = parser.parse_args()
    _keep_freed_memory()  # as in training; it helps both sides

    print(f"{'µs a window':32}{'pywt':>8}{'ours':>8}{'speed-up':>10}{'difference':>12}")
    for label, windows, *sides in cases(options.windows):
        # In float32, PyWavelets samples some wavelets differently.
        exact = sides[0](windows[:4].astype(float))
        difference = np.abs(sides[1](windows[:4]) - exact).max()
        trials = [
            [microseconds_each(side, windows) for side in sides] for _ in range(options.repeats)
        ]
        theirs, ours = np.median(trials, axis=0)
        print(f"{label:32}{theirs:8.0f}{ours:8.0f}{theirs / ours:9.1f}×{difference:12.1e}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
