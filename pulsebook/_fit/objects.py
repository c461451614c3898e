"""From the fitted sources to the objects that are listed. This never changes the model.

A large galaxy, a trail or a saturated star may take several sources to draw. There is one rule: a
piece that does not stand out from its object is not listed, and its light goes to that object.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.extents import long_axes
from pulsebook._fit.noise import Noise
from pulsebook._fit.robust import along, blurred, is_on_ridge, n_averaged
from pulsebook._fit.sources import Sources

# A source is wide if its extent's σ is this many widths of the pulse, and this many samples.
_WIDE = 1.5
# It is a line if it is this many times as long as it is wide.
_THIN = 3.0
# A point is on its axis within this many widths of the pulse.
_ON_AXIS = 0.6
# Sources within so many samples are one. So are a core and a halo within this share of their σ.
_UNRESOLVED, _CENTRAL = 1.2, 0.4
# An object's pieces lie within this many σ of it, and are at most this many times as high.
_OUTSKIRTS, _HIGHER = 5.0, 2.0
# A source has a peak of its own if the light beside it dips by this share, and by so many σ.
_DIP, _DIP_SIGMAS = 0.2, 3.0
# A point without a peak is still a star on a slope, unless it is this small a share of the light
# there, or the light rises by less than this factor, as along a trail.
_SMALL, _LEVEL = 0.15, 1.6
# An object has the place and the extent of its largest piece, if that holds this share of it.
_MOST = 2 / 3
# A chain reaches this many widths to both sides of a link. This share may be links by chance, plus
# so many times the crowding.
_CHAIN, _FEW, _BY_CROWDING = 6, 0.1, 1.5


def is_wide(sources: Sources) -> Bools:
    return sources.lengths > _WIDE * max(sources.pulse.width, 1)


def is_line(sources: Sources) -> Bools:
    narrowest = np.sqrt(np.linalg.eigvalsh(sources.spreads)[:, 0])
    return np.asarray(sources.lengths > _THIN * narrowest)


def in_chains(sources: Sources, light: Floats) -> Bools:
    """The points that lie along a line of light, unless so few may do that by chance."""
    width = sources.pulse.width
    is_link = is_on_ridge(blurred(light, width), sources.centers, _CHAIN * width)
    is_link &= ~sources.is_extended
    by_chance = _FEW + _BY_CROWDING * sources.crowding(np.ones(sources.shape, dtype=bool))
    return np.asarray(is_link & (is_link.sum() > max(by_chance * len(sources), 1)))


def object_numbers(sources: Sources, light: Floats, fits_poorly: Bools, noise: Noise) -> Ints:
    """For each source, the number of its object. Fixed sources are objects of their own."""
    count, sizes = len(sources), np.abs(sources.amplitudes)
    is_host = fits_poorly | is_wide(sources)
    pieces, hosts = _neighbours(sources, is_host | sources.is_extended)
    arms = (sources.centers[pieces] - sources.centers[hosts])[..., None]
    gaps = np.linalg.norm(arms[..., 0], axis=1)
    joint = sources.spreads[pieces] + sources.spreads[hosts]
    sigmas = np.sqrt((arms.mT @ np.linalg.solve(joint, arms)).ravel())

    is_concentric = (sigmas < _CENTRAL) & (gaps < 1.5 * sources.pulse.width)
    is_same = (gaps < _UNRESOLVED) | is_concentric
    # A line runs past many places, so a point is its core only at its very middle.
    is_thin, is_point = is_line(sources) & is_wide(sources), ~sources.is_extended
    is_mixed = is_thin[pieces] & is_point[hosts] | is_thin[hosts] & is_point[pieces]
    is_same &= ~is_mixed | (gaps < _CENTRAL * sources.pulse.width)
    is_part = is_host[hosts] & (sigmas < _OUTSKIRTS)
    is_part[is_part] = _blends_in(
        sources, pieces[is_part], hosts[is_part], light, fits_poorly, noise
    )

    # Each piece joins its nearest host only, and a host joins only a larger one. So two stars
    # are never joined through the glow between them.
    is_smaller = (sizes[pieces] < sizes[hosts]) | (hosts < sources.n_fixed)
    joins = (is_same & is_smaller) | (is_part & (is_smaller | ~is_host[pieces]))
    joins = np.flatnonzero(joins & (pieces >= sources.n_fixed))
    joins = joins[np.argsort(-sigmas[joins])]
    parents = np.arange(count)
    parents[pieces[joins]] = hosts[joins]
    links = sparse.csr_matrix((np.ones(count), (np.arange(count), parents)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1], np.intp)


def _neighbours(sources: Sources, reaches_far: Bools) -> tuple[Ints, Ints]:
    """All pairs of sources that may belong together, in both orders."""
    reaches = np.where(reaches_far, 2 * sources.reaches, max(_UNRESOLVED, sources.pulse.width))
    found = KDTree(sources.centers).query_ball_point(sources.centers, reaches)
    firsts, seconds = np.repeat(np.arange(len(sources)), [*map(len, found)]), np.concatenate(found)
    firsts, seconds = firsts[firsts != seconds], seconds[firsts != seconds]
    return np.append(firsts, seconds), np.append(seconds, firsts)


def _blends_in(
    sources: Sources, pieces: Ints, hosts: Ints, light: Floats, fits_poorly: Bools, noise: Noise
) -> Bools:
    """Whether each piece fails to stand out, on the line from it to its host."""
    signs, heights, blur = np.sign(sources.amplitudes), sources.heights, sources.pulse.width / 2
    ends = sources.centers[pieces], sources.centers[hosts]
    profiles = signs[pieces] * along(blurred(light, blur), *ends, n_steps=30)
    level = profiles[0]
    sigmas = sources.at_centers(noise.sky) * noise.scatter / n_averaged(blur, light.ndim) ** 0.5
    has_peak = level - profiles.min(axis=0) > np.maximum(_DIP * level, _DIP_SIGMAS * sigmas[pieces])

    gaps = np.linalg.norm(np.subtract(*ends), axis=1)
    is_on_flank = fits_poorly[hosts] & (gaps < 1.5 * sources.reaches[hosts])
    is_star = ~(sources.is_extended[pieces] | fits_poorly[pieces] | is_on_flank)
    # What lies on the axis of a line is a part of it, even where that line brightens.
    axes = long_axes(sources.extents[hosts])
    along_axis = np.sum(np.subtract(*ends) * axes, axis=1) / (sources.lengths[hosts] + 1e-9)
    is_star &= ~(
        is_line(sources)[hosts] & (gaps**2 - along_axis**2 < (_ON_AXIS * sources.pulse.width) ** 2)
    )
    is_star &= (heights[pieces] > _SMALL * level) & (profiles.max(axis=0) > _LEVEL * level)
    # A source of the rarer sign on an object only corrects that object's shape.
    is_flaw = signs[pieces] * signs.sum() < 0
    blends_in = np.where(signs[pieces] == signs[hosts], ~(has_peak | is_star), is_flaw)
    return np.asarray(blends_in & (heights[pieces] < _HIGHER * heights[hosts]))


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
    return is_wide(pieces) & ~objects.is_extended[numbers]
