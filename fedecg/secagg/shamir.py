"""Shamir's secret sharing. A secret, like a share, is sixteen numbers modulo 65,521: 32 bytes."""

import os
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

PRIME = 65521
SHARE_BYTES = 32
_LANES = 16


def deal(holders: int, threshold: int) -> tuple[bytes, list[bytes]]:
    """Return a new random secret and a share for each holder. Any `threshold` recover it."""
    coefficients = _random_elements(threshold * _LANES).reshape(threshold, _LANES)
    # Sums of products stay under 2**53, so floating point is exact, and is the fastest.
    values = _powers(holders, threshold) @ coefficients.astype(np.float64)
    shares = (values.astype(np.int64) % PRIME).astype("<u2").tobytes()
    starts = range(0, len(shares), SHARE_BYTES)
    return coefficients[0].tobytes(), [shares[start : start + SHARE_BYTES] for start in starts]


def recover(shares: Mapping[int, bytes]) -> bytes:
    """Return the secret behind `shares`, which are keyed by their holders' places, from zero."""
    values = np.frombuffer(b"".join(shares.values()), "<u2").reshape(-1, _LANES)
    return (_weights(tuple(shares)) @ values % PRIME).astype("<u2").tobytes()


@lru_cache(maxsize=256)
def _weights(places: tuple[int, ...]) -> np.ndarray:
    points = np.array(places) + 1
    # Lagrange's weight for point i is the product of all points over x_i * prod(x_j - x_i).
    gaps = (points - points[:, None]) % PRIME
    np.fill_diagonal(gaps, points)
    products = _row_products(np.vstack([points, gaps])).tolist()
    return np.array([products[0] * pow(below, -1, PRIME) for below in products[1:]]) % PRIME


def _random_elements(count: int) -> np.ndarray:
    while True:
        drawn = np.frombuffer(os.urandom(2 * (count + count // 64 + 8)), "<u2")
        uniform = drawn[drawn < PRIME]
        if uniform.size >= count:
            return uniform[:count]


@lru_cache(maxsize=8)
def _powers(holders: int, threshold: int) -> np.ndarray:
    points = np.arange(1, holders + 1)
    powers = np.ones((holders, threshold), np.int64)
    for degree in range(1, threshold):
        powers[:, degree] = powers[:, degree - 1] * points % PRIME
    return powers.astype(np.float64)


def _row_products(matrix: np.ndarray) -> np.ndarray:
    while matrix.shape[1] > 1:  # three factors at a time fit in 64 bits
        matrix = np.multiply.reduceat(matrix, np.arange(0, matrix.shape[1], 3), axis=1) % PRIME
    return matrix[:, 0]
