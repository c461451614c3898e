"""The background: a spline too smooth to hold a source, and any hum."""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from pulsebook._common.checks import Bools, Floats, Ints, Shape
from pulsebook._fit.hum import fit_hum
from pulsebook._fit.sources import Sources

# A residual counts less and less beyond this many σ, so that a source that was missed hardly lifts
# the sky. These are Cauchy weights.
_CLIP = 2.5
# A finer spline must gain this much χ² for each further coefficient. Noise gains 1.
_PENALTY = 4.0
# Stripes, and the step between two amplifiers, run along an axis. Across it, the knots may be
# closer by these factors, as that still cannot draw a source.
_STRIPES = (2, 4)

# The distance of the knots along each axis: None for a constant, and infinite for a straight line.
Spacing = tuple[float | None, ...]


class Background(NamedTuple):
    """The `spacing` is that of the spline's knots."""

    smooth: Floats
    hum: Floats
    spacing: Spacing
    n_tones: int = 0

    @property
    def values(self) -> Floats:
        return self.smooth + self.hum

    @property
    def freedom(self) -> int:
        return _n_coefficients(self.smooth.shape, self.spacing) + 3 * self.n_tones

    @property
    def basis(self) -> sparse.csr_array:
        """The B-splines, as the columns of a matrix B."""
        return _basis(self.smooth.shape, self.spacing)

    def coarser(self, factor: float) -> "Background":
        """The nearest background whose knots lie this many times as far apart."""
        spacing = tuple(each and factor * each for each in self.spacing)
        return self._replace(smooth=_fit_spline(self.smooth, spacing), spacing=spacing)

    def gram(self, weights: Floats) -> sparse.csr_array:
        """Bᵀ diag(weights) B. Summing along one axis after another is far quicker than over B."""
        rows = columns = np.zeros((), dtype=np.intp)
        sums = weights
        for length, spacing in zip(weights.shape, self.spacing, strict=True):
            firsts, seconds, products = _overlaps(length, spacing)
            count = _spline(length, spacing).shape[1]
            sums = (products @ sums.reshape(length, -1)).T
            rows = np.add.outer(count * rows, firsts)
            columns = np.add.outer(count * columns, seconds)
        return sparse.csr_array((sums.ravel(), (rows.ravel(), columns.ravel())))


def fit_background(
    old: Background, residual: Floats, sigma: Floats, usable: Bools, sources: Sources
) -> Background:
    """Improve it by robust least squares: a large residual has little influence."""
    rest = old.values + residual
    closest = round(sources.pulse.tuning.knot_spacing * max(sources.pulse.width, 1))

    def influence(background: Floats) -> Floats:
        misses = rest - background
        # The factor makes up for the weights, so that a step in plain noise goes all the way.
        return np.asarray(1.3 * usable * misses / (1 + (misses / (_CLIP * sigma)) ** 2))

    hum, n_tones = fit_hum(old.hum + influence(old.values), sources.centers)
    spacing = _widest_spacing(old.smooth + influence(old.smooth + hum), closest)
    smooth = old.smooth
    for _ in range(3):
        smooth = _fit_spline(smooth + influence(smooth + hum), spacing)
    return Background(smooth, hum, spacing, n_tones)


def _widest_spacing(values: Floats, closest: float) -> Spacing:
    """Choose between a constant, a plane and splines, by χ² plus a penalty for each coefficient."""
    octaves = np.arange(math.log2(1.5 * max(values.shape) / closest))[:3]
    spacings: list[Spacing] = [
        (each,) * values.ndim for each in (None, math.inf, *closest * 2**octaves)
    ]
    for factor in _STRIPES if values.ndim == 2 and min(values.shape) > 2 * closest else ():
        spacings += [(closest / factor, math.inf), (math.inf, closest / factor)]
    misfits = np.array([np.mean((values - _fit_spline(values, each)) ** 2) for each in spacings])
    counts = np.array([_n_coefficients(values.shape, each) for each in spacings])
    return spacings[np.argmin(misfits + _PENALTY * misfits.min() * counts / values.size)]


def _fit_spline(values: Floats, spacing: Spacing) -> Floats:
    """Least squares, along one axis after another."""
    for axis, length in enumerate(values.shape):
        lines = np.moveaxis(values, axis, 0)
        smooth = _smoother(length, spacing[axis])(lines.reshape(length, -1))
        values = np.moveaxis(smooth.reshape(lines.shape), 0, axis)
    return values


def _n_coefficients(shape: Shape, spacing: Spacing) -> int:
    return math.prod(_spline(*each).shape[1] for each in zip(shape, spacing, strict=True))


@lru_cache(maxsize=1)
def _basis(shape: Shape, spacing: Spacing) -> sparse.csr_array:
    along_axes = [_spline(*each) for each in zip(shape, spacing, strict=True)]
    return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), along_axes))


@lru_cache(maxsize=32)
def _overlaps(length: int, spacing: float | None) -> tuple[Ints, Ints, sparse.csr_array]:
    """The pairs of B-splines that overlap along one axis, and their products as rows."""
    splines = _spline(length, spacing).T.tocsr()
    firsts, seconds = (splines @ splines.T).nonzero()
    return firsts, seconds, splines[firsts] * splines[seconds]


@lru_cache(maxsize=32)
def _smoother(length: int, spacing: float | None) -> Callable[[Floats], Floats]:
    """Least squares with the B-splines, for each column of a matrix."""
    basis = _spline(length, spacing)
    transpose = basis.T.tocsr()
    solve = splu((transpose @ basis).tocsc()).solve
    return lambda lines: basis @ solve(transpose @ lines)


@lru_cache(maxsize=32)
def _spline(length: int, spacing: float | None) -> sparse.csr_array:
    """The B-splines along one axis, as columns."""
    n_pieces = round(length / spacing) if spacing else 0
    degree = 2 if n_pieces else int(spacing is not None and length > 1)
    knots = np.arange(-degree, max(n_pieces, 1) + degree + 1) * length / max(n_pieces, 1)
    return BSpline.design_matrix(np.arange(length) + 0.5, knots, degree)
