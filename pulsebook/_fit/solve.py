"""All amplitudes, centres and extents together, by sparse least squares."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pulsebook._common.checks import Bools, Floats
from pulsebook._common.windows import gather
from pulsebook._fit.background import Background
from pulsebook._fit.noise import Noise
from pulsebook._fit.sources import Sources

# A source is fitted to the samples that weigh at least this share of its most telling one.
# The rest would add more time than precision. In a recording, they take little time.
_TELLING = {1: 1e-4, 2: 0.03}
# To move a centre by one width costs this χ², so a faint source does not jump far in one step.
STEP_PRIOR = 0.3
# This share of each diagonal entry is added to it, so that a step is defined for any blend.
_DAMPING = 1e-3


def fit_sources(sources: Sources, light: Floats, noise: Noise, n_steps: int = 2) -> Sources:
    """Gauss-Newton steps towards the least Σ (light − Σ_j α_j h(t − c_j))² / variance."""
    for _ in range(n_steps if len(sources) else 0):
        steps, _ = joint_step(sources, light - sources.light, noise)
        before, sources = sources.centers, sources.stepped(steps)
        if np.abs(sources.centers - before).max() < 0.05 * sources.pulse.width:
            break
    return sources


def joint_step(
    sources: Sources, residual: Floats, noise: Noise, sky: Background | None = None
) -> tuple[Floats, Floats]:
    """One step: a row of changes for each source, and the change of the background.

    Without a `sky`, the background stays as it is.
    """
    jacobian, roots = weighted_slopes(sources, noise), np.sqrt(noise.weights).ravel()
    n_own, normal = jacobian.shape[0], normal_matrix(jacobian, sources, _DAMPING)
    gradient = jacobian @ (roots * residual.ravel())
    if sky is not None:
        jacobian.data *= roots[jacobian.indices]
        coupling, of_sky = jacobian @ sky.basis, sky.gram(noise.weights)
        of_sky += sparse.diags_array(_DAMPING * of_sky.diagonal() + 1e-12 * of_sky.max() + 1e-200)
        normal = sparse.block_array([[normal, coupling], [coupling.T, of_sky]])
        gradient = np.append(gradient, (noise.weights * residual).ravel() @ sky.basis)
    solver = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    solution = solver.solve(gradient)
    is_free = unknowns(sources)
    steps = np.zeros(is_free.shape)
    steps[is_free] = solution[:n_own]
    change = np.zeros(residual.size) if sky is None else sky.basis @ solution[n_own:]
    return steps, change.reshape(residual.shape)


def unknowns(sources: Sources) -> Bools:
    """Which of α, the coordinates of c and the free entries of C each source has."""
    ndim = len(sources.shape)
    is_common = np.arange(sources.n_unknowns) <= ndim
    return np.asarray(is_common | sources.is_extended[:, None])


def weighted_slopes(sources: Sources, noise: Noise) -> sparse.csr_array:
    """The weighted derivatives of the model: a row for each of the `unknowns`."""
    roots, points = np.sqrt(noise.weights), np.flatnonzero(~sources.is_extended)
    cores = sources.only(points).with_pulses(sources.pulses, _reach(sources, noise))
    of_points = cores.drawn(slopes=True)[..., :-1].transpose(1, 0, 2)
    numbers = np.cumsum(unknowns(sources)).reshape(len(sources), -1) - 1

    parts, rows = [], []
    for which, indices, slopes in [
        (points, cores.indices, of_points),
        *sources.extended_boxes(slopes=True),
    ]:
        slopes = slopes * gather(roots, indices)[:, None]
        sizes = np.abs(slopes[:, 0]) + sources.pulse.width * np.abs(slopes[:, 1:]).sum(axis=1)
        least = _TELLING[min(roots.ndim, 2)] * sizes.max(axis=1, keepdims=True)
        is_free = which >= sources.n_fixed
        slopes[:, 1:] *= (sources.amplitudes[which] * is_free)[:, None, None]

        is_telling = np.broadcast_to((sizes > least)[:, None], slopes.shape)
        columns = np.broadcast_to(indices[:, None], slopes.shape)[is_telling]
        starts = np.append(0, np.cumsum(is_telling.sum(axis=2)))
        parts.append(
            sparse.csr_array((slopes[is_telling], columns, starts), (len(starts) - 1, roots.size))
        )
        rows.append(numbers[which, : slopes.shape[1]].ravel())
    if len(parts) == 1:
        return parts[0]
    return sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(rows))]


def _reach(sources: Sources, noise: Noise) -> int:
    """The radius that is fitted: in an image, that of the core, unless a source has only wings."""
    if noise.usable.ndim == 1 or sources.cores.cut(~noise.usable).mean(axis=1).max() > 0.4:
        return sources.pulse.radius
    return sources.core_radius


def normal_matrix(jacobian: sparse.csr_array, sources: Sources, damping: float) -> sparse.csr_array:
    """J Jᵀ, kept invertible by damping and the prior that a centre moves a few widths at most."""
    normal = jacobian @ jacobian.T
    diagonal, is_linear = normal.diagonal(), np.nonzero(unknowns(sources))[1] == 0
    priors = np.where(
        is_linear, 1e-12 * diagonal[is_linear].max() + 1e-200, STEP_PRIOR / sources.pulse.width**2
    )
    return sparse.csr_array(normal + sparse.diags_array(damping * diagonal + priors, format="csr"))
