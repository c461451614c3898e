"""The large moves that add a pulse. Each is a guess, which the search tries and then judges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._common.windows import gather, window_indices
from pulsebook._fit.blobs import first_sources
from pulsebook._fit.model import Model
from pulsebook._fit.pulse import Pulse, at_knots
from pulsebook._fit.recordings.learn import FURTHEST, LEAST_WIDTH, UNLIKE
from pulsebook._fit.recordings.noise import bridged
from pulsebook._fit.recordings.score import parts, price_of_a_kind, scored
from pulsebook._fit.recordings.splines import faded, recentred
from pulsebook._fit.robust import trust
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import Score
from pulsebook._fit.sources import Sources

# An event of the residual starts a pulse if it has this S/N. Less is tried more often in vain.
_STANDS_OUT = 10.0
# It is tried if the events cost this share of the pulse's price. Further events may take it up.
_PROMISING = 0.4
# A part of a pulse is tried by itself if it has this share of the main part's energy.
_LARGE = 0.5
# A window about an event reaches this many widths. Within this share of it, sources are its pieces.
_WINDOW, _PIECES = 6, 0.7
# An event starts in the new kind if its misfit has this share of the clearest one's.
_TYPICAL = 0.4


def with_further_pulse(model: Model, samples: Samples, request: Request) -> Iterator[Sources]:
    """The sources with one more pulse, in each way that may be worth a trial."""
    if not len(model.sources):
        return
    white, score = scored(model, samples, request)
    # What passes for the variation of one pulse may be a second pulse, so it is no excuse here.
    strict, price = replace(score, noise=model.noise), price_of_a_kind(model)
    split, saving = _split(model.sources, white, strict)
    if saving > price:
        yield split
    if blobs := _blobs(model, samples):
        radius = 2 * max(blobs.core_radius, model.sources.core_radius)
        costs = _costs(white, strict, blobs.nearest, radius)
        if np.sum(costs - 2 * radius) > _PROMISING * price:
            yield _joined(model.sources, blobs, blobs.pulse)
    yield from _taken_apart(model.sources, request.n_given)


def _split(sources: Sources, white: Model, score: Score) -> tuple[Sources, float]:
    """A new kind for the events that differ alike from their pulse; and what that may save.

    That difference is the first principal component of the misfits. The new pulse starts as a copy.
    """
    radius = int(_WINDOW * max(sources.pulse.width, 1.5))
    pieces, hosts = sources.pairs(_PIECES * radius, sources.heights)
    events = np.setdiff1d(np.arange(len(sources)), pieces)
    misfits = _misfits(white, score, events, radius)
    costs = _costs(white, score, sources.nearest[events], radius)
    # No pulse can save more than an event costs now. So a true pair counts for little.
    misfits *= np.sqrt(trust(np.sum(misfits**2, axis=1), costs.clip(1)))[:, None]

    components = np.linalg.svd(misfits, full_matrices=False)
    shares = components.U[:, 0] * np.sign(np.sum(components.U[:, 0] ** 3))
    kind = sources.kinds[events[shares.argmax()]]
    chosen = events[(shares > _TYPICAL * shares.max()) & (sources.kinds[events] == kind)]
    new = sources.like(sources.centers[chosen], sources.amplitudes[chosen])
    rest = sources.without(np.append(chosen, pieces[np.isin(hosts, chosen)]))
    of_noise = np.sqrt(misfits.shape).sum()  # the largest singular value that noise alone gives
    saving = components.S[0] ** 2 - of_noise**2
    return _joined(rest, new, sources.pulses[kind]), saving


def _misfits(model: Model, score: Score, events: Ints, radius: int) -> Floats:
    """For each event, a window of what a single point leaves there, in σ and with its sign."""
    sources, roots = model.sources, np.sqrt(score.noise.weights)
    points = replace(sources, extents=0 * sources.extents).only(events)
    indices = _windows(sources, points.nearest, radius)
    left = model.residual(score.samples) + sources.light - points.light
    misfits = gather(roots * left, indices)
    # Without its pieces, a point would have another height and place. That is no misfit.
    slopes = points.in_boxes(points.nearest, radius, slopes=True) * gather(roots, indices)[:, None]
    basis = np.linalg.qr(slopes.mT).Q
    misfits -= (basis @ (basis.mT @ misfits[..., None]))[..., 0]
    return np.asarray(misfits * np.sign(points.amplitudes)[:, None])


def _costs(model: Model, score: Score, places: Ints, radius: int) -> Floats:
    """The part of the score that lies about each place, beyond the price of one source."""
    sources = model.sources
    costs = score.misfits(score.noise.weights * model.residual(score.samples) ** 2)
    np.add.at(costs, sources.nearest[:, 0].clip(0, len(costs) - 1), score.prices(sources))
    sums = gather(costs, _windows(sources, places, radius)).sum(axis=1)
    return np.asarray(sums - score.per_source.min())


def _windows(sources: Sources, places: Ints, radius: int) -> Ints:
    return window_indices(places - radius, (2 * radius + 1,), sources.shape, sources.periodic)


def _taken_apart(sources: Sources, n_given: int) -> Iterator[Sources]:
    """A pulse may have learnt two things that come together, as a stimulus and its response do."""
    for kind in range(n_given, len(sources.pulses)):
        pulses, own = list(sources.pulses), sources.only(sources.kinds == kind)
        pulse, is_other = pulses[kind], _other_part(pulses[kind])
        if is_other.any():
            other, shift, height = recentred(replace(pulse, knots=pulse.knots * is_other))
            pulses[kind] = replace(pulse, knots=pulse.knots * ~is_other)
            new = own.like(own.centers + shift, own.amplitudes * height)
            yield _joined(sources.with_pulses(pulses), new, other)


def _other_part(pulse: Pulse) -> Bools:
    """The knots to one side of the main part, if what stands apart there is large or sharp."""
    numbers, values = parts(pulse), at_knots(pulse.knots)
    middle, knots = len(numbers) // 2, np.arange(len(numbers))
    main = knots[numbers == numbers[middle]]
    sides = np.array([knots < main[0], knots > main[-1]])
    energies = np.square([values, np.gradient(values)])
    shares = np.max(sides @ energies.T / energies[:, main].sum(axis=1), axis=1)
    return np.asarray(sides[shares.argmax()] & (shares.max() > _LARGE))


def _blobs(model: Model, samples: Samples) -> Sources:
    """Blobs that no source has taken. The filter may make light of slow ones."""
    pulse = model.sources.pulse
    width = max(pulse.width, LEAST_WIDTH)
    radius = min(round(FURTHEST * width), pulse.most_radius)
    residual = bridged(model.residual(samples), model.noise.exact)
    rest = Samples(residual, samples.live, periodic=samples.periodic)
    return first_sources(rest, UNLIKE * width, radius, _STANDS_OUT)


def _joined(sources: Sources, new: Sources, pulse: Pulse) -> Sources:
    """All these sources. The `new` ones are of a further kind, which has this pulse."""
    kinds = np.full(len(new), len(sources.pulses))
    return sources.plus(replace(new, kinds=kinds)).with_pulses([*sources.pulses, faded(pulse)])


def without_unused(sources: Sources, n_given: int) -> Sources:
    """Without the pulses that no source has. One always stays."""
    is_used = np.bincount(sources.kinds, minlength=len(sources.pulses)) > 0
    is_used[: max(n_given, not len(sources))] = True
    return sources if is_used.all() else sources.renumbered(np.flatnonzero(is_used))
