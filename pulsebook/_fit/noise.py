"""Each sample's variance, and which samples to leave out."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.robust import local_spread, spread
from pulsebook._fit.samples import Samples
from pulsebook._fit.tuning import tuning

# A saturated sample says "at least this much", and that only to this share, as it may have bled.
BLEED = 0.3
# Part of an image counts as at most this much noisier than the rest. More would let a very bright
# object pass for noise.
_LOUDEST = 2.0
# A hot pixel stands this many σ above the background.
_HOT = 4.5


@dataclass(frozen=True, eq=False)
class Noise:
    """The terms of the variance, and the samples that are to be fitted.

    Attributes
    ----------
    sky, gain, pulse_error
        The σ where there is no source, the gain, and ε.
    variance, random : ndarray
        The sum of the terms; and that sum without the pulse's error.
    usable, exact : ndarray of bool
        The samples that count; and those of them that are not saturated.
    scatter : float
        By what factor the noise's correlation raises the σ of an amplitude.
    allowance : ndarray
        What the search adds to `variance`, for errors that are alike in neighbouring samples.
    filter : ndarray
        The filter that makes a recording's noise white. The variances are those behind it.
    """

    sky: Floats
    gain: float
    pulse_error: float
    variance: Floats
    random: Floats
    usable: Bools
    exact: Bools
    scatter: float
    allowance: Floats
    filter: Floats = field(default_factory=lambda: np.ones(1))

    @cached_property
    def weights(self) -> Floats:
        return self.usable / self.variance


def sky_noise(samples: Samples, residual: Floats, usable: Bools, width: float) -> Floats:
    """The σ of each sample where there is no source."""
    scaled = residual / samples.relative_errors
    typical = max(spread(scaled[usable]), samples.noise_floor(width))
    # Only roughness tells where it is noisier: the smooth light of a galaxy is no noise.
    roughness = scaled - ndimage.uniform_filter(scaled, 3)
    local = local_spread(roughness, usable, tuning(residual.ndim).noise_box * max(width, 1))
    louder = local / max(spread(roughness[usable]), samples.least_noise)
    louder = np.clip(louder, 1, _LOUDEST if residual.ndim > 1 else np.inf)
    return np.asarray(typical * louder * samples.relative_errors)


def hot_pixels(light: Floats, sigma: Floats, width: float) -> Bools:
    """The samples that are sharper than the pulse in some direction.

    That finds hot and dead pixels, bad rows and columns, and the tracks of cosmic rays.
    """
    is_hot = np.zeros(light.shape, dtype=bool)
    if light.ndim == 1 and width < 0.9:  # such a spike is just what a glitch looks like
        return is_hot
    places = np.argwhere(np.abs(light) > _HOT * sigma)
    heights, sigmas, padded = light[*places.T], sigma[*places.T], np.pad(light, 1, "reflect")
    still = (0,) * light.ndim
    steps = np.array([step for step in product((0, 1, -1), repeat=light.ndim) if step > still])
    for step in steps:
        beside = (padded[*(places + 1 + step).T] + padded[*(places + 1 - step).T]) / 2
        # A Gaussian pulse falls to this share within one step. A hot pixel falls clearly further.
        share = np.exp(-(step @ step) / (2 * width**2))
        limit = min(share**2.5, 0.4 * share)
        is_hot[*places.T] |= np.sign(heights) * beside < limit * np.abs(heights) - sigmas / 2
    return is_hot
