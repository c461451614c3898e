"""Fit the pulses of a recording, together with all amplitudes and centres, and the level.

With the sources held, the samples are linear in the pulse, as in the paper's Algorithm 2. But where
pulses overlap, taking turns crawls. So this is one Gauss-Newton step for everything.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pulsebook._common.checks import Floats
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.recordings.noise import CAUTION, behind, behind_filter
from pulsebook._fit.recordings.splines import Splines, posterior, recentred
from pulsebook._fit.samples import Request
from pulsebook._fit.score import FREEDOM_PENALTY, SOURCE_PENALTY, Score
from pulsebook._fit.solve import normal_matrix, unknowns, weighted_slopes
from pulsebook._fit.sources import Sources
from pulsebook._fit.tuning import LEAST_SNR

# A pulse is learnt out to this many widths at first, and twice as far in each round. Otherwise it
# would learn its neighbours. It grows to the second number, and with a tail up to the third.
_FIRST, _USUAL, FURTHEST = 5, 30, 120
# However sharp a peak is, what follows it may be as slow as that of a pulse of this width.
LEAST_WIDTH = 2.5
# Pulses whose widths differ by this factor show different things, as an artefact and a current do.
UNLIKE = 10.0
# A tail gets this many times the room in which it has this share of the peak.
_ROOM, _TAIL = 1.7, 0.003
# It has fine detail out to this share of the mean gap between sources.
_OF_GAP = 0.6
# With a given pulse, the search starts with no source. The level is then held for so many rounds,
# or it would rise to meet the pulses that are not yet fitted.
_HELD_ROUNDS = 2
# If a step overshoots, the sources are held more firmly in the next try.
_DAMPINGS = 1e-5, 3e-3, 1.0
# The design is made in parts of so many samples, to save memory, and filtered in blocks of so many.
_PART, _BLOCK = 2048, 32


def refitted(model: Model, score: Score, request: Request) -> Model:
    """The model after one step, if the score agrees. Of given pulses, only the first can adapt."""
    sources, white = model.sources, behind_filter(model)
    if not len(sources):
        return model
    residual = white.residual(score.samples)
    noise, own = score.forgiving(residual), model.noise
    # The variation may be a flaw of the pulse, which could never be mended if it counted in full.
    shares = (own.variance + own.allowance / CAUTION) / (own.variance + own.allowance)
    noise = replace(noise, variance=noise.variance * shares)
    of_unit = np.sum(white.sources.stamps**2 * white.sources.cut(noise.weights), axis=1)
    splines = {}
    is_clear = (sources.amplitudes**2 * of_unit > LEAST_SNR**2) & ~sources.is_extended
    for kind in np.unique(sources.kinds[is_clear]).tolist():
        if kind > len(request.further_pulses) or (kind == 0 and request.adapt):
            pulse, guess = sources.pulses[kind], None if kind else model.guess
            own_room = room(sources.only(sources.kinds == kind))
            if made := Splines.of(pulse, _reach(pulse, sources, model.rounds), own_room, guess):
                splines[kind] = made

    step = partial(_steps, model, white.sources, residual, noise)
    for new in chain(step(splines), step({})):
        # A plainer pulse may fit a little worse. Its own fit has charged for each detail.
        freedom = max(sum(each.freedom for each in own.pulses) for own in (sources, new.sources))
        if score(behind_filter(new)) < score(white) + FREEDOM_PENALTY * freedom + SOURCE_PENALTY:
            return new
    return model


def n_strong(sources: Sources) -> int:
    """The number of sources that are nearly as high as the usual tall ones."""
    heights = sources.heights
    return int(np.count_nonzero(heights >= np.quantile(heights, 0.9) / 3)) if len(heights) else 0


def room(sources: Sources) -> float:
    """How far a pulse may have fine detail. Beyond that, it could draw the next strong source."""
    return _OF_GAP * sources.shape[0] / max(n_strong(sources), 1)


def _reach(pulse: Pulse, sources: Sources, rounds: int) -> int:
    """How far out a pulse is learnt in this round."""
    width, lit = max(pulse.width, 1), pulse.distances[np.abs(pulse.centered) > _TAIL].max()
    wanted = np.clip(_ROOM * lit, _USUAL * width, FURTHEST * width)
    allowed = max(
        _FIRST * max(width, LEAST_WIDTH) * 2**rounds,
        3 * pulse.distances[np.abs(pulse.centered) > 0.25].max(),
    )
    # A far slower pulse has the slow light. Otherwise an artefact would learn the current after it.
    slowest = max(each.width for each in sources.pulses)
    if slowest > UNLIKE * pulse.width:
        allowed = max(slowest, _FIRST * LEAST_WIDTH)
    return int(min(wanted, allowed, pulse.most_radius))


def _steps(
    model: Model, white: Sources, residual: Floats, noise: Noise, splines: dict[int, Splines]
) -> Iterator[Model]:
    """The model after the joint step, and then after ever safer ones.

    `white` and `residual` are the sources and the residual behind the filter of the `noise`.
    The kinds that have `splines` are learnt.
    """
    sources = model.sources
    # A source with an extent says little about the core of its pulse.
    if wide := white.only(white.is_extended & np.isin(white.kinds, list(splines))):
        is_under = wide.cores.paint(np.ones(wide.cores.indices.shape)) > 0
        noise = replace(noise, variance=noise.variance * np.where(is_under, 100, 1))
    roots = np.sqrt(noise.weights)
    target = residual + _redrawn(sources, splines, noise.filter)
    level = noise.filter.sum() * roots
    is_free = model.guess is None or model.rounds >= _HELD_ROUNDS
    per_unit = is_free / (1.0001 * np.linalg.norm(level) + 1e-200)
    slopes = weighted_slopes(white, noise)
    by_sample = slopes.T.tocsr()

    # The columns of the design are the splines, the level, and the data.
    gram = coupling = np.zeros(())
    for rows, design in _design(sources, splines, noise.filter):
        design[:, -2], design[:, -1] = per_unit * noise.filter.sum(), target[rows]
        design *= roots[rows, None]
        gram, coupling = gram + design.T @ design, coupling + by_sample[rows].T @ design

    # Eliminate the level from the normal equations, and then the sources.
    of_level, overlaps = np.delete(gram[-2], -2), coupling[:, -2]
    gram = np.delete(np.delete(gram, -2, 0), -2, 1) - np.outer(of_level, of_level)
    coupling = np.delete(coupling, -2, 1) - np.outer(overlaps, of_level)
    for damping in _DAMPINGS:
        following = _following(
            normal_matrix(slopes, white, damping), overlaps, coupling, white, list(splines)
        )
        weights, pulses = posterior(gram - coupling.T @ following, list(splines.values()))
        left, steps = np.append(-weights, 1), np.zeros((len(sources), sources.n_unknowns))
        steps[unknowns(sources)] = following @ left
        rise = per_unit * (of_level - overlaps @ following) @ left
        learnt = dict(zip(splines, pulses, strict=True))
        yield replace(
            model,
            sources=_with_learnt(sources.stepped(steps), learnt, model.guess is not None),
            background=model.background._replace(smooth=model.background.smooth + rise),
        )


def _design(
    sources: Sources, splines: dict[int, Splines], taps: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Part by part, the light that each spline adds behind the filter; then two empty columns."""
    (length,), order = sources.shape, len(taps) - 1
    first, shape = 0, (length + order + _BLOCK, sum(map(len, splines.values())) + 2)
    designs = []
    for kind, own in splines.items():
        points = sources.only(sources.kinds == kind)
        times = points.nearest + np.arange(-own.pulse.radius, own.pulse.radius + 1)
        numbers, values = own.at(times - points.centers)
        values *= points.amplitudes[:, None]
        if sources.periodic:  # the filter looks back past the first sample, at the last ones
            times = np.stack([times % length, times % length - length])[:, None]
        times, numbers, values = np.broadcast_arrays(times, numbers, values)
        is_seen = (times >= -order) & (times < length)
        entries = values[is_seen], (order + times[is_seen], first + numbers[is_seen])
        designs.append(sparse.csr_array(entries, shape=shape))
        first += len(own)
    design = sum(designs[1:], designs[0]) if designs else sparse.csr_array(shape)
    filter_matrix = linalg.convolution_matrix(taps, order + _BLOCK, "valid")
    for start in range(0, length, _PART):
        count = min(_PART, length - start)
        part = design[start : start + order + count + -count % _BLOCK].toarray()
        if order:
            blocks = sliding_window_view(part, order + _BLOCK, axis=0)[::_BLOCK].mT
            part = (filter_matrix @ blocks).reshape(-1, part.shape[1])
        yield slice(start, start + count), part[:count]


def _redrawn(sources: Sources, splines: dict[int, Splines], taps: Floats) -> Floats:
    """The light that the splines take the place of: that of their pulses, less any base."""
    light = np.zeros(sources.shape)
    for kind, own in splines.items():
        pulse, chosen = sources.pulses[kind], sources.only(sources.kinds == kind)
        radius = max(pulse.radius, own.pulse.radius)
        base = replace(own.pulse, knots=own.base).on_stamp(radius)
        changing = replace(pulse, knots=pulse.on_stamp(radius).knots - base.knots)
        points = chosen.like(chosen.centers, chosen.amplitudes).with_pulses([changing])
        light += behind(points, taps).light
    return light


def _following(
    normal: sparse.csr_array, overlaps: Floats, coupling: Floats, sources: Sources, kinds: list[int]
) -> Floats:
    """How the sources' unknowns follow each column of the design, if the level follows too."""
    # The level takes overlaps overlapsᵀ from the normal matrix: the Sherman-Morrison formula.
    solved = splu(normal.tocsc()).solve(np.column_stack([coupling, overlaps]))
    free, of_level = solved[:, :-1], solved[:, -1]
    free += np.outer(of_level, overlaps @ free / (1 - overlaps @ of_level))

    # To scale or shift all sources of a kind is the same as to scale or shift their pulse.
    # That is left to the pulse.
    owners, roles = np.nonzero(unknowns(sources))
    is_own = sources.kinds[owners, None] == np.array(kinds, np.intp)
    scalings = is_own * (sources.amplitudes[owners] * (roles == 0))[:, None]
    common = np.hstack([scalings, is_own * (roles == 1)[:, None]])
    gram = common.T @ (normal @ common) - np.outer(overlaps @ common, overlaps @ common)
    return np.asarray(free - common @ np.linalg.lstsq(gram, common.T @ coupling)[0])


def _with_learnt(sources: Sources, learnt: dict[int, Pulse], holds_first: bool) -> Sources:
    """The sources with these pulses, each again with a peak of 1 in the middle of its stamp."""
    pulses, centers, amplitudes = list(sources.pulses), sources.centers, sources.amplitudes
    for kind, pulse in learnt.items():
        pulses[kind], shift, height = recentred(pulse, may_move=kind > 0 or not holds_first)
        centers = centers + shift * (sources.kinds == kind)[:, None]
        amplitudes = amplitudes * np.where(sources.kinds == kind, height, 1)
    return replace(sources, centers=centers, amplitudes=amplitudes).with_pulses(pulses)
