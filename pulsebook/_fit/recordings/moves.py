"""The moves in a recording: take out up to three sources, and put in the best one or two.

That one idea adds, splits, merges and widens sources, changes their kinds, and lets an echo jump
to another lobe. Along a single axis it is cheap to look at every pair of places.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import signal

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._common.neighbours import correlate_centered
from pulsebook._common.windows import gather, window_indices
from pulsebook._fit.errors import find_errors
from pulsebook._fit.model import Model
from pulsebook._fit.score import PER_DEAR_PAIR, Score, local_mean
from pulsebook._fit.sites import PROMISING, in_turns
from pulsebook._fit.sources import Sources
from pulsebook._fit.trials import Move, Sites

# Candidates lie this many σ of the sharpest lobe apart, with at most so many to either side.
_STEP, _N_STEPS = 0.4, 48
# The extents that are tried, as σ in widths of the pulse.
_EXTENTS = 0.7, 2.0
# Two candidates that correlate better than this are no pair.
_ALIKE = 0.95
# A move is tried if it explains this share of what it replaces. Less tries more in vain.
_NEARLY = 0.85


class _Candidates(NamedTuple):
    """Sources of amplitude 1 about the place 0, the points first; and each drawn in a box.

    The `pairs` of points that can be told apart have these `correlations`.
    """

    sources: Sources
    boxes: Floats
    n_points: int
    pairs: tuple[Ints, Ints]
    correlations: Floats


def grown(model: Model, score: Score, most: int, may_extend: bool) -> Model:
    """Try more sources, or other ones, where the residual has a peak or χ² is high."""
    sources, weights = model.sources, score.noise.weights
    residual, width = model.residual(score.samples), score.pulse.lobe_width
    need = 3 * width * np.maximum(local_mean(weights * residual**2, score.pulse) - 1, 0)
    matches = []
    for pulse in sources.cores.pulses:
        shape = pulse.centered / np.linalg.norm(pulse.centered)
        matches.append(correlate_centered(np.sqrt(weights) * residual, shape, sources.periodic))
    need = np.pad(need + np.max(np.square(matches), axis=0), 1)
    places = signal.find_peaks(need, PROMISING * score.per_source.min(), distance=4 * width + 1)[0]
    places = places[np.argsort(-need[places])][: max(most - len(sources), 0)] - 1.0
    exchanges = [(0, 1), (1, 1), (1, 2), (2, 2)]
    moves = partial(_moves, score, _candidates(sources, may_extend), exchanges)
    places = sources.like(places[:, None], places).unwrapped(among=sources).centers
    return in_turns(model, score, places, moves)


def pruned(model: Model, score: Score, may_extend: bool) -> Model:
    """Try fewer sources, or plainer ones, where one is weak, wide, or close to another."""
    sources = model.sources
    if not len(sources):
        return model
    errors = find_errors(sources, score.forgiving(model.residual(score.samples))).marginal[:, 0]
    losses = (sources.amplitudes / errors) ** 2
    is_doubtful = (losses < 2 * score.prices(sources)) | sources.is_extended | bool(sources.further)
    pairs = sources.pairs(sources.pulse.tuning.members * sources.core_radius, losses)
    n_neighbours = np.bincount(np.concatenate(pairs), minlength=len(sources))
    # The middle of a group goes first, as only there are all of its sources in reach.
    order = np.lexsort([losses, -n_neighbours])
    chosen = order[(is_doubtful | (n_neighbours > 0))[order]]
    exchanges = [(1, 0), (1, 1), (2, 1), (3, 1), (3, 2)]
    moves = partial(_moves, score, _candidates(sources, may_extend), exchanges)
    return in_turns(model, score, sources.centers[chosen], moves)


def _candidates(sources: Sources, may_extend: bool) -> _Candidates:
    step = max(_STEP * min(pulse.lobe_width for pulse in sources.pulses), 0.5)
    step = max(step, sources.core_radius / _N_STEPS)
    count = int(sources.core_radius / step)
    blurs = np.array([0, *_EXTENTS] if may_extend else [0]) * sources.pulse.width
    grid = np.meshgrid(blurs, range(len(sources.pulses)), range(-count, count + 1), indexing="ij")
    extents, kinds, steps = (each.ravel() for each in grid)
    own = sources.like(step * steps[:, None], np.ones(len(steps)), extents[:, None, None] ** 2)
    own = replace(own, kinds=kinds)
    radius = int(step * count + own.reaches.max())
    boxes = own.in_boxes(np.zeros((len(own), 1), np.intp), radius)[:, 0]
    points = boxes[: len(own) // len(blurs)]
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    correlations = points @ points.T
    firsts, seconds = np.nonzero(np.triu(np.abs(correlations) < _ALIKE))
    return _Candidates(own, boxes, len(points), (firsts, seconds), correlations[firsts, seconds])


def _moves(
    score: Score,
    candidates: _Candidates,
    exchanges: list[tuple[int, int]],
    model: Model,
    sites: Sites,
    _: Ints,
) -> list[Move]:
    """Each of the `exchanges` is the number of sources that go, and the number that come."""
    old, side = model.sources, candidates.boxes.shape[1]
    indices = window_indices(sites.middles - side // 2, (side,), old.shape, old.periodic)
    weights = gather(score.noise.weights, indices)
    norms = np.sqrt(weights @ candidates.boxes.T**2) + 1e-100

    # The light that is there to explain, without the nearest source, the two nearest, and so on.
    at, ranks = np.nonzero(sites.members >= 0)
    members = old.only(sites.members[at, ranks])
    lights = np.zeros((1 + sites.members.shape[1], *indices.shape))
    lights[0] = gather(model.residual(score.samples), indices)
    lights[1 + ranks, at] = (
        members.amplitudes[:, None] * members.in_boxes(sites.middles[at], side // 2)[:, 0]
    )
    lights = np.cumsum(lights, axis=0)
    snrs = (lights * weights) @ candidates.boxes.T / norms
    energies = np.sum(weights * lights**2, axis=2)

    moves, n_members = [], np.count_nonzero(sites.members >= 0, axis=1)
    for n_old, n_new in exchanges:
        at = np.flatnonzero(n_members >= n_old)
        for chosen in _CHOOSERS[n_new](snrs[n_old, at], candidates, score) if len(at) else ():
            # Candidates lie on a grid, so they need only come near what the old sources explain.
            # Neighbours that stay can make up for more.
            gains = sum(snr * snrs[n_old, at, which] for which, snr in chosen)
            needed = _NEARLY * (energies[n_old, at] - energies[0, at])
            needed += (PROMISING * n_new - 2 * n_old) * score.per_source.min()
            is_tried = (gains > needed) | (n_members[at] > n_old) & (n_old + n_new == 1)
            new = []
            for which, snr in chosen:
                own = candidates.sources.only(which)
                centers, amplitudes = own.centers + sites.middles[at], snr / norms[at, which]
                new.append(replace(own, centers=centers, amplitudes=amplitudes))
            if n_old == n_new == 1:
                is_tried &= ~_are_same(old.only(sites.members[at, 0]), new[0])
            moves.append(Move(at[is_tried], n_old, tuple(own.only(is_tried) for own in new)))
    return moves


def _are_same(old: Sources, new: Sources) -> Bools:
    """Whether the fit of each new source would only find the old one again."""
    is_near = np.abs(old.centers - new.centers)[:, 0] < old.pulse.lobe_width
    return np.asarray(is_near & (old.kinds == new.kinds) & (old.is_extended == new.is_extended))


_Choice = tuple[tuple[Ints, Floats], ...]


def _best_singles(snrs: Floats, candidates: _Candidates, score: Score) -> Iterator[_Choice]:
    """At each site, the best point and the best extended source: their indices and their S/N."""
    # The top of a lobe lies between the candidates. A parabola finds its height.
    sizes = np.abs(snrs)
    before, after = np.roll(sizes, 1, axis=1), np.roll(sizes, -1, axis=1)
    is_top = sizes > np.maximum(before, after)
    sizes += is_top * (after - before) ** 2 / (8 * np.abs(2 * sizes - before - after) + 1e-100)
    gains = sizes**2 - score.per_source[candidates.sources.kinds, 1 * (snrs > 0)]
    for group in np.split(np.arange(snrs.shape[1]), [candidates.n_points]):
        if len(group):
            best = group[gains[:, group].argmax(axis=1)]
            yield ((best, snrs[np.arange(len(snrs)), best]),)


def _best_pairs(snrs: Floats, candidates: _Candidates, score: Score) -> Iterator[_Choice]:
    """At each site, the two points that together explain most."""
    (firsts, seconds), shared = candidates.pairs, candidates.correlations
    kinds = candidates.sources.kinds
    # Least squares with two columns of norm 1, for all pairs at once.
    at_first, at_second = (snrs.take(each, axis=1) for each in candidates.pairs)
    of_first = (at_first - shared * at_second) / (1 - shared**2)
    of_second = at_second - shared * of_first
    gains = of_first * at_first + of_second * at_second
    for which, own in (firsts, of_first), (seconds, of_second):
        if_negative, if_positive = score.per_source[kinds[which]].T
        gains -= if_negative + (own > 0) * (if_positive - if_negative)
    gains -= PER_DEAR_PAIR * ((of_first * of_second < 0) & (kinds[firsts] == kinds[seconds]))
    rows, best = np.arange(len(snrs)), gains.argmax(axis=1)
    yield (firsts[best], of_first[rows, best]), (seconds[best], of_second[rows, best])


_CHOOSERS = (lambda *_: iter([()])), _best_singles, _best_pairs
