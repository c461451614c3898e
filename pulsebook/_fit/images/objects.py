"""From the fitted sources to the objects that are listed. This never changes the model.

A large galaxy, a trail or a saturated star may take several sources to draw. There is one rule: a
piece without a peak of its own is not listed, and its light goes to its object. A point that fits
is a star and no piece, unless it is a galaxy's nucleus; or, outside a crowd, if it fills a gap in a
line or is slight beside a source that fits poorly.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import along, blurred, is_on_ridge, n_averaged
from pulsebook._fit.sources import Sources

# A point is slight beside a source that fits poorly, if it has at most this share of its light.
_SLIGHT = 0.05
# A point fills a gap if the light stays high for this many widths to both sides of it.
_GAP = 3
# From this crowding on, true stars often lack a peak of their own, so neither test says anything.
_CROWDED = 0.35
# An object's pieces lie within this many σ of it, and are at most this many times as high.
_OUTSKIRTS, _HIGHER = 5.0, 2.0
# A source has a peak of its own if the light beside it dips by this share, and by so many σ.
_DIP, _DIP_SIGMAS = 0.2, 3.0
# An object has the place and the extent of its largest piece, if that holds this share of it.
_MOST = 2 / 3
# A chain reaches this many widths to both sides of a link. This share may be links by chance, plus
# so many times the crowding.
_CHAIN, _FEW, _BY_CROWDING = 6, 0.1, 1.5
# A point is a link too if a line has this share of its height there.
_ON_LINE = 0.05


def in_chains(sources: Sources, light: Floats) -> Bools:
    """The points that lie along a line of light, unless so few may do that by chance."""
    width, lines = sources.pulse.width, sources.only(sources.is_line)
    is_link = is_on_ridge(blurred(light, width), sources.centers, _CHAIN * width)
    is_link |= np.abs(sources.at_centers(lines.light)) > _ON_LINE * sources.heights
    is_link &= ~sources.is_extended
    by_chance = _FEW + _BY_CROWDING * sources.crowding(np.ones(sources.shape, dtype=bool))
    return np.asarray(is_link & (is_link.sum() > max(by_chance * len(sources), 1)))


def object_numbers(sources: Sources, light: Floats, fits_poorly: Bools, noise: Noise) -> Ints:
    """For each source, the number of its object. Fixed sources are objects of their own."""
    count, sizes, width = len(sources), np.abs(sources.amplitudes), sources.pulse.width
    is_star, is_host = ~(sources.is_extended | fits_poorly), fits_poorly | sources.is_wide
    light, is_line = blurred(light, width / 2), sources.is_line
    pieces, hosts = _neighbours(sources, ~is_star)
    arms = (sources.centers[pieces] - sources.centers[hosts])[..., None]
    joint = sources.spreads[pieces] + sources.spreads[hosts]
    sigmas = np.sqrt((arms.mT @ np.linalg.solve(joint, arms)).ravel())

    # A core and its halo have one peak between them. The middle of a line is no special place.
    is_nested = np.linalg.norm(arms[..., 0], axis=1) < max(width, 1)
    is_nested &= ~(is_line[pieces] | is_line[hosts])
    is_near = is_host[hosts] & (sigmas < _OUTSKIRTS)
    is_slight = fits_poorly[hosts] & (sizes[pieces] < _SLIGHT * sizes[hosts])
    fills_gap = is_near & is_line[hosts]
    fills_gap[fills_gap] = is_on_ridge(light, sources.centers[pieces[fills_gap]], _GAP * width)
    is_sparse = sources.crowding(noise.usable) < _CROWDED
    is_part = is_near & (~is_star[pieces] | (is_slight | fills_gap) & is_sparse)
    is_part[is_part] = ~_has_own_peak(sources, pieces[is_part], hosts[is_part], light, noise)

    # Each piece joins its nearest host only, and a host joins only a larger one. So two stars
    # are never joined through the glow between them.
    is_smaller = (sizes[pieces] < sizes[hosts]) | (hosts < sources.n_fixed)
    joins = (is_nested & is_smaller) | (is_part & (is_smaller | ~is_host[pieces]))
    joins = np.flatnonzero(joins & (pieces >= sources.n_fixed))
    joins = joins[np.argsort(-sigmas[joins])]
    parents = np.arange(count)
    parents[pieces[joins]] = hosts[joins]
    links = sparse.csr_matrix((np.ones(count), (np.arange(count), parents)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1], np.intp)


def _neighbours(sources: Sources, which: Bools) -> tuple[Ints, Ints]:
    """Each of these sources with each that is within its reach, in both orders."""
    found = KDTree(sources.centers).query_ball_point(sources.centers, 2 * sources.reaches * which)
    firsts, seconds = np.repeat(np.arange(len(sources)), [*map(len, found)]), np.concatenate(found)
    firsts, seconds = firsts[firsts != seconds], seconds[firsts != seconds]
    return np.append(firsts, seconds), np.append(seconds, firsts)


def _has_own_peak(
    sources: Sources, pieces: Ints, hosts: Ints, light: Floats, noise: Noise
) -> Bools:
    """Whether the `light`, blurred by half a width, dips between each piece and its host."""
    signs, heights, blur = np.sign(sources.amplitudes), sources.heights, sources.pulse.width / 2
    ends = sources.centers[pieces], sources.centers[hosts]
    profiles = signs[pieces] * along(light, *ends, n_steps=30)
    level = profiles[0]
    sigmas = sources.at_centers(noise.sky) * noise.scatter / n_averaged(blur, light.ndim) ** 0.5
    has_peak = level - profiles.min(axis=0) > np.maximum(_DIP * level, _DIP_SIGMAS * sigmas[pieces])
    # A source of the rarer sign on an object only corrects that object's shape.
    is_flaw = signs[pieces] * signs.sum() < 0
    is_own = np.where(signs[pieces] == signs[hosts], has_peak, ~is_flaw)
    return np.asarray(is_own | (heights[pieces] > _HIGHER * heights[hosts]))


def as_objects(sources: Sources, numbers: Ints) -> Sources:
    """One source for each object: with all its light, and centred where that is highest."""
    objects, sizes = sources.merged(numbers), np.abs(sources.amplitudes)
    centers = replace(sources, amplitudes=sources.heights).merged(numbers).centers
    extents = objects.extents + 1e-9 * np.eye(len(sources.shape))
    is_main = sizes >= _MOST * np.bincount(numbers, sizes)[numbers]
    centers[numbers[is_main]] = sources.centers[is_main]
    extents[numbers[is_main]] = sources.extents[is_main]
    objects = replace(objects, centers=centers, extents=extents)
    fluxes = sources.amplitudes * sources.phase_factors * ~is_glow(sources, objects, numbers)
    return replace(objects, amplitudes=np.bincount(numbers, fluxes) / objects.phase_factors)


def is_glow(pieces: Sources, objects: Sources, numbers: Ints) -> Bools:
    """The wide pieces of a star. They are not counted, so that it is on the scale of the others."""
    return pieces.is_wide & ~objects.is_extended[numbers]
