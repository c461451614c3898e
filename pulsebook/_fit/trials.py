"""Trying moves. Each is fitted with its neighbours on a small box, and then the score decides."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Floats, Ints
from pulsebook._common.windows import gather, window_indices
from pulsebook._fit.boxes import Boxes, fit_boxes
from pulsebook._fit.extents import box_radii
from pulsebook._fit.model import Model
from pulsebook._fit.score import Score
from pulsebook._fit.sources import Sources

# The boxes that are fitted together hold at most this many samples, to save memory.
_BATCH = 2**13
# A box reaches as far as its sources do, less this share of their distance from its middle.
# The whole score makes up for what is cut off.
_CUT_OFF = 0.4


class Sites(NamedTuple):
    """Places, each with the indices of the sources that are fitted again there, and then −1."""

    middles: Ints
    members: Ints


class Move(NamedTuple):
    """One change, to be tried at several sites.

    At each of the `sites`, the first `n_replaced` members give way to one source of each of `new`.
    """

    sites: Ints
    n_replaced: int
    new: tuple[Sources, ...] = ()


class _Trials(NamedTuple):
    """The site of each trial; the sources of all trials, and the trial that each is in."""

    sites: Ints
    sources: Sources
    owners: Ints


def with_best_moves(model: Model, score: Score, sites: Sites, moves: list[Move]) -> Model:
    """Make the best move at each site, if it lowers the score. No two sites may share a source."""
    if not any(len(move.sites) for move in moves):
        return model
    old = model.sources
    trials, gains = _fitted(model, score, sites, _starts(old, sites, moves))
    ranked = np.argsort(-gains)
    winners = ranked[np.unique(trials.sites[ranked], return_index=True)[1]]

    # A box holds only a part of what a move changes, so the whole score has the last word.
    # It is asked about all moves at once, and if it refuses them, about each half.
    made, waiting, least = winners[:0], [winners[gains[winners] > 0]], score(model)
    while waiting and len(more := waiting.pop()):
        wanted = np.append(made, more)
        gone = sites.members[trials.sites[wanted]]
        changed = old.exchanged(
            gone[gone >= 0], trials.sources.only(np.isin(trials.owners, wanted))
        )
        if (value := score(new := replace(model, sources=changed))) < least:
            model, least, made = new, value, wanted
        elif len(more) > 1:
            waiting += np.array_split(more, 2)
    return model


def _starts(old: Sources, sites: Sites, moves: list[Move]) -> _Trials:
    """One trial for each move at each of its sites."""
    parts, owners, first = list[Sources](), list[Ints](), 0
    for move in (move for move in moves if len(move.sites)):
        staying = sites.members[move.sites, move.n_replaced :]
        parts += [old.only(staying[staying >= 0]), *move.new]
        owners += [first + np.nonzero(staying >= 0)[0]]
        owners += [first + np.arange(len(move.sites))] * len(move.new)
        first += len(move.sites)
    order = np.argsort(np.concatenate(owners), kind="stable")
    sources = parts[0].plus(*parts[1:]).only(order)
    trial_sites = np.concatenate([move.sites for move in moves])
    return _Trials(trial_sites, sources, np.concatenate(owners)[order])


def _fitted(model: Model, score: Score, sites: Sites, trials: _Trials) -> tuple[_Trials, Floats]:
    """Fit all trials. Also return by how much each would lower the score."""
    residual = model.residual(score.samples)
    weights = score.forgiving(residual).weights
    is_member = sites.members >= 0
    old, old_sites = model.sources.only(sites.members[is_member]), np.nonzero(is_member)[0]
    refunds = np.bincount(old_sites, score.prices(old, old_sites), len(is_member))[trials.sites]

    def savings(sources: Sources, owners: Ints) -> Floats:
        costs = np.bincount(owners, score.prices(sources, owners), len(refunds))
        return np.asarray(refunds - costs, dtype=float)

    # All trials at a site get the same box, so that their gains can be compared.
    reaches = np.full(len(is_member), float(old.core_radius))
    for sources, at in (old, old_sites), (trials.sources, trials.sites[trials.owners]):
        arms = np.abs(sources.centers - sites.middles[at]).max(axis=1)
        np.maximum.at(reaches, at, (1 - _CUT_OFF) * arms + sources.reaches)

    expected, gains = savings(trials.sources, trials.owners), np.zeros(len(refunds))
    outcomes, owners = list[Sources](), list[Ints]()
    for radius, batch in _batches(trials, box_radii(reaches, residual.ndim)):
        at, rows = np.unique(trials.sites[batch], return_inverse=True)
        middles, box = sites.middles[at], (2 * radius + 1,) * residual.ndim
        indices = window_indices(middles - radius, box, old.shape, old.periodic)
        before, plain = gather(residual, indices), gather(score.noise.weights, indices)
        is_here = np.isin(old_sites, at)
        light = _light(old.only(is_here), np.searchsorted(at, old_sites[is_here]), middles, radius)
        boxes = Boxes(radius, middles, before + light, gather(weights, indices))

        goals = np.sum(boxes.weights * before**2, axis=1)[rows] + expected[batch]
        own = np.flatnonzero(np.isin(trials.owners, batch))
        within = np.searchsorted(batch, trials.owners[own])
        outcome, after = fit_boxes(trials.sources.only(own), within, boxes.only(rows), goals)
        gains[batch] = score.misfit((plain * before**2).reshape(-1, *box))[rows]
        gains[batch] -= score.misfit((plain[rows] * after**2).reshape(-1, *box))
        outcomes.append(outcome)
        owners.append(trials.owners[own])
    fitted = _Trials(trials.sites, outcomes[0].plus(*outcomes[1:]), np.concatenate(owners))
    return fitted, gains + savings(fitted.sources, fitted.owners)


def _batches(trials: _Trials, radii: Ints) -> Iterator[tuple[int, Ints]]:
    """The trials that have boxes of one radius, and either all have an extent or none."""
    has_extent = np.isin(np.arange(len(trials.sites)), trials.owners[trials.sources.is_extended])
    kinds = 2 * radii[trials.sites] + has_extent
    for kind in np.unique(kinds).tolist():
        radius, alike = kind // 2, np.flatnonzero(kinds == kind)
        count = max(_BATCH // (2 * radius + 1) ** len(trials.sources.shape), 1)
        for first in range(0, len(alike), count):
            yield radius, alike[first : first + count]


def _light(sources: Sources, owners: Ints, middles: Ints, radius: int) -> Floats:
    """The sum of the sources that each box owns."""
    adder = sources.amplitudes * (owners == np.arange(len(middles))[:, None])
    return np.asarray(adder @ sources.in_boxes(middles[owners], radius)[:, 0])
