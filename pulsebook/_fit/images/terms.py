"""The terms of an image's pulse, in groups, from the plainest to the finest.

First come a Gaussian core, wings and flanks, then rings, then grids of bumps. Each is scaled to the
largest size that it may plausibly have, beside a core of height 1.
"""

from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.pulse import Pulse, at_knots, knot_places, outer_by_row, squared_radii
from pulsebook._fit.robust import blurred

# The most bumps to either side of the centre: on the finest grid, and on each coarser one.
# More hold further rings, and take longer.
_GRID = 4, 3
# The exponents β of Moffat's profile, which describes the wings of most stars.
_WINGS = (3.0, 2.0)
# Rings and grids reach this share of the stamp. Beyond it they would draw the sky.
_DETAILED = 0.55
# The variances that are tried for a group, as multiples of the noise in its best direction.
_STRENGTHS = np.geomspace(0.3, 1e12, 40)

# The core is as good as free: it may change by this many times its size.
_FREE = 10
# Its flank may differ from a Gaussian's by this share of the peak.
_FLANK = 0.3
# A pulse of its own shape is drawn where its envelope has this share of its peak, by at most so
# many cosines, with this share of the strongest one's power. More would only take longer.
_FADED, _MOST_OWN, _WEAKEST = 0.005, 150, 1e-5
# That envelope is smoothed over so many widths. More lets the shape change faster, with more noise.
_ENVELOPE = 0.7


class Terms(NamedTuple):
    """The terms as knots and as values there, the number in each group, and which are the wings."""

    knots: Floats
    values: Floats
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
    wings = [fade * (1 + radii / (2 * beta - 1)) ** -beta for beta in _WINGS]
    flanks = list[Floats]()
    if guess is not None:  # it changes its width only if need be
        cores = [_FREE * guess.knots.reshape(1, -1), np.array(widths)]
    elif pulse.is_blob:
        cores = [_FREE * np.array([core, *widths])]
        # These make the core's flank steeper or gentler. Finer terms would draw that only at the
        # offsets that a few stars happen to have.
        flanks = [_FLANK * core * (np.e * radii / (2 * k)) ** k for k in (2, 3)]
    else:
        cores = [_own_terms(pulse)]
    plain = [np.atleast_2d(group) for group in (*cores, *wings, flanks) if len(group)]
    first = np.vstack(plain)
    knots, values, groups = _details(pulse.scale, radius, ndim)
    return Terms(
        knots=np.vstack([first, knots]),
        values=np.vstack([_values(first, radius, ndim), values]),
        groups=[*map(len, plain), *groups],
        wings=sum(map(len, cores)) + np.arange(len(wings)),
    )


def _own_terms(pulse: Pulse) -> Floats:
    """Cosines that are strong where the pulse has its energy, both in place and in frequency."""
    envelope = np.sqrt(np.abs(blurred(pulse.knots**2, _ENVELOPE * pulse.width)))
    envelope /= envelope.max()
    box = ndimage.find_objects(1 * (envelope > _FADED))[0]
    weights = envelope[box]
    power = blurred(fft.dctn(pulse.knots[box], norm="ortho") ** 2, 1) / np.mean(weights**2)
    strongest = np.argsort(-power, axis=None)[:_MOST_OWN]
    strongest = strongest[power.flat[strongest] > _WEAKEST * power.max()]
    spectra = np.zeros((len(strongest), power.size))
    spectra[np.arange(len(strongest)), strongest] = np.sqrt(power.flat[strongest])
    cosines = fft.idctn(spectra.reshape(-1, *power.shape), axes=range(-pulse.ndim, 0), norm="ortho")
    terms = np.zeros((len(cosines), *pulse.knots.shape))
    terms[:, *box] = weights * cosines
    return terms.reshape(len(terms), -1)


def _values(knots: Floats, radius: int, ndim: int) -> Floats:
    """`at_knots`, for a stack of flattened splines."""
    stack = knots.reshape(len(knots), *(4 * radius + 5,) * ndim)
    return at_knots(stack, ndim).reshape(knots.shape)


@lru_cache(maxsize=6)
def _details(scale: float, radius: int, ndim: int) -> tuple[Floats, Floats, list[int]]:
    """Rings and then grids: their knots, their values, and the number in each group."""
    spacing = max(0.7 * scale, min(scale, 1), 0.7)
    distances = np.linalg.norm(knot_places(radius, ndim), axis=0).ravel()
    groups = _rings(distances, spacing, radius) + _grids(spacing, radius, ndim)
    knots = np.concatenate([np.empty((0, len(distances))), *groups])
    # The sky can cancel a wide term, so the data alone would not keep it small.
    from_center = distances[knots.argmax(axis=1), None]
    knots *= 0.3 / (1 + (from_center / (2 * scale)) ** 2) ** 1.5
    return knots, _values(knots, radius, ndim), [len(group) for group in groups]


def _rings(distances: Floats, spacing: float, radius: int) -> list[Floats]:
    """Ever wider rings, in an inner and an outer group."""
    middles = spacing * 1.3 ** np.arange(-1, 12)
    middles = middles[middles < _DETAILED * radius, None]
    rings = _bump((distances - middles) / np.maximum(middles / 5, 0.5))
    return [half for half in np.array_split(rings, 2) if len(half)]


def _grids(spacing: float, radius: int, ndim: int) -> list[Floats]:
    """Bumps on ever coarser grids. A group is one shell about the centre; the nearest is first."""
    steps, shells = knot_places(radius, 1)[0], []
    most, most_if_coarse = _GRID if ndim == 2 else (1, 1)
    while (count := min(most, int(_DETAILED * radius / spacing - 1.7))) >= 1:
        places = np.indices((2 * count + 1,) * ndim).reshape(ndim, -1).T - count
        places = places[np.linalg.norm(places, axis=1) <= count + 0.5]
        along_axes = _bump((steps / spacing - places.T[..., None]) / 0.55)
        bumps = reduce(outer_by_row, along_axes)
        far = np.linalg.norm(places, axis=1)
        numbers = np.ceil(np.maximum(far - 0.5, 0.1))
        for number in np.unique(numbers):
            reach = spacing * (far[numbers == number].max() - 0.5)
            shells.append((reach, bumps[numbers == number]))
        spacing, most = 2 * spacing, most_if_coarse
    return [bumps for _, bumps in sorted(shells, key=lambda shell: shell[0])]


def _bump(offsets: Floats) -> Floats:
    """A Gaussian of σ = 1. Its far tail is held up, as subnormal numbers are slow."""
    return np.asarray(np.exp(-0.5 * np.minimum(np.abs(offsets), 9) ** 2))


def posterior(
    gram: Floats, projections: Floats, terms: Terms, penalty: float
) -> tuple[Floats, Floats]:
    """The mean and the covariance of the terms' weights, from their normal equations."""
    spreads = np.sqrt(_prior_variances(gram, projections, terms.groups, penalty))
    while True:
        kept = np.ix_(*[np.flatnonzero(spreads)] * 2)
        scales, covariance = np.outer(spreads, spreads)[kept], np.zeros_like(gram)
        system = scales * gram[kept]
        covariance[kept] = scales * np.linalg.inv(system + np.diag(1 + 1e-10 * system.diagonal()))
        chosen = covariance @ projections
        if not (chosen[terms.wings] < 0).any():  # it would dig a moat for the sky to fill
            return chosen, covariance
        spreads[terms.wings[chosen[terms.wings].argmin()]] = 0


def _prior_variances(
    gram: Floats, projections: Floats, groups: list[int], penalty: float
) -> Floats:
    """Give each group in turn the variance that makes the data likeliest, or 0 if it gains little.

    This is automatic relevance determination, in one pass.
    """
    variances, ends = np.zeros(len(gram)), np.cumsum(groups)
    left, unexplained = gram.copy(), projections.copy()  # given the groups taken so far
    for start, end in zip(ends - groups, ends, strict=True):
        strengths, axes = np.linalg.eigh(left[start:end, start:end])
        if strengths[-1] <= 1e-10 * abs(gram[start, start]):
            continue
        strengths = np.maximum(strengths, 1e-9 * strengths[-1])
        parts = unexplained[start:end] @ axes
        tried = np.minimum(_STRENGTHS / strengths[-1], 1)
        ratios = np.outer(tried, strengths)
        gains = np.sum(parts**2 / strengths * ratios / (1 + ratios) - np.log1p(ratios), axis=1)
        if start and gains.max() < penalty:
            continue
        variances[start:end] = tried[gains.argmax()] if start else 1
        coupling = left[end:, start:end] @ axes
        taken = coupling / (strengths + 1 / variances[start])
        left[end:, end:] -= taken @ coupling.T
        unexplained[end:] -= taken @ parts
    return variances
