"""The large moves, which change the pulses: add one, take one apart, or fold light into one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.align import alignment
from pulsebook._fit.blobs import first_sources
from pulsebook._fit.extents import WIDEST_EXTENT
from pulsebook._fit.model import Model
from pulsebook._fit.recordings.learn import FURTHEST, LEAST_WIDTH, room
from pulsebook._fit.recordings.noise import bridged
from pulsebook._fit.recordings.score import PER_PULSE, parts, scored
from pulsebook._fit.recordings.splines import faded, recentred
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import local_mean
from pulsebook._fit.sources import Sources
from pulsebook._fit.stack import like_typical, most_typical

# An event of the residual starts a pulse if it has this S/N. Less is tried more often in vain.
_STANDS_OUT = 10.0
# A window about an event reaches this many widths, and so many windows are compared.
_WINDOW, _N_WINDOWS = 6, 16
# Their stack is tried if this share of its energy is new. Less finds kinds where a pulse varies.
_NOVEL = 0.02
# A fold is tried if this share of the sources lie at one lag from a larger one, beyond chance.
_RECURS = 1 / 6
# So few sources show little of their pulse. One is slight beside another below this share of it.
FEW, SLIGHT = 6, 0.35


def with_further_pulse(model: Model, samples: Samples, request: Request) -> Iterator[Sources]:
    """The sources with one more pulse, in each way that may be worth a trial."""
    if len(model.sources):
        yield from _taken_apart(model)
        yield from _from_residual(model, samples)
        yield from _from_misfits(model, samples, request)


def _taken_apart(model: Model) -> Iterator[Sources]:
    """A second tall or sharp peak that stands apart may be a pulse of its own."""
    sources, pulse = model.sources, model.sources.pulse
    numbers, middle = parts(pulse), len(pulse.knots) // 2
    slopes = np.abs(np.gradient(pulse.knots))
    sizes = np.maximum(np.abs(pulse.knots), slopes / slopes.max())
    apart = sizes * (numbers > 0) * (numbers != numbers[middle])
    if apart.max() < 0.5 or model.guess is not None:
        return
    peak = apart.argmax()
    cut = middle + np.sign(peak - middle) * np.argmin(numbers[middle :: np.sign(peak - middle)])
    is_other = (np.arange(len(numbers)) > cut) == (peak > cut)
    other, shift, height = recentred(replace(pulse, knots=pulse.knots * is_other))
    own = sources.only(sources.kinds == 0)
    new = replace(own, centers=own.centers + shift, amplitudes=own.amplitudes * height)
    rest = replace(sources, pulse=replace(pulse, knots=pulse.knots * ~is_other))
    yield _joined(rest, new.with_pulses([other]))


def _from_residual(model: Model, samples: Samples) -> Iterator[Sources]:
    """Blobs that no source has taken. The filter may make light of slow ones."""
    pulse = model.sources.pulse
    width = max(pulse.width, LEAST_WIDTH)
    radius = min(round(FURTHEST * width), pulse.most_radius)
    residual = bridged(model.residual(samples), model.noise.exact)
    rest = Samples(residual, samples.live, periodic=samples.periodic)
    if new := first_sources(rest, WIDEST_EXTENT * width, radius, _STANDS_OUT):
        yield _joined(model.sources, new)


def _from_misfits(model: Model, samples: Samples, request: Request) -> Iterator[Sources]:
    """The shape that is typical of the events which cost more to explain than one source does."""
    white, score = scored(model, samples, request)
    sources, pulse = model.sources, model.sources.pulse
    side = int(_WINDOW * max(pulse.width, 1.5))
    chi2 = local_mean(model.noise.weights * white.residual(score.samples) ** 2, pulse)
    costs = 3 * np.log1p(chi2) - 2  # about 0 for noise, and forgiving of any large misfit
    np.add.at(costs, sources.nearest[:, 0].clip(0, len(costs) - 1), score.prices(sources))
    costs = (2 * side + 1) * ndimage.uniform_filter1d(costs, 2 * side + 1) - score.per_source.min()
    costs = blurred(costs, pulse.width)
    places = signal.find_peaks(costs, score.per_source.min(), distance=2 * side)[0]
    if costs[places].sum() < 2 * PER_PULSE:
        return

    places = places[np.argsort(-costs[places])[:_N_WINDOWS], None]
    within = sources.only(_gaps(sources, places) < 1.5 * side)
    light = samples.live * (model.residual(samples) + within.light)
    lags = np.arange(-3 * side, 3 * side + 1)
    windows = light.take(places + lags, mode="clip")
    windows -= np.median(windows[:, : 2 * side], axis=1, keepdims=True)
    taper = np.exp(-((lags / (2 * side)) ** 4))
    windows *= taper

    def novelty(shapes: Floats) -> Floats:
        """The share of each shape's energy that none of the known pulses explains."""
        known = [taper * each.on_stamp(3 * side).centered for each in sources.pulses]
        explained = [alignment(each, shapes, 1)[1] ** 2 for each in known]
        return np.asarray(1 - np.max(explained, axis=0))

    # Two neurons may be much alike, so only the windows nearest to the typical one are stacked.
    typical = most_typical(windows, costs[places[:, 0]] * novelty(windows))
    nearest = np.argsort(-np.abs(alignment(windows[typical], windows, 1)[1]))[: _N_WINDOWS // 3]
    new = like_typical(samples, windows[nearest], places[nearest], 0, pulse.most_radius)
    if novelty(new.pulse.on_stamp(3 * side).centered) < _NOVEL:
        return
    yield _joined(sources.only(_gaps(sources, new.nearest) > side), new)


def _gaps(sources: Sources, places: Ints) -> Ints:
    """How far each source is from the nearest of a few places."""
    return np.asarray(np.abs(sources.nearest - places.T).min(axis=1))


def _joined(sources: Sources, new: Sources) -> Sources:
    """All these sources. The `new` ones are of a further kind.

    A tight group may be drawing an event of that kind, and no small move could undo it. So it goes.
    """
    pairs = sources.pairs(sources.pulse.core_radius, sources.heights)
    sources = sources.only(np.bincount(np.concatenate(pairs), minlength=len(sources)) < 3)
    kinds = np.full(len(new), len(sources.pulses))
    return sources.plus(replace(new, kinds=kinds)).with_pulses([*sources.pulses, faded(new.pulse)])


def folded(sources: Sources) -> Iterator[Sources]:
    """The sources without some light that may belong to their pulses.

    A pulse cannot learn that light as long as extents or other sources stand in for it.
    """
    is_usual = np.bincount(sources.kinds, sources.is_extended) > np.bincount(sources.kinds) * 0.7
    if is_usual.any():
        yield replace(sources, extents=sources.extents * ~is_usual[sources.kinds, None, None])

    pulse, heights = sources.pulse, sources.heights
    furthest = min(FURTHEST * pulse.width, room(sources) + _WINDOW * pulse.lobe_width)
    weaker, stronger = sources.pairs(min(furthest, pulse.most_radius), heights)
    if not len(weaker):
        return
    lags = (sources.centers[weaker] - sources.centers[stronger])[:, 0]
    slack = 0.6 * np.hypot(pulse.width, sources.blurs[weaker])
    excess = n_alike(lags, slack) - len(lags) * slack / furthest
    best = excess.argmax()
    if excess[best] > max(_RECURS * len(sources), 2):
        gone = weaker[np.abs(lags - lags[best]) < 2 * slack[best]]
        radius = max(int(abs(lags[best])), pulse.radius)
        yield sources.without(gone).with_pulses(sources.pulses, radius)
    elif len(sources) <= FEW:  # then nothing can recur, and any slight source may mend the pulse
        is_slight = heights[weaker] < SLIGHT * heights[stronger]
        gone = weaker[is_slight & (np.abs(lags) < 2 * pulse.core_radius)]
        if len(gone):
            yield sources.without(gone[[heights[gone].argmin()]])


def n_alike(lags: Floats, slack: Floats) -> Ints:
    """For each lag, how many lie within its `slack` of it."""
    ordered = np.sort(lags)
    return np.asarray(
        np.searchsorted(ordered, lags + slack) - np.searchsorted(ordered, lags - slack)
    )


def without_unused(sources: Sources, n_given: int) -> Sources:
    """Without the pulses that no source has. One always stays."""
    is_used = np.bincount(sources.kinds, minlength=len(sources.pulses)) > 0
    is_used[: max(n_given, not len(sources))] = True
    return sources if is_used.all() else sources.renumbered(np.flatnonzero(is_used))
