"""One source of an odd shape, or two of the common one? Whichever costs less."""

import numpy as np

from pulsebook._checks import Floats
from pulsebook.recovery._core.neighbours import correlate_centred
from pulsebook.recovery.blind._refine.noise import Noise
from pulsebook.recovery.blind._refine.pulse import tap_weights
from pulsebook.recovery.blind._refine.scene import Scene, shifted
from pulsebook.recovery.blind._refine.shapes import Modes, unusualness

# What a second source so near to another must gain, in χ².
_PRICE = 20.0
# The most sources that are tried in a round, for every 4096 samples.
_MOST_TRIED = 8


def split_doubles(scene: Scene, noise: Noise, modes: Modes) -> Scene:
    """Try two pulses in place of each source whose misfit is above the usual."""
    tried = np.flatnonzero(scene.records["level"] > scene.usual_level)
    if not tried.size:
        return scene
    odd, shape = scene.only(tried), scene.pulse.shape
    taps = noise.spectrum.whiten(scene.pulse.taps, shape)
    weights = odd.cut(noise.weights)
    offsets = odd.centres - odd.nearest
    single = odd.amplitudes[:, None] * (tap_weights(offsets)[0] @ taps)
    seen = weights > 0
    missed = seen * (odd.cut(noise.residual(scene)) + noise.spectrum.whiten(odd.own, shape))

    # The second pulse starts where the first one misses most.
    match = correlate_centred(missed.reshape(-1, *shape), modes.template.reshape(shape), False)
    places = np.indices(shape).reshape(len(shape), -1).T - scene.pulse.radius
    is_near = np.linalg.norm(places, axis=1) <= 5 * scene.pulse.width
    match = match.reshape(len(odd), -1) * np.sign(odd.amplitudes)[:, None]
    second = places[is_near][match[:, is_near].argmax(axis=1)]
    start = np.stack([offsets, second], axis=1)
    centres, amplitudes, left = _fit_pairs(
        scene, taps, missed + single, weights, start, odd.amplitudes
    )

    roots = np.sqrt(weights)
    heights = odd.amplitudes * np.sqrt(
        weights @ modes.template**2 / (modes.template @ modes.template)
    )

    def cost(residuals: Floats) -> tuple[Floats, Floats]:
        """That of each patch with its best δ, and the χ² that a δ could take beyond noise."""
        parts = (roots * residuals) @ modes.whitened.T
        shapes = modes.costs(parts, np.ones_like(parts), heights) + unusualness(scene.usual_level)
        return np.vecdot(residuals**2, weights) + shapes.min(axis=1), np.sum(parts**2 - 1, axis=1)

    (one, before), (two, after) = cost(missed), cost(left)
    gains = one - two
    # Two pulses fit anything better than one. They must take most of what δ took.
    is_double = (
        (gains > _PRICE)
        & (after < 0.4 * before)
        & (amplitudes * odd.amplitudes[:, None] > 0).all(axis=1)
    )
    is_double &= np.abs(amplitudes).min(axis=1) > (0.3 if len(shape) == 1 else 0.02) * np.abs(
        amplitudes
    ).max(axis=1)
    # Two neighbours may both have found the same newcomer.
    for pair in odd.tree.query_pairs(8 * scene.pulse.width):
        if is_double[list(pair)].all():
            is_double[min(pair, key=lambda j: gains[j])] = False
    if not is_double.any():
        return scene
    centres = (odd.nearest[:, None] + centres)[is_double].reshape(-1, len(shape))
    return scene.only(np.delete(np.arange(len(scene)), tried[is_double])).plus(
        centres, amplitudes[is_double].ravel()
    )


def _fit_pairs(
    scene: Scene, taps: Floats, patches: Floats, weights: Floats, centres: Floats, totals: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fit two pulses to each patch, by Gauss-Newton: their centres, amplitudes, and the residual."""
    count, _, ndim = centres.shape
    amplitudes, width = np.outer(totals, [0.7, 0.3]), scene.pulse.width
    for remaining in range(7, -1, -1):
        nearest = np.rint(centres).astype(np.intp).reshape(-1, ndim)
        stamps = tap_weights(centres.reshape(-1, ndim) - nearest) @ taps
        stamps = shifted(stamps, nearest, scene.pulse.shape).reshape(1 + ndim, count, 2, -1)
        left = patches - np.vecdot(stamps[0], amplitudes[..., None], axis=1)
        if not remaining:
            break
        stamps[1:] *= amplitudes[..., None]
        rows = stamps.transpose(1, 2, 0, 3).reshape(count, 2 + 2 * ndim, -1)
        weighted = rows * weights[:, None]
        gram = weighted @ rows.mT
        gram += np.eye(2 + 2 * ndim) * (1e-3 * gram + 1e-300)
        step = np.linalg.solve(gram, weighted @ left[..., None]).reshape(count, 2, 1 + ndim)
        step /= np.maximum(np.abs(step[..., 1:]).max(axis=(1, 2), keepdims=True) / width, 1)
        amplitudes, centres = amplitudes + step[..., 0], centres + step[..., 1:]
    return centres, amplitudes, left
