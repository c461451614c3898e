"""The score, which says which of two explanations is better. The lower one wins.

    score = χ² + a price for each source, each extent and each degree of freedom

It is about −2 ln of the explanation's probability. Where the model is plainly wrong, χ² grows only
as a logarithm, so that one artefact cannot buy any number of sources.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.robust import blurred, n_averaged, trust
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.sources import Sources

# To be chosen among all places, a source must gain this χ²: that of an S/N of 4.
SOURCE_PENALTY = 16.0
# An extent costs this much more, and twice that if it is narrower than the pulse. Less takes close
# pairs for galaxies, and more takes galaxies for groups of stars.
_PER_EXTENT = 6.0
# Each unit of its cusp costs this, so that noise does not give a faint galaxy wide outskirts.
_PER_CUSP = 3.0
# The weaker of two sources within so many widths costs more, as it may draw a flaw of the pulse.
_CLOSE, _PER_CLOSE_PAIR = 1.5, 9.0
# Some pairs can draw any shape, so they are dear: two of opposite signs whose cores overlap, and
# any two within so many samples.
PER_DEAR_PAIR, _UNRESOLVED = 150.0, 0.8
# In a crowd, one more star is likely, and a wide source is likely a blend. With one source in the
# area of one, a source costs this share less, and an extent this much more.
_DISCOUNT, _IN_A_CROWD = 0.6, 100.0
# A sign costs this much for each e-fold by which it is rarer, so no star is negative by chance.
_RARE_SIGN = 20.0
# A degree of freedom of the pulse or the background gains a χ² of 1 from noise alone.
FREEDOM_PENALTY = 2.0
# Above this local mean of χ², a misfit is forgiven. Less overlooks more close companions.
_KNEE = 2.0
# That mean is over a Gaussian of so many widths, and over at least so many samples.
_PATCH, _LEAST_SAMPLES = 1.5, 28


@dataclass(frozen=True, eq=False)
class Score:
    """The score, under a noise and with prices that are held fixed. Call it with a model.

    Attributes
    ----------
    noise : Noise
        It gives each sample its weight.
    pulse : Pulse
        It sets the distances: which sources are close, and how large a patch of misfit is.
    per_source : ndarray of shape (kinds, 2)
        The price of a negative source of each kind, and that of a positive one.
    per_extent : float
        The further price of an extent.
    knee : float
        The local mean of χ² above which a misfit is forgiven.
    """

    samples: Samples
    noise: Noise
    pulse: Pulse
    per_source: Floats
    per_extent: float
    knee: float = _KNEE
    _known: WeakKeyDictionary[Model, float] = field(default_factory=WeakKeyDictionary, init=False)

    @classmethod
    def of(cls, model: Model, samples: Samples, request: Request) -> Self:
        """The score under this model's noise, and with the prices that suit its sources."""
        sources, noise = model.sources, model.noise
        crowding = min(sources.crowding(noise.usable), 1)
        price = request.least_gain * (1 - _DISCOUNT * crowding)
        return cls(
            samples,
            replace(noise, variance=noise.variance + noise.allowance),
            sources.pulse,
            per_source=price + sign_prices(sources),
            per_extent=_PER_EXTENT + _IN_A_CROWD * crowding,
        )

    @property
    def unforgiving(self) -> Self:
        """The score with plain χ²."""
        return replace(self, knee=1e100)

    def __call__(self, model: Model) -> float:
        if model not in self._known:
            self._known[model] = self._computed(model)
        return self._known[model]

    def _computed(self, model: Model) -> float:
        misfit = self.misfit(self.noise.weights * model.residual(self.samples) ** 2)
        of_background = FREEDOM_PENALTY * model.background.freedom
        return float(misfit + self.prices(model.sources).sum() + of_background)

    def of_rival(self, model: Model) -> float:
        """The score plus the price of the pulse, to choose between pulses of different make.

        Within one make, the pulse's own fit has charged for each detail already.
        """
        pulses = model.sources.pulses
        return self(model) + sum(FREEDOM_PENALTY * each.freedom + each.price for each in pulses)

    def misfit(self, squares: Floats) -> Floats:
        """The cost of these values of (residual / σ)²; or that of each box, for a stack."""
        return np.asarray(self.misfits(squares).sum(axis=tuple(range(-self.pulse.ndim, 0))))

    def misfits(self, squares: Floats) -> Floats:
        """The same, sample by sample."""
        local = local_mean(squares, self.pulse)
        beyond = self.knee * np.log(np.maximum(local / self.knee, 1))
        return np.asarray(np.minimum(local, self.knee) + beyond)

    def forgiving(self, residual: Floats) -> Noise:
        """The noise under which least squares lowers the misfit: it is higher where that is bad."""
        local = local_mean(self.noise.weights * residual**2, self.pulse)
        weights = local_mean(trust(local, self.knee), self.pulse)
        return replace(self.noise, variance=self.noise.variance / weights)

    def prices(self, sources: Sources, groups: Ints | None = None) -> Floats:
        """What each source costs. Those of different `groups` are not each other's neighbours."""
        is_positive, width = sources.amplitudes > 0, self.pulse.lobe_width
        of_signs = self.per_source[sources.kinds, 1 * is_positive]
        of_extents = self.per_extent + _PER_EXTENT * _nearness(sources.blurs / width)
        of_extents += _PER_CUSP * sources.cusps

        places, furthest = sources.centers, 1.5 * self.pulse.core_radius
        if groups is not None:
            places = np.column_stack([places, 2 * furthest * groups])
        firsts, seconds = KDTree(places).query_pairs(furthest, output_type="ndarray").T
        gaps = np.linalg.norm(places[firsts] - places[seconds], axis=1)
        are_alike = is_positive[firsts] == is_positive[seconds]
        are_alike |= sources.kinds[firsts] != sources.kinds[seconds]
        unresolved = max(_UNRESOLVED, self.pulse.tuning.unresolved * width)
        least_gaps = np.where(are_alike, unresolved, self.pulse.core_radius)
        of_pairs = PER_DEAR_PAIR * _nearness(gaps / least_gaps)
        of_pairs += _PER_CLOSE_PAIR * _nearness(gaps / (_CLOSE * width)) * are_alike
        sizes = np.abs(sources.amplitudes)
        weaker = np.where(sizes[firsts] < sizes[seconds], firsts, seconds)
        of_neighbours = np.bincount(weaker, of_pairs, len(sources))
        return np.asarray(of_signs + sources.is_extended * of_extents + of_neighbours)


def local_mean(values: Floats, pulse: Pulse) -> Floats:
    """The mean of squares over a patch about each sample; of a signal, or of a stack of boxes."""
    least = (_LEAST_SAMPLES / n_averaged(1, pulse.ndim)) ** (1 / pulse.ndim)
    means = blurred(values, max(_PATCH * pulse.lobe_width, least), pulse.ndim, reach=2.5)
    return np.asarray(np.abs(means))  # rounding can leave a running sum below zero


def sign_prices(sources: Sources) -> Floats:
    """For each kind, what a negative source costs for being rare, and what a positive one does."""
    signs = [sources.amplitudes[sources.kinds == kind] > 0 for kind in range(len(sources.pulses))]
    return np.multiply(_RARE_SIGN, [(rarity(~each), rarity(each)) for each in signs])


def rarity(is_one: Bools) -> float:
    """By how many e-folds these sources are fewer than the others."""
    odds = (np.count_nonzero(~is_one) + 1) / (np.count_nonzero(is_one) + 1)
    return max(math.log(odds), 0)


def _nearness(distances: Floats) -> Floats:
    """1 well within a distance of 1, and 0 well beyond it."""
    return np.asarray(np.exp(-(distances**4)))
