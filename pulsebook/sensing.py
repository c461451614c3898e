"""Measurement operators Φ, of shape (M, N), scaled so that E‖Φz‖² = ‖z‖².

Each acts on the C-order flattened signal: ``y = phi @ signal.ravel()``.
"""

import math

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from pulsebook._checks import Floats, Seed, whole_number

__all__ = ["fast", "gaussian", "rademacher"]


def gaussian(n_measurements: int, size: int, *, rng: Seed = None) -> Floats:
    """Return an M×N matrix of independent N(0, 1/M) entries: the paper's choice.

    Examples
    --------
    >>> gaussian(90, 1024, rng=0).shape
    (90, 1024)
    """
    shape = _shape(n_measurements, size)
    return np.random.default_rng(rng).normal(scale=1 / math.sqrt(n_measurements), size=shape)


def rademacher(n_measurements: int, size: int, *, rng: Seed = None) -> Floats:
    """Return an M×N matrix of independent entries ±1/√M."""
    shape = _shape(n_measurements, size)
    signs: Floats = np.random.default_rng(rng).choice([-1.0, 1.0], shape)
    return signs / math.sqrt(n_measurements)


def fast(n_measurements: int, size: int, *, rng: Seed = None) -> LinearOperator:
    """Return a matrix-free operator that takes O(N log N) time and O(N) memory.

    It flips the samples' signs at random, takes an orthonormal discrete cosine transform
    and keeps M random coefficients. Its rows are orthogonal: ΦΦᵀ = (N/M) I.

    Examples
    --------
    >>> phi = fast(4, 16, rng=0)
    >>> np.allclose(phi @ (phi.T @ np.eye(4)), 4 * np.eye(4))
    True
    """
    n_measurements, size = _shape(n_measurements, size)
    if n_measurements > size:
        raise ValueError(
            f"n_measurements must be at most size={size} for the fast operator, "
            f"got {n_measurements}"
        )
    return _ScrambledCosines(n_measurements, size, np.random.default_rng(rng))


class _ScrambledCosines(LinearOperator):  # type: ignore[misc]
    def __init__(self, n_measurements: int, size: int, generator: np.random.Generator) -> None:
        super().__init__(np.float64, (n_measurements, size))
        self._signs = generator.choice([-1.0, 1.0], (size, 1)) * math.sqrt(size / n_measurements)
        self._kept = np.sort(generator.choice(size, n_measurements, replace=False))

    def _matmat(self, signals: Floats) -> Floats:
        scrambled = self._signs * signals
        return np.asarray(fft.dct(scrambled, axis=0, norm="ortho", overwrite_x=True)[self._kept])

    def _rmatmat(self, measurements: Floats) -> Floats:
        spectrum = np.zeros(
            (self.shape[1], measurements.shape[1]), np.result_type(measurements, 1.0)
        )
        spectrum[self._kept] = measurements
        return np.asarray(self._signs * fft.idct(spectrum, axis=0, norm="ortho", overwrite_x=True))

    def _rmatvec(self, measurements: Floats) -> Floats:
        return self._rmatmat(measurements.reshape(-1, 1))


def _shape(n_measurements: int, size: int) -> tuple[int, int]:
    return whole_number("n_measurements", n_measurements), whole_number("size", size)
