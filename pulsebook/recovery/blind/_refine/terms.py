"""The terms that the pulse is made of, in groups, from the plainest to the finest.

First come a Gaussian core and wings, then rings, then grids of bumps. Each term is scaled to the
largest size that it may plausibly have, beside a core of height 1.
"""

from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pulsebook._checks import Floats, Ints
from pulsebook.recovery.blind._refine.pulse import Pulse, knot_places, squared_radii, tap_weights

# The most bumps to either side of the centre, by the number of axes: on the finest grid, and on
# each coarser one. More hold a longer tail or further rings, and take longer.
_GRID = {1: (16, 12), 2: (4, 3)}
# The exponents β of Moffat's profile, which describes the wings of most stars.
_WINGS = (3.0, 1.5)


class Terms(NamedTuple):
    """The terms as knots and as stamps, the number in each group, and which are the wings."""

    knots: Floats
    stamps: Floats
    groups: list[int]
    wings: Ints


def terms_for(pulse: Pulse, guess: Pulse | None) -> Terms:
    """The terms that suit a pulse. A `guess` takes the place of the Gaussian core."""
    ndim, radius = pulse.ndim, pulse.radius
    places = knot_places(radius, ndim).reshape(ndim, -1)
    radii = squared_radii(places, (guess or pulse).core)
    core = np.exp(-np.minimum(radii, 200) / 2)
    # The core's derivatives with respect to its covariance let it change its width and its tilt.
    widths = [core * a * b / 2 for a, b in combinations_with_replacement(places / pulse.width, 2)]
    # The wings fade out, so as to leave no step at the stamp's edge.
    fade = np.maximum(1 - (np.sum(places**2, axis=0) / (radius + 1) ** 2) ** 2, 0) ** 2
    wings = [fade * (1 + radii / (2 * beta - 1)) ** -beta for beta in _WINGS if ndim > 1]
    first = np.array([core if guess is None else guess.knots.ravel(), *widths, *wings])
    knots, stamps, groups = _details(pulse.scale, radius, ndim)
    return Terms(
        np.vstack([first, knots]),
        np.concatenate([either_side(first, radius, ndim), stamps]),
        [*([1 + len(widths)] if guess is None else [1, len(widths)]), *[1] * len(wings), *groups],
        1 + len(widths) + np.arange(len(wings)),
    )


def either_side(knots: Floats, radius: int, ndim: int) -> Floats:
    """Splines, sampled a quarter of a sample to either side: shape (splines, 2, samples)."""
    sides, samples = [], np.arange(2 * radius + 1)[:, None]
    for taps in tap_weights(np.array([[-0.25], [0.25]]))[0]:
        values = knots.reshape(-1, *(4 * radius + 5,) * ndim)
        for _ in range(ndim):  # each pass turns the last axis of knots into a first of samples
            values = np.moveaxis(values[..., 2 * samples + np.arange(5)] @ taps, -1, 1)
        sides.append(values.reshape(len(knots), len(samples) ** ndim))
    return np.stack(sides, axis=1)


def grid_of_bumps(
    steps: Floats, ndim: int, width: float, spacing: float, count: int
) -> tuple[Floats, Floats]:
    """Gaussians of height 1, up to `count` spacings from the centre; and each one's distance.

    They are sampled at `steps` along every axis, and flattened.
    """
    places = np.indices((2 * count + 1,) * ndim).reshape(ndim, -1).T - count
    places = spacing * places[np.linalg.norm(places, axis=1) <= count + 0.5]
    factors = np.exp(-0.5 * np.minimum(np.abs(steps - places.T[..., None]) / width, 9) ** 2)
    bumps = reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(len(a), -1), factors)
    return bumps, np.linalg.norm(places, axis=1)


@lru_cache(maxsize=6)
def _details(scale: float, radius: int, ndim: int) -> tuple[Floats, Floats, list[int]]:
    """Rings and grids, the nearest first."""
    steps, spacing = knot_places(radius, 1)[0], max(0.7 * scale, min(scale, 1), 0.7)
    distances = np.linalg.norm(knot_places(radius, ndim), axis=0).ravel()
    groups: list[tuple[float, Floats]] = []
    if ndim > 1:
        middles = spacing * 1.3 ** np.arange(-1, 12)
        middles = middles[middles < 0.75 * radius, None]
        rings = np.exp(
            -0.5 * np.minimum(np.abs(distances - middles) / np.maximum(middles / 5, 0.5), 9) ** 2
        )
        groups += [(0, half) for half in np.array_split(rings, 2) if len(half)]
    most, coarser = _GRID.get(ndim, (1, 1))
    while (count := min(most, int(radius / spacing - 1.7))) >= (3 if ndim == 1 else 1):
        bumps, far = grid_of_bumps(steps, ndim, 0.55 * spacing, spacing, count)
        shells = np.ceil(np.maximum(far / spacing - 0.5, 0.1) / (4 if ndim == 1 else 1))
        groups += [
            (far[shells == s].max() - spacing / 2, bumps[shells == s]) for s in np.unique(shells)
        ]
        spacing, most = 2 * spacing, coarser
    ordered = [terms for _, terms in sorted(groups, key=lambda group: group[0])]
    knots = np.concatenate([np.empty((0, len(distances))), *ordered])
    # The sky can cancel a wide term, so the data alone would not keep it small.
    if ndim == 1:
        knots *= np.minimum(3 * scale / knots.sum(axis=1, keepdims=True), 0.5)
    else:
        knots *= 0.3 / (1 + (distances[knots.argmax(axis=1), None] / (2 * scale)) ** 2) ** 1.5
    return knots, either_side(knots, radius, ndim), [len(group) for group in ordered]
