"""What the fit is given: the samples, what is known of them, and what is asked for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints, Shape
from pulsebook._common.neighbours import median_of_three
from pulsebook._fit.saturation import FLATNESS, Saturation, find_saturation

# So many equal samples in a row are a dropout, if the stretches between are noise: if they have
# more wiggles than this, which no pulse has.
_DROPOUT, _NOISY = 21, 130
# The least σ, as a share of the data's range; and in counts, as rare counts are far from Gaussian.
_QUIETEST, _LEAST_COUNTS = 1e-5, 0.55


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the caller knows or wants. Most are the arguments of `recover` of these names.

    Attributes
    ----------
    window : tuple of int or None
        The pulse's shape, if it was given.
    pulse_center : ndarray or None
        The point of `pulse`, or of that of a start, that a source's place refers to.
    further_pulses : tuple of ndarray
        Those of further kinds that are known beside `pulse`, each centred on its middle sample.
    positions : ndarray of shape (J, ndim), or None
        The centres at which to measure, as fractional indices.
    offset : ndarray or None
        The common offset of those, if it is known already.
    faintest : float
        Sources are fitted down to this S/N, so that those too faint to list do not disturb others.
    most_fitted : int
        A limit on the sources that are fitted. `n_spikes` limits only those that are listed.
    origin : tuple of int or int
        The index of the first sample in the user's file, for the places that warnings name.
    """

    window: Shape | None = None
    pulse: Floats | None = None
    pulse_center: Floats | None = None
    further_pulses: tuple[Floats, ...] = ()
    positions: Floats | None = None
    offset: Floats | None = None
    adapt: bool = True
    min_snr: float = 5
    faintest: float = 4
    n_spikes: int | None = None
    separation: int = 1
    saturation: float = math.inf
    most_fitted: int = 10**9
    origin: Shape | int = 0

    @property
    def n_given(self) -> int:
        """The number of pulses that are given. They are the first kinds, and always stay."""
        return (self.pulse is not None) + len(self.further_pulses)

    @property
    def least_gain(self) -> float:
        """The χ² that the faintest source to be fitted gains."""
        return min(self.min_snr, self.faintest) ** 2


@dataclass(frozen=True, eq=False)
class Samples:
    """An image or a recording.

    Attributes
    ----------
    known : ndarray of bool
        False where a sample is masked. Its value is then ignored, but must be finite.
    errors : ndarray or None
        The σ of each sample, up to a common factor.
    saturation : float
        The level at which the detector saturates.
    periodic : bool
        Whether pulses wrap around the edges.
    flagged : ndarray of bool, or None
        True where the file marks a sample as bad. The fit uses it all the same.
    """

    values: Floats
    known: Bools
    errors: Floats | None = None
    saturation: float = math.inf
    periodic: bool = False
    flagged: Bools | None = None

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @cached_property
    def relative_errors(self) -> Floats:
        """Each sample's σ over the typical one."""
        if self.errors is None:
            return np.ones(self.shape)
        return np.asarray(self.errors / np.median(self.errors[self.known]))

    @cached_property
    def step(self) -> float:
        """One count, if the values are whole multiples of one; otherwise 0."""
        levels = np.unique(self.values[self.known])
        if not 2 < len(levels) < self.known.sum() / 4:
            return 0.0
        step = np.diff(levels).min()
        counts = np.diff(levels) / step
        is_whole = np.abs(counts - np.rint(counts)).max() < 0.01
        return float(step) if is_whole and np.median(counts) < 2.5 else 0.0

    @cached_property
    def is_few_photons(self) -> bool:
        """Whether an image holds counts of which many are 0. Their variance is then their mean."""
        values = self.values[self.known]
        is_counted = self.values.ndim > 1 and self.step > 0 and values.min() == 0
        return bool(is_counted and np.mean(values == 0) > 0.1)

    @cached_property
    def least_noise(self) -> float:
        """A floor under the σ that is measured, which is 0 if most samples are alike."""
        extent = float(np.ptp(self.values[self.live]))
        return max(_QUIETEST * extent, _LEAST_COUNTS * self.step or self._specks()) or 1.0

    def _specks(self) -> float:
        """If the sky was clipped at a floor, the height of the noise that still rises from it."""
        floor = self.values[self.live].min()
        on_floor = self.live & (median_of_three(self.values) == floor)
        if on_floor.mean() < 0.2:
            return 0.0
        return float(np.quantile(self.values[on_floor] - floor, 0.95))

    def noise_floor(self, width: float) -> float:
        """`least_noise`, for a pulse of this σ. A few photons are a source, however spread out."""
        values = self.values[self.live]
        share = np.mean(values > values.min())
        if self.values.ndim == 1 or not self.step or share > 0.5:
            return self.least_noise
        return min(max(self.least_noise / width, self.step * math.sqrt(share)), self.least_noise)

    @cached_property
    def is_noise_free(self) -> bool:
        """Whether many samples are exactly alike, though they are not counts: a simulation."""
        values = self.values[self.live]
        return not self.step and bool(np.mean(values == np.median(values)) > 0.1)

    @cached_property
    def _sky(self) -> float:
        return float(np.median(self.values[self.known]))

    @cached_property
    def limit(self) -> Saturation:
        """Where the detector is at its limit, whether that was given or shows as a flat top."""
        heights = np.where(self.known, self.values - self._sky, 0)
        return find_saturation(heights, self.saturation - self._sky, self.step)

    @property
    def saturated(self) -> Bools:
        return self.limit.where

    def as_recorded(self, signal: Floats) -> Floats:
        """What the detector would make of a signal: it is cut off at the level of the flat tops."""
        if not self.saturated.any():
            return signal
        tops, sky = self.values[self.saturated], self._sky
        highest = np.median(tops[tops > sky]) if np.any(tops > sky) else np.inf
        lowest = np.median(tops[tops < sky]) if np.any(tops < sky) else -np.inf
        return np.clip(signal, lowest, highest)

    @cached_property
    def tops(self) -> Ints:
        """A number for each saturated top, and 0 elsewhere. A top may be uneven, as on a plate."""
        heights = np.abs(self.values - self._sky)
        is_high = heights > (1 - 2 * FLATNESS) * heights[self.saturated].min()
        return np.asarray(ndimage.maximum_filter(ndimage.label(is_high)[0], 3))

    @cached_property
    def live(self) -> Bools:
        """The known samples, less any area in which noisy data stand still: a dropout, a margin."""
        box = _DROPOUT if self.values.ndim == 1 else 5
        is_flat = ndimage.maximum_filter(self.values, box) == ndimage.minimum_filter(
            self.values, box
        )
        is_still = ndimage.maximum_filter(is_flat, box) & ~self.saturated
        live = self.known & ~is_still
        n_wiggles = np.count_nonzero(live & (self.values != median_of_three(self.values)))
        is_noisy = n_wiggles > _NOISY * max(ndimage.label(~is_still)[1], 1)
        return np.asarray(live if is_noisy else self.known)
