"""The moves: which changes to the sources are worth a trial, and where. They decide nothing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Floats, Ints
from pulsebook._common.neighbours import correlate_centered, largest_nearby
from pulsebook._common.windows import gather
from pulsebook._fit.errors import find_errors
from pulsebook._fit.extents import WIDEST_EXTENT, as_matrices, clipped, long_axes, stepped_cusps
from pulsebook._fit.images.peaks import newcomers
from pulsebook._fit.model import Model
from pulsebook._fit.score import Score
from pulsebook._fit.sites import PROMISING, in_turns, share_no_source
from pulsebook._fit.sources import Sources
from pulsebook._fit.trials import Move, Sites, with_best_moves

# The estimate of what a drop loses is better, so that may exceed the price by this factor only.
_WEAK = 1.2
# An extended source is tried as at most so many points, on the peaks above this share of its own.
_MOST_PARTS, _OUTSKIRTS = 8, 0.1
# It is tried as a point or a pair only if its σ is below this many widths of the pulse. Two points
# are tried as one only within as many.
_COMPACT = 2.0
# It is tried as a group only if χ² under it exceeds this on average.
_POOR_FIT = 1.1
# Two sources are tried as one with a sharper cusp if they lie within this share of the larger σ.
_NESTED = 0.6
# A source may be a piece of an extended one, if it is at most this many times as high as that is
# there. At most so many are gathered at once.
_ABOVE, _MOST_PIECES = 3.0, 12


def add_sources(model: Model, score: Score, most: int) -> Model:
    """Try a new source at each peak of the matched filters."""
    least = PROMISING * score.per_source.min()
    new, gains = newcomers(model.sources, model.residual(score.samples), score.noise.weights, least)
    is_promising = gains > PROMISING * score.prices(new, groups=np.arange(len(new)))
    new = new.only(np.flatnonzero(is_promising)[: max(most - len(model.sources), 0)])
    new = new.unwrapped(among=model.sources)

    def moves(model: Model, sites: Sites, which: Ints) -> list[Move]:
        return [Move(np.arange(len(which)), 0, (new.only(which),))]

    return in_turns(model, score, new.centers, moves)


def revise_sources(model: Model, score: Score, most: int) -> Model:
    """Try to drop or merge the sources that are weak, and to split or extend those that misfit."""
    sources = model.sources
    if not len(sources):
        return model
    prices, residual, noise = score.prices(sources), model.residual(score.samples), score.noise
    # To drop a source raises χ² by the square of its S/N, if its neighbours are fitted again.
    errors = find_errors(sources, score.forgiving(residual)).marginal[:, 0]
    losses = (sources.amplitudes / errors) ** 2
    gains, blurs = _missing_blurs(sources, residual, noise.weights)
    is_weak, may_grow = losses < _WEAK * prices, len(sources) < most
    # The score does not see a saturated top that the model reaches, so it would not miss it.
    may_go = is_weak & ~sources.has_top_on(score.samples.saturated)
    misfits = (gains > PROMISING * prices) & may_grow
    excess = noise.weights * residual**2 - _POOR_FIT * noise.usable
    fits_poorly = sources.is_extended & may_grow
    fits_poorly[fits_poorly] = sources.only(fits_poorly).overlaps(excess) > 0
    chosen = np.flatnonzero(is_weak | misfits | sources.is_extended)
    chosen = chosen[np.argsort(-np.abs(sources.amplitudes[chosen]))]

    def moves(model: Model, sites: Sites, which: Ints) -> list[Move]:
        # An earlier move may have taken a source away.
        at = np.flatnonzero(sites.members[:, 0] >= 0)
        own, which = model.sources.only(sites.members[at, 0]), chosen[which[at]]
        is_point, residual = ~own.is_extended, model.residual(score.samples)
        is_poor = fits_poorly[which] & ~is_point
        may_merge = (is_weak[which] | ~is_point) & (sites.members[at, 1] >= 0)
        lacks_blur = is_point & misfits[which]
        widened = replace(own.only(lacks_blur), extents=blurs[which[lacks_blur]])
        return [
            Move(at[may_go[which]], 1),
            *_merges(model.sources, sites.members[at[may_merge], :2], at[may_merge]),
            Move(at[lacks_blur], 1, (widened,)),
            Move(at[lacks_blur], 1, _halves(widened)),
            *_as_points(own.only(~is_point), at[~is_point]),
            *_other_cusps(own.only(~is_point), at[~is_point], residual, noise.weights),
            *_shattered(own.only(is_poor), at[is_poor], residual),
        ]

    return in_turns(model, score, sources.centers[chosen], moves)


def gather_pieces(model: Model, score: Score) -> Model:
    """Try one extended source in place of itself and all the lower sources that lie on it.

    A ring of points about a core can draw a galaxy so well that none of them could go alone.
    """
    sources = model.sources
    hosts = np.flatnonzero(sources.is_extended)
    hosts = hosts[np.argsort(-sources.heights[hosts])]
    if not len(hosts):
        return model
    near = sources.neighbours(_MOST_PIECES)[hosts]
    arms = sources.centers[near] - sources.centers[hosts, None]
    squares = np.sum(arms @ np.linalg.inv(sources.spreads[hosts]) * arms, axis=2)
    shares = sources.heights[near] / sources.heights[hosts, None]
    is_piece = shares <= np.minimum(_ABOVE * np.exp(-squares / 2), 1)
    members = np.where(is_piece, near, -1)[is_piece.sum(axis=1) > 1]
    members = members[share_no_source(members)]
    if not len(members):
        return model
    merged = sources.only(members[members >= 0]).merged(np.nonzero(members >= 0)[0])
    merged = replace(merged, extents=clipped(merged.extents, WIDEST_EXTENT * sources.pulse.width))
    at, cusps = np.arange(len(members)), sources.cusps[members[:, 0]]
    moves = [
        Move(at, members.shape[1], (replace(merged, cusps=stepped_cusps(cusps, n_steps)),))
        for n_steps in (-1, 0, 1)
    ]
    return with_best_moves(model, score, Sites(merged.nearest, members), moves)


def _merges(sources: Sources, pairs: Ints, at: Ints) -> Iterator[Move]:
    """One source in place of two. A core and its halo may be one with a sharper cusp."""
    if not len(at):
        return
    merged = sources.only(pairs.ravel()).merged(np.arange(pairs.size) // 2)
    extents = clipped(merged.extents, WIDEST_EXTENT * sources.pulse.width)
    merged = replace(merged, extents=extents, cusps=sources.cusps[pairs].max(axis=1))
    n_extended = sources.is_extended[pairs].sum(axis=1)
    yield Move(at[n_extended == 2], 2, (merged.only(n_extended == 2),))

    gaps = np.linalg.norm(np.subtract(*sources.centers[pairs.T]), axis=1)
    is_close = (gaps < _COMPACT * sources.pulse.width) & (n_extended == 0)
    yield Move(at[is_close], 2, (merged.like(merged.centers, merged.amplitudes).only(is_close),))

    is_nested = gaps < _NESTED * sources.blurs[pairs].max(axis=1)
    for n_steps in 1, 2:
        cusps = stepped_cusps(merged.cusps, n_steps)
        yield Move(at[is_nested], 2, (replace(merged, cusps=cusps).only(is_nested),))


def _as_points(own: Sources, at: Ints) -> Iterator[Move]:
    """A point, or two points, in place of an extent."""
    is_compact = own.lengths < _COMPACT * own.pulse.width
    compact = own.only(is_compact)
    yield Move(at[is_compact], 1, (compact.like(compact.centers, compact.amplitudes),))
    yield Move(at[is_compact], 1, _halves(compact))


def _other_cusps(own: Sources, at: Ints, residual: Floats, weights: Floats) -> Iterator[Move]:
    """A sharper profile where light is left over in the middle, and a flatter one if it lacks."""
    cores = own.cores
    weighted = cores.stamps * cores.cut(weights)
    left = np.sum(weighted * cores.cut(residual), axis=1) * np.sign(own.amplitudes)
    is_clear = left**2 > np.sum(weighted * cores.stamps, axis=1)
    cusps = stepped_cusps(own.cusps, np.sign(left) * is_clear)
    is_new = cusps != own.cusps
    yield Move(at[is_new], 1, (replace(own, cusps=cusps).only(is_new),))


def _halves(extended: Sources) -> tuple[Sources, ...]:
    """Two points with the same spread along the long axis."""
    arms, halves = long_axes(extended.extents), extended.amplitudes / 2
    return tuple(extended.like(extended.centers + side * arms, halves) for side in (-1, 1))


def _shattered(own: Sources, at: Ints, residual: Floats) -> Iterator[Move]:
    """In place of an extended source, a point on each peak of its light. It may be a group."""
    core = own.pulse.on_stamp(own.pulse.core_radius).centered
    for which, indices, drawn in own.extended_boxes():
        side = round(indices.shape[1] ** (1 / core.ndim))
        for j, box, shape in zip(which, indices, drawn[:, 0], strict=True):
            light = gather(residual, box) / own.amplitudes[j] + shape * (box < residual.size)
            shares = correlate_centered(light.reshape([side] * core.ndim), core, periodic=False)
            is_peak = (shares == largest_nearby(shares, (3,) * core.ndim, False)) & (shares > 0)
            places = np.argwhere(is_peak & (shape > _OUTSKIRTS * shape.max()).reshape(shares.shape))
            if 2 <= len(places) <= _MOST_PARTS:
                amplitudes = own.amplitudes[j] * shares[*places.T] / np.sum(core**2)
                centers = places + own.nearest[j] - side // 2
                points = map(own.like, centers[:, None], amplitudes[:, None])
                yield Move(at[[j]], 1, tuple(points))


def _missing_blurs(sources: Sources, residual: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """About what an extent would gain for each point, and that extent: one least-squares step."""
    cores, ndim = sources.cores, residual.ndim
    barely = cores.like(cores.centers, cores.amplitudes, 1e-9 * np.eye(ndim))
    slopes = barely.in_boxes(cores.nearest, cores.pulse.radius, slopes=True)
    weighted = slopes * cores.cut(weights)[:, None]
    normal = weighted @ slopes.mT
    normal += (1e-6 * normal.max(axis=(1, 2), keepdims=True) + 1e-200) * np.eye(normal.shape[1])
    covariance = np.linalg.inv(normal)
    steps = (covariance @ weighted @ cores.cut(residual)[..., None])[:, 1 + ndim :, 0]
    wanted = as_matrices(steps / (sources.amplitudes[:, None] + 1e-100), ndim)

    # A source can only be made wider, so the part that would sharpen it gains nothing.
    blurs = clipped(wanted, np.inf)
    sizes = np.linalg.norm(blurs, axis=(1, 2))
    variances = as_matrices(np.einsum("jii->ji", covariance)[:, 1 + ndim :], ndim)
    gains = (sources.amplitudes * sizes) ** 2 * ndim / np.abs(np.trace(variances, axis1=1, axis2=2))
    # One step cannot be trusted beyond the width of the pulse.
    return gains, blurs * np.minimum(sources.pulse.width**2 / sizes, 1)[:, None, None]
