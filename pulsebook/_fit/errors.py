"""The errors of the sources' amplitudes and centres."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import spread
from pulsebook._fit.solve import normal_matrix, unknowns, weighted_slopes
from pulsebook._fit.sources import Sources

# Errors allow for this many nearest neighbours. Further ones hardly matter.
_NEIGHBOURS = 3
# This many of the brightest sources measure how far a flaw in the pulse's shape changes a flux.
_N_BRIGHTEST = 10
# At least this share of the fit's allowance counts. A pixel's uneven response changes both fluxes
# that are compared, so no single image can show it.
_LEAST_SHARE = 1 / 3


class Errors(NamedTuple):
    """The errors of α and c, (J, 1 + ndim); and of α if the source had no neighbours."""

    marginal: Floats
    alone: Floats


def find_errors(sources: Sources, noise: Noise) -> Errors:
    """The 1σ errors.

    They are the roots of the diagonal of the inverse normal matrix, for noise that is white.
    """
    count, size = len(sources), 1 + len(sources.shape)
    normal = normal_matrix(weighted_slopes(sources, noise), sources, damping=1e-9)
    near = sources.neighbours(_NEIGHBOURS)
    firsts = np.flatnonzero(np.nonzero(unknowns(sources))[1] == 0)
    wanted = (firsts[near][:, :, None] + np.arange(size)).reshape(count, -1)
    rows, columns = np.broadcast_arrays(wanted[:, :, None], wanted[:, None])
    blocks = normal[rows.ravel(), columns.ravel()].reshape(rows.shape)
    variances = np.abs(np.linalg.inv(blocks).diagonal(axis1=1, axis2=2)[:, :size])
    if sources.n_fixed:  # given positions may lie in a crowd, where each depends on all the others
        variances[: sources.n_fixed, 0] = _inverse_diagonal(normal, firsts[: sources.n_fixed])
    return Errors(np.sqrt(variances), blocks[:, 0, 0] ** -0.5)


def measured_share(sources: Sources, residual: Floats, noise: Noise) -> Floats:
    """By what factor each amplitude's true error is smaller than the fit's weights imply.

    The weights allow for an error in the pulse's shape. In an image that mostly moves light from
    one pixel to the next, and changes no flux. How much it does change is measured: it is the
    difference between the fitted fluxes of the brightest sources and their plain sums.
    """
    if residual.ndim == 1 or not len(sources):  # a height does change with the shape
        return np.ones(len(sources))
    cores, sizes = sources.cores, np.abs(sources.amplitudes) + 1e-100
    # The fitted amplitude is Σ filters · samples. Its variance is the inverse of `precision`.
    weighted = cores.cut(noise.weights) * cores.stamps
    precision = np.sum(weighted * cores.stamps, axis=1) + 1e-100
    filters = weighted / precision[:, None]
    allowed = noise.pulse_error**2 * np.sum(filters**2 * np.abs(cores.stamps), axis=1)

    misses = cores.cut(noise.exact * residual).sum(axis=1) / np.abs(cores.stamps).sum(axis=1)
    measured = spread((misses / sizes)[np.argsort(-sizes)[:_N_BRIGHTEST]]) ** 2
    needless = allowed - np.clip(measured, _LEAST_SHARE**2 * allowed, allowed)
    kept = 1 - needless * sizes**2 * precision
    return np.asarray(np.sqrt(np.maximum(kept, _LEAST_SHARE**2)))


def _inverse_diagonal(matrix: sparse.csr_array, indices: Ints) -> Floats:
    """Some entries on the diagonal of a sparse matrix's inverse."""
    solve, every = splu(matrix.tocsc()).solve, np.arange(matrix.shape[0])
    return np.abs([solve(1.0 * (every == index))[index] for index in indices])
