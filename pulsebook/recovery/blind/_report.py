"""From stage 3's sources to a `PulseStream`: which to report, and which part of the pulse."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from pulsebook._checks import Floats, Ints, Shape
from pulsebook.recovery._core.least_squares import PulseProblem
from pulsebook.recovery.blind._sources import Sources
from pulsebook.stream import PulseStream


def as_stream(problem: PulseProblem, sources: Sources) -> tuple[PulseStream, Floats]:
    """The brightest sure sources that the model allows, and their sub-sample offsets."""
    model, layout = problem.model, sources.layout
    stamp, shift = _centred(sources)
    pulse, corner = _window(stamp, model.pulse_shape)
    nearest = np.rint(layout.centres + shift).astype(np.intp)
    positions = nearest + corner
    if model.periodic:
        positions %= model.shape
    # Of a source beyond the edge only a wing shows, which says little about its place or height.
    inside_share = np.vecdot(sources.stamps, sources.stamps)
    is_sure = (sources.chances > 0.95) & (inside_share > 0.25)
    is_patch = ~_stands_out(sources)
    ranked = np.argsort(-(sources.amplitudes**2) * inside_share)
    ranked = ranked[(is_sure & ~is_patch)[ranked]]
    kept = ranked[problem.separated(positions[ranked], model.n_spikes)]
    kept = kept[np.lexsort(positions[kept].T[::-1])]
    amplitudes = sources.amplitudes[kept]
    if kept.size and is_patch.any():  # what cannot be told apart from a pulse counts towards it
        distances, owners = _tree(sources, kept).query(layout.centres[is_patch])
        inside = distances <= min(model.pulse_shape) / 2
        np.add.at(amplitudes, owners[inside], sources.amplitudes[is_patch][inside])
    amplitudes *= problem.scale
    stream = PulseStream(model.shape, positions[kept], amplitudes, pulse, periodic=model.periodic)
    return stream, (layout.centres + shift - nearest)[kept]


def _tree(sources: Sources, which: Ints | slice) -> KDTree:
    model = sources.layout.profile.model
    return KDTree(sources.layout.centres[which], boxsize=model.shape if model.periodic else None)


def _centred(sources: Sources) -> tuple[Floats, Floats]:
    """Resample a star-like pulse so that its core lies on a sample; also return the shift.

    The fit leaves this open: moving the pulse one way and every source the other changes nothing.
    """
    profile, pulse = sources.layout.profile, sources.pulse
    shift = np.array(ndimage.center_of_mass(pulse**2)) - profile.radius
    if np.abs(shift).max() > 0.4 or pulse.min() < -0.1 * pulse.max():
        return pulse, np.zeros_like(shift)
    factors = profile.factors(shift[:, None, None] + profile.steps)
    return profile.stamps(sources.weights, factors).reshape(profile.shape), shift


def _window(stamp: Floats, shape: Shape) -> tuple[Floats, Ints]:
    """Cut the model's window out of the pulse; also return its corner, from the pulse's centre."""
    sides = np.array(shape)
    padded = np.pad(stamp, max(sides))
    # Centre it on the peak, unless another window holds clearly more of the energy.
    held = ndimage.uniform_filter(padded**2, sides, mode="constant")
    middle = np.rint(ndimage.center_of_mass(padded**4)).astype(np.intp)
    if held[tuple(middle)] < 0.98 * held.max():
        middle = np.array(np.unravel_index(held.argmax(), held.shape))
    corner = middle - sides // 2
    return padded[tuple(map(slice, corner, corner + sides))], corner - len(padded) // 2


def _stands_out(sources: Sources) -> NDArray[np.bool_]:
    """Tell real pulses from the small sources that merely patch a bright neighbour's wings."""
    profile, centres = sources.layout.profile, sources.layout.centres
    model, heights = profile.model, np.abs(sources.amplitudes)
    if len(heights) < 2:
        return np.ones(len(heights), dtype=bool)
    # wings[r] is the most that the pulse reaches at distance r or beyond, as a share of its peak.
    radii = np.rint(np.linalg.norm(np.indices(profile.shape) - profile.radius, axis=0)).astype(int)
    rings = ndimage.maximum(np.abs(sources.pulse), radii, np.arange(profile.radius + 1))
    wings = np.maximum.accumulate(rings[::-1])[::-1] / max(rings)

    distances, neighbours = _tree(sources, slice(None)).query(centres, k=min(len(heights), 24))
    reach = 0.7 * profile.radius  # beyond this, the fitted wings give way to a power law
    glare = np.interp(np.minimum(distances, reach), np.arange(len(wings)), wings)
    glare *= (reach / np.maximum(distances, reach)) ** model.ndim
    return np.asarray(
        (heights[:, None] >= np.minimum(2 * glare, 0.3) * heights[neighbours]).all(axis=1)
    )
