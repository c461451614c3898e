"""The variance of each pixel.

    variance = sky² + gain · |light| + ε² Σ_j α_j² |h(t − c_j)|

The terms are the sky's noise, the sources' photon noise, and the pulse's own error. The last keeps
a bright source from ruling the pulse. It falls as h and not as h², for wings are less well known
than a core; and with weights of 1/h, a fitted flux is a plain sum, which no error of shape changes.
"""

from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.correlation import filtered, roughness
from pulsebook._fit.noise import BLEED, Noise, hot_pixels, sky_noise
from pulsebook._fit.robust import median, spread
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# The gains that are tried, as multiples of the sky's σ; and the values of ε.
_GAINS = np.append(0, np.geomspace(2.5e-4, 0.5, 16))
_PULSE_ERRORS = np.geomspace(0.002, 0.1, 9)
# This many of the brightest sources choose among them. None counts for more than so much χ², as
# it may be a galaxy.
_N_BRIGHTEST, _MOST_OBJECTION = 30, 12
# The pulse's errors are alike in neighbouring samples, so a source or an extent can draw them.
# The search allows for this many times ε. Less splits more bright stars, and more fewer pairs.
_CAUTION = 2.0
# It also allows for this share of the wings, up to this height of theirs. It allows for so much
# more about a star that outshines all others, as those cannot show how its wings should be.
_WING_ERROR, _WINGS, _IF_ALONE = 0.3, 0.005, 2.0
# Diffraction gives any telescope wings of about this height at one width, which fall as 1/r³.
_DIFFRACTION = 0.5
# No profile draws the arms of a galaxy, so it allows for this share of an extended source's light;
# or half of that, at an extent of so many widths. More overlooks more stars on galaxies.
_SHAPE_ERROR, _RESOLVED = 0.1, 1.5
# A source's own photon noise may lower its S/N in the search to this, but no further.
_FAINT = 5.0
# The gain that the sky suggests is preferred by up to this χ².
_SKY_PRIOR = 10
# For smoothed noise, the filter's σ is about that of the second differences, times this power of
# their ratio to the third differences. More lets a crowd pass for noise.
_STEEPNESS = 10


def fit_noise(
    samples: Samples, residual: Floats, sources: Sources, is_coloured: bool = False
) -> Noise:
    """Measure the three terms from the residual."""
    width, light = sources.pulse.width, residual + sources.light
    usable = samples.live & ~samples.saturated
    sky = sky_noise(samples, residual, usable, width)
    # Where the sky has hardly a count, a few photons on one pixel are nothing unusual.
    one_count = samples.step if median(sky) <= samples.least_noise else 0
    if samples.is_few_photons:
        one_count, background = samples.step, samples.values - light
        sky = np.maximum(sky, np.sqrt(one_count * background.clip(0)))
    usable &= ~hot_pixels(light, np.sqrt(sky**2 + one_count * np.abs(light)), width)

    of_points = (sources.amplitudes * ~sources.is_extended)[:, None]
    flaws = sources.paint(of_points**2 * np.abs(sources.stamps))
    gains = _GAINS * max(median(sky), 2 * one_count)
    gains = np.array([one_count]) if samples.is_few_photons else gains
    # If the sky's noise is that of its photons, its variance over its level is the gain.
    level = median(samples.values - light)
    likely = median(sky) ** 2 / level if level > 2 * median(sky) else 0
    gain, pulse_error = _gain_and_pulse_error(sources, residual, sky, flaws, usable, gains, likely)
    if not samples.is_few_photons:
        of_sources = gain * np.abs(sources.light)
        least = samples.noise_floor(width) * samples.relative_errors
        # The fit has taken up a part of the noise. If that were forgotten, each new source would
        # lower the noise, and so pay for the next.
        left = max(1 - sources.freedom / max(int(usable.sum()), 1), 0.25)
        sky = np.maximum(_between_sources(sky, of_sources, residual, usable) / left**0.5, least)
    falls_short = samples.saturated & (light * residual > 0)
    random = sky**2 + gain * np.abs(sources.light) + falls_short * (BLEED * light) ** 2
    variance = random + pulse_error**2 * flaws

    scatter = _scatter(sources, usable * residual / sky, usable, is_coloured)
    cautious_error = min(_CAUTION * pulse_error, _PULSE_ERRORS[-1])
    allowance = (scatter**2 - 1) * sky**2 + (cautious_error**2 - pulse_error**2) * flaws
    allowance += _wing_variance(sources) + _shape_variance(sources)
    if gain and not samples.is_few_photons:
        allowance -= gain * _light_of_the_faint(sources, sky, gain)

    counts = usable | falls_short
    return Noise(sky, gain, pulse_error, variance, random, counts, usable, scatter, allowance)


def _wing_variance(sources: Sources) -> Floats:
    """What errors in the wings of the points may add. A core cannot show those."""
    pulse, sizes = sources.pulse, np.abs(sources.amplitudes) * ~sources.is_extended
    least = _DIFFRACTION * (pulse.width / np.maximum(pulse.distances.ravel(), 1)) ** 3
    wings = np.minimum(np.maximum(np.abs(sources.stamps), least), _WINGS)
    shares = _WING_ERROR + _IF_ALONE * (sizes / (np.linalg.norm(sizes) or 1)) ** 4
    return sources.paint(((shares * sizes)[:, None] * wings) ** 2)


def _shape_variance(sources: Sources) -> Floats:
    """What errors in the profiles may add. It is less for a narrow extent: that may be a pair."""
    extended = sources.only(sources.is_extended)
    shares = extended.lengths**2 / (extended.lengths**2 + (_RESOLVED * sources.pulse.width) ** 2)
    errors = _SHAPE_ERROR * shares * np.abs(extended.amplitudes)
    return replace(extended, amplitudes=errors).light ** 2


def _light_of_the_faint(sources: Sources, sky: Floats, gain: float) -> Floats:
    """The light whose photon noise the search leaves out.

    That noise is there only if the source is, so it is no reason to doubt the source. If it
    counted, a faint star would be added in one round and dropped in the next.
    """
    points = sources.only(~sources.is_extended).cores
    own = np.abs(points.amplitudes[:, None] * points.stamps)
    energies = np.sum(own**2, axis=1) + 1e-200
    of_photons = gain * np.sum(own**3, axis=1) / energies + 1e-200
    affordable = energies / _FAINT**2 - points.at_centers(sky) ** 2
    shares = 1 - np.clip(affordable / of_photons, 0, 1)
    return np.minimum(points.paint(shares[:, None] * own), np.abs(sources.light))


def _between_sources(sky: Floats, of_sources: Floats, residual: Floats, usable: Bools) -> Floats:
    """In a crowd, the σ that was measured holds the sources' own variance. Take that out."""
    whole, share = spread((residual / sky)[usable]), 1.0
    for _ in range(3 if whole else 0):
        share *= spread((residual / np.sqrt((share * sky) ** 2 + of_sources))[usable]) / whole
    return max(share, 0.5) * sky


def _gain_and_pulse_error(
    sources: Sources,
    residual: Floats,
    sky: Floats,
    flaws: Floats,
    usable: Bools,
    gains: Floats,
    likely: float,
) -> tuple[float, float]:
    """The pair under which the residual in the cores of the brightest sources is likeliest."""
    ranked = np.argsort(-np.abs(sources.amplitudes))
    brightest = sources.only(ranked[~sources.is_extended[ranked]][:_N_BRIGHTEST]).cores
    is_core = (brightest.stamps > 0.1) & (brightest.cut(usable) > 0)
    if not is_core.any():
        return 0.0, _PULSE_ERRORS[0]
    owners, where = np.nonzero(is_core)[0], brightest.indices[is_core]
    of_photons = gains[:, None, None] * np.abs(sources.light.flat[where])
    of_pulse = _PULSE_ERRORS[:, None] ** 2 * flaws.flat[where]
    variances = sky.flat[where] ** 2 + of_photons + of_pulse

    # A source's own fit has taken up part of the noise in its core.
    # So has the pulse's fit, most of all in the brightest.
    shares = np.abs(brightest.amplitudes) / np.abs(brightest.amplitudes).sum()
    taken = 1 + residual.ndim + shares * sources.pulse.freedom
    left = np.maximum(1 - taken / np.maximum(is_core.sum(axis=1), 1), 0.3)[owners]
    costs = np.log(variances) + residual.flat[where] ** 2 / left / variances
    by_source = np.add.reduceat(costs, np.flatnonzero(np.diff(owners, prepend=-1)), axis=-1)
    objections = np.minimum(by_source - by_source.min(axis=(0, 1)), _MOST_OBJECTION)
    # Where the data cannot tell, small penalties choose no gain and a small ε.
    penalties = 2 * (gains > 0)[:, None] + 0.3 * np.arange(len(_PULSE_ERRORS))
    penalties = penalties + _SKY_PRIOR * (gains < min(0.75 * likely, gains.max()))[:, None]
    totals = objections.sum(axis=-1) + penalties
    best_gain, best_error = np.unravel_index(totals.argmin(), totals.shape)
    return float(gains[best_gain]), float(_PULSE_ERRORS[best_error])


def _scatter(sources: Sources, scaled: Floats, usable: Bools, is_coloured: bool) -> float:
    """The factor that correlated noise causes. `scaled` is the residual over each sample's σ.

    A crowd has no power at the finest scales, so those show whether the noise itself is smooth.
    If the noise `is_coloured`, there is known to be no crowd.
    """
    measured = max(spread(filtered(sources, scaled)[usable]), 1)
    if is_coloured:
        return measured
    second, third = roughness(scaled, 2), roughness(scaled, 3)
    most = second * (second / third) ** _STEEPNESS if third else 1
    return min(measured, max(most, 1))
