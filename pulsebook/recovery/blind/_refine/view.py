"""What stage 3 fits: the signal plus noise, and what is known about its samples."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pulsebook._checks import Floats, Shape


@dataclass(frozen=True, eq=False)
class View:
    """The samples themselves if all were measured, or else what message passing shows of them.

    Attributes
    ----------
    seen : ndarray of bool
        The samples that are measured at all.
    variance : ndarray
        Each sample's variance, relative to the others'.
    ceiling : float
        The level at which the detector saturates.
    """

    values: Floats
    shape: Shape
    seen: NDArray[np.bool_]
    variance: Floats
    ceiling: float = math.inf

    @cached_property
    def louder(self) -> Floats:
        """By what factor each sample's σ exceeds that of the quiet ones."""
        return np.sqrt(np.maximum(self.variance, 1))

    @cached_property
    def photon(self) -> float:
        """The step between values, if they are counts on a sky of a few at most; otherwise 0."""
        heights = self.values[self.seen] - self.values[self.seen].min()
        steps = heights[heights > 1e-6 * heights.max()]
        if not 0 < len(steps) < 0.98 * len(heights):
            return 0.0
        counts = steps / steps.min()
        is_whole = np.abs(counts - np.rint(counts)).max() < 1e-3
        # A Poisson sky of mean λ has a share exp(−λ) of zeros, and λ times as many ones.
        zeros, ones = len(heights) - len(steps), np.count_nonzero(counts < 1.5)
        is_poisson = ones > 10 and 0.5 < ones / zeros / math.log(len(heights) / zeros) < 2
        return float(steps.min()) if is_whole and is_poisson else 0.0


def surprise(scores: Floats, skew: Floats | float) -> Floats:
    """The χ² that is as unlikely as these z-scores, for Poisson noise of this skewness.

    It is the deviance, and tends to z² as the skewness tends to zero. On a sky of 0.01 photons
    a pixel, one photon has z = 10 but a deviance of only 7.
    """
    if not np.any(skew):
        return scores**2
    skew = np.maximum(skew, 1e-4)
    ratio = np.maximum(1 + skew * scores, 1e-12)
    return np.asarray(np.maximum(2 * (ratio * np.log(ratio) - ratio + 1) / skew**2, 0))


def robust_variance(values: Floats) -> float:
    """The variance of zero-mean noise, undisturbed by a few large values."""
    return float(np.median(values**2)) / 0.455  # the median of a squared standard normal
