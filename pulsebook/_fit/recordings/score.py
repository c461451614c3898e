"""The prices of a recording, and the total by which models with different noise are compared."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Floats, Ints
from pulsebook._fit.model import Model
from pulsebook._fit.pulse import Pulse, at_knots
from pulsebook._fit.recordings.learn import UNLIKE
from pulsebook._fit.recordings.noise import is_plain, whitened
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import FREEDOM_PENALTY, Score, rarity, sign_prices
from pulsebook._fit.sources import Sources

# A source costs this many times what it does in an image. Less splits more single events.
_DEARER = 1.5
# An extent costs this much more, plus so much for each e-fold by which extents are rare.
# Less takes close pairs for wide sources, and more takes wide sources for pairs.
_PER_EXTENT, _RARE_EXTENT = 12.0, 8.0
# A further pulse costs this beside its freedom, and so much for each sample that the sources cover,
# as no real pulse is exact. Less finds kinds where one pulse only varies.
_PER_PULSE, _PER_LIT_SAMPLE = 100.0, 0.07
# Sources have both signs if this share of them has the rarer one. Such a model gets this total.
_MIXED, _REFUSED = 0.2, 1e100
# Two peaks of a pulse stand apart if it falls below this share of its height between them.
_AT_REST = 0.07
# The swings of the residual have this weight too. The filter predicts slow waves, and so makes
# light of them. More prefers a model that draws a drifting baseline with sources.
_UNFILTERED = 0.04


def scored(model: Model, samples: Samples, request: Request) -> tuple[Model, Score]:
    """The model behind the filter of its noise, and the score that holds there."""
    white, view = whitened(model, samples)
    sources, noise = model.sources, model.noise
    score = Score(
        view,
        replace(noise, variance=noise.variance + noise.allowance),
        min(sources.pulses, key=lambda pulse: pulse.lobe_width),
        per_source=_DEARER * request.least_gain + sign_prices(sources),
        per_extent=_PER_EXTENT + _RARE_EXTENT * rarity(sources.is_extended),
    )
    return white, score.unforgiving if is_plain(model) else score


def total(model: Model, samples: Samples, request: Request) -> float:
    """−2 ln of the model's probability: its score, and what its noise and its pulses cost."""
    if _draws_the_baseline(model.sources):
        return _REFUSED
    white, score = scored(model, samples, request)
    sources, noise, per_source = model.sources, model.noise, score.per_source.min()
    is_valid = samples.live & ~samples.saturated
    of_noise = np.log(noise.sky**2 + noise.allowance)[is_valid].sum()
    of_filter = FREEDOM_PENALTY * len(np.unique(noise.filter))
    of_glitches = per_source * np.count_nonzero(is_valid & ~noise.exact)

    of_pulses = price_of_a_kind(model) * len(sources.further)
    for kind, pulse in enumerate(sources.pulses):
        count = int(np.count_nonzero(sources.kinds == kind))
        # A pulse that few sources share could draw anything, so its detail counts up to twice.
        of_pulses += pulse.price / max(count, 1)
        # A regular burst of four spikes is four sources, and not one with four peaks.
        of_pulses += 2 * per_source * count * (_n_sharp_peaks(pulse) - 1)

    sizes = np.abs(swings(model, samples))
    of_swings = _UNFILTERED * 2 * len(sizes) * np.log(sizes.mean() + samples.least_noise)
    return float(score.of_rival(white) + of_noise + of_filter + of_glitches + of_pulses + of_swings)


def _draws_the_baseline(sources: Sources) -> bool:
    """Whether a far slower kind has sources of both signs. That is no stream of events."""
    widths = np.array([pulse.width for pulse in sources.pulses])
    signs = sources.amplitudes[widths[sources.kinds] > UNLIKE * widths.min()] > 0
    return bool(min(signs.sum(), (~signs).sum()) > max(_MIXED * len(signs), 2))


def price_of_a_kind(model: Model) -> float:
    n_lit = np.count_nonzero(np.abs(model.sources.light) > model.noise.sky)
    return float(_PER_PULSE + _PER_LIT_SAMPLE * n_lit)


def swings(model: Model, samples: Samples) -> Floats:
    """The residual before the filter, without its slowest drift."""
    residual = model.residual(samples)[samples.live]
    return residual - blurred(residual, len(residual) / 24)


def parts(pulse: Pulse) -> Ints:
    """For each knot, the number of the part of the pulse that it is in, or 0 between the parts."""
    # With its slope, the envelope of a pulse that rings does not fall to zero between the lobes.
    values = at_knots(pulse.knots)
    envelope = np.hypot(values, 2 * pulse.lobe_width * np.gradient(values))
    return np.asarray(ndimage.label(envelope > _AT_REST)[0])


def _n_sharp_peaks(pulse: Pulse) -> int:
    slopes = np.abs(np.gradient(pulse.knots))
    return len(np.unique(parts(pulse)[slopes >= slopes.max() / 2]))
