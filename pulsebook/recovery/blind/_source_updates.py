"""Three steps that fit sources to a noisy view: add some, move them, and reshape their pulse.

They fit `target` where it was `seen`. Those that fit parameters also return the degrees of
freedom that they used.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from scipy.special import expit

from pulsebook._checks import Floats, Ints
from pulsebook.recovery._core.neighbours import largest_nearby
from pulsebook.recovery.blind._sources import Sources


def add_sources(
    sources: Sources, match: Floats, residual: Floats, noise: Floats, limit: int
) -> Sources:
    """Add a source at each clear peak of `match`, the residual's correlation with the pulse."""
    model = sources.layout.profile.model
    scores = match**2 / noise
    box = (2 * math.ceil(2 * sources.width) + 1,) * model.ndim
    tops = largest_nearby(scores.reshape(model.shape), box, model.periodic).ravel()
    found = np.flatnonzero((scores == tops) & (scores > 8))
    found = found[sources.log_odds(match[found], scores[found]) > -2.5]
    # If one sample explains a peak far better than the pulse does, it is a hot pixel.
    found = found[residual[found] ** 2 < 1.5 * match[found] ** 2 + 4 * noise[found]]
    # Bright ones first: until the pulse is right, their wings look like faint sources.
    found = found[scores[found] > 0.1 * scores[found].max(initial=0)]
    found = found[np.argsort(-scores[found])[: max(limit - len(sources.amplitudes), 0)]]
    if not found.size:
        return sources
    centres = np.vstack(
        [sources.layout.centres, np.transpose(np.unravel_index(found, model.shape))]
    )
    zeros = np.zeros(len(found))
    return sources.moved(
        centres, np.append(sources.amplitudes, zeros), np.append(sources.chances, zeros)
    )


def move_sources(
    sources: Sources, target: Floats, seen: NDArray[np.bool_], noise: Floats
) -> tuple[Sources, float]:
    """Take a damped Gauss-Newton step in all amplitudes and centres together."""
    visible = sources.cut(seen.astype(float))
    layout, stamps = sources.layout, visible * sources.stamps
    count, ndim = layout.centres.shape
    residual = visible * sources.cut(target - sources.signal)
    energies = np.maximum(np.vecdot(stamps, stamps), 1e-6)
    alone = sources.amplitudes + np.vecdot(stamps, residual) / energies
    local_noise = np.maximum(np.vecdot(stamps**2, sources.cut(noise)) / energies, noise.min())
    scores = alone**2 * energies / local_noise
    chances = expit(sources.log_odds(alone, scores))

    # The Jacobian's rows: one for each amplitude, then one for each centre along each axis.
    slopes = [
        layout.profile.stamps(
            sources.weights, layout.profile.slopes(layout.distances, layout.factors, axis)
        )
        for axis in range(ndim)
    ]
    rows = np.concatenate([stamps, *(alone[:, None] * visible * slope for slope in slopes)])
    pull = np.vecdot(rows.reshape(ndim + 1, count, -1), residual).ravel()
    # This ridge shrinks each amplitude by the chance that its source is only noise.
    ridge = energies * (1 / np.maximum(chances, 1e-6) - 1) + 0.3 * noise.min()
    pull[:count] -= ridge * sources.amplitudes
    damping = np.append(ridge + 0.01 * energies, 0.1 * np.vecdot(rows, rows)[count:] + noise.min())
    step = _solve_damped(rows, np.tile(layout.indices, (ndim + 1, 1)), len(target), damping, pull)

    reach = 0.7 * sources.width
    centres = layout.centres + np.clip(step[count:].reshape(ndim, count).T, -reach, reach)
    # A doubtful source costs extra: a little more noise would switch it on or off.
    freedom = float(chances @ (1 + ndim + (1 - chances) * scores))
    return _tidied(sources, centres, sources.amplitudes + step[:count], chances), freedom


def reshape_pulse(
    sources: Sources, target: Floats, seen: NDArray[np.bool_], noise: float
) -> tuple[Sources, float]:
    """Refit the bumps' weights, and learn how much each group of them deserves."""
    profile, factors = sources.layout.profile, sources.layout.factors
    weights, variances = sources.weights, sources.variances
    residual = sources.amplitudes[:, None] * sources.cut(seen * (target - sources.signal))
    pull = profile.project(residual, factors) / noise - weights / variances
    gram = profile.gram(sources.amplitudes, factors) / noise

    # The posterior covariance is (G + Λ⁻¹)⁻¹ = Λ^½ RᵀR Λ^½, with Λ = diag(variances).
    spread = np.sqrt(variances)
    system = spread[:, None] * gram * spread
    system[np.diag_indices_from(system)] += 1 + 1e-12 * system.trace()
    root = lapack.dtrtri(np.linalg.cholesky(system), lower=True)[0]
    step = spread * (root.T @ (root @ (spread * pull)))
    # G ignores overlaps between sources, so find the best length of step directly.
    change = seen * sources.paint(profile.stamps(step, factors))
    weights = weights + step * (pull @ step) / (
        change @ change / noise + step @ (step / variances) + 1e-30
    )

    # MacKay's rule: a group's variance is its energy over the number of weights the data fix.
    fixed = np.maximum(1 - np.sum(root * root, axis=0), 1e-12)
    learnt = np.bincount(profile.groups, weights**2) / np.bincount(profile.groups, fixed)
    floor = 0.02 / (gram.diagonal().mean() + 1)  # so that a group can come back
    return sources.reshaped(weights, np.clip(learnt[profile.groups], floor, 10)), float(fixed.sum())


def _solve_damped(rows: Floats, indices: Ints, size: int, damping: Floats, pull: Floats) -> Floats:
    """Solve (JJᵀ + D) x = pull, for a J whose rows have these values at these indices."""
    # The far wings hardly couple sources, and leaving them out keeps the product sparse.
    core = np.abs(rows) > 0.01 * np.abs(rows).max(axis=1, keepdims=True)
    starts = np.append(0, np.cumsum(core.sum(axis=1)))
    jacobian = sparse.csr_array((rows[core], indices[core], starts), shape=(len(rows), size + 1))
    gram = jacobian @ jacobian.T
    if len(rows) <= 300:
        return np.linalg.solve(gram.toarray() + np.diag(damping), pull)
    return np.asarray(spsolve((gram + sparse.diags_array(damping)).tocsc(), pull))


def _tidied(sources: Sources, centres: Floats, amplitudes: Floats, chances: Floats) -> Sources:
    """Drop sources that are unlikely or have left the frame, and merge those that have met."""
    model = sources.layout.profile.model
    keep = chances > 0.02
    if model.periodic:
        centres = centres % model.shape % model.shape  # twice: -1e-20 % 64 is 64.0
    else:
        margin = 2 * sources.width
        keep &= ((centres > -1 - margin) & (centres < np.add(model.shape, margin))).all(axis=1)
    tree = KDTree(centres, boxsize=model.shape if model.periodic else None)
    for pair in sorted(tree.query_pairs(1.4 * sources.width)):
        weak, strong = sorted(pair, key=lambda index: abs(amplitudes[index]))
        if keep[weak] and keep[strong]:
            keep[weak] = False
            amplitudes[strong] += amplitudes[weak]
    return sources.moved(centres[keep], amplitudes[keep], chances[keep])
