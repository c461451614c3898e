"""One source of an odd shape, or two of the common one? Whichever costs less."""

from typing import NamedTuple

import numpy as np

from pulsebook._checks import Floats
from pulsebook.recovery._core.neighbours import correlate_centred
from pulsebook.recovery.blind._refine.noise import Noise
from pulsebook.recovery.blind._refine.pulse import Pulse, tap_weights
from pulsebook.recovery.blind._refine.scene import SURE, Scene, shifted
from pulsebook.recovery.blind._refine.shapes import Modes, unusualness

# What a second source so near to another must gain, in χ².
_PRICE = 20.0
# Two pulses fit anything better than one. They may leave only this share of what δ took.
_LEFT = 0.4
# The weaker of the two must have this share of the stronger's amplitude: in a recording, where
# spikes vary in shape, and otherwise.
_LEAST_RATIO = 0.3, 0.02


class _Pairs(NamedTuple):
    """For each patch: two centres, their amplitudes and squared S/N, and the residual."""

    centres: Floats
    amplitudes: Floats
    scores: Floats
    left: Floats


def split_doubles(scene: Scene, noise: Noise, modes: Modes) -> Scene:
    """Try two pulses in place of each source whose misfit is above the usual."""
    tried = np.flatnonzero(scene.records["level"] > scene.usual_level)
    if not tried.size:
        return scene
    odd, pulse = scene.only(tried), scene.pulse
    taps, weights = noise.spectrum.whiten(pulse.taps, pulse.shape), odd.cut(noise.weights)
    offsets = odd.centres - odd.nearest
    single = odd.amplitudes[:, None] * (tap_weights(offsets)[0] @ taps)
    missed = odd.cut(noise.residual(scene)) + noise.spectrum.whiten(odd.own, pulse.shape)

    # The second pulse starts nearby, where the first one misses most.
    wanted = np.sign(odd.amplitudes)[:, None] * missed * (weights > 0)
    match = correlate_centred(
        wanted.reshape(-1, *pulse.shape), modes.template.reshape(pulse.shape), False
    )
    places = np.indices(pulse.shape).reshape(pulse.ndim, -1).T - pulse.radius
    is_near = np.linalg.norm(places, axis=1) <= 5 * pulse.width
    second = places[is_near][match.reshape(len(odd), -1)[:, is_near].argmax(axis=1)]
    start = np.stack([offsets, second], axis=1), np.outer(odd.amplitudes, [0.7, 0.3])
    pairs = _fit_pairs(pulse, taps, missed + single, weights, *start)

    heights = odd.amplitudes * np.sqrt(weights @ modes.template**2) / np.linalg.norm(modes.template)

    def cost(residuals: Floats) -> tuple[Floats, Floats]:
        """That of each patch with its best δ, and the χ² that a δ could take beyond noise."""
        parts = (np.sqrt(weights) * residuals) @ modes.whitened.T
        shapes = modes.costs(parts, np.ones_like(parts), heights) + unusualness(scene.usual_level)
        return np.vecdot(residuals**2, weights) + shapes.min(axis=1), np.sum(parts**2 - 1, axis=1)

    (one, before), (two, after) = cost(missed), cost(pairs.left)
    sizes = np.sign(odd.amplitudes)[:, None] * pairs.amplitudes
    is_double = (one - two > _PRICE) & (after < _LEFT * before) & (pairs.scores.min(axis=1) > SURE)
    is_double &= sizes.min(axis=1) > _LEAST_RATIO[pulse.ndim > 1] * np.abs(sizes).max(axis=1)
    # Two neighbours may both have found the same newcomer.
    for neighbours in sorted(odd.tree.query_pairs(8 * pulse.width)):
        if is_double[list(neighbours)].all():
            is_double[min(neighbours, key=lambda j: one[j] - two[j])] = False
    if not is_double.any():
        return scene
    centres = (odd.nearest[:, None] + pairs.centres)[is_double].reshape(-1, pulse.ndim)
    others = scene.only(np.delete(np.arange(len(scene)), tried[is_double]))
    return others.plus(centres, pairs.amplitudes[is_double].ravel())


def _fit_pairs(
    pulse: Pulse,
    taps: Floats,
    patches: Floats,
    weights: Floats,
    centres: Floats,
    amplitudes: Floats,
) -> _Pairs:
    """Fit two whitened pulses to each patch, by Gauss-Newton steps of at most one width."""
    count, ndim, step = len(patches), pulse.ndim, np.zeros((len(patches), 2, 1 + pulse.ndim))
    for _ in range(8):
        amplitudes, centres = amplitudes + step[..., 0], centres + step[..., 1:]
        nearest = np.rint(centres).astype(np.intp).reshape(-1, ndim)
        stamps = tap_weights(centres.reshape(-1, ndim) - nearest) @ taps
        stamps = shifted(stamps, nearest, pulse.shape).reshape(1 + ndim, count, 2, -1)
        left = patches - np.sum(stamps[0] * amplitudes[..., None], axis=1)
        stamps[1:] *= amplitudes[..., None]
        rows = stamps.transpose(1, 2, 0, 3).reshape(count, 2 + 2 * ndim, -1)
        weighted = rows * weights[:, None]
        gram = weighted @ rows.mT
        inverse = np.linalg.inv(gram + np.eye(2 + 2 * ndim) * (1e-5 * gram + 1e-100))
        step = (inverse @ (weighted @ left[..., None])).reshape(count, 2, 1 + ndim)
        step /= np.maximum(np.abs(step[..., 1:]).max(axis=(1, 2), keepdims=True) / pulse.width, 1)
    variances = np.abs(inverse.diagonal(axis1=1, axis2=2)[:, :: 1 + ndim])
    return _Pairs(centres, amplitudes, amplitudes**2 / variances, left)
