"""Find where a detector has reached its limit, from the flat tops that this leaves."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats
from pulsebook._common.neighbours import median_of_three

# A flat top is flat to this share of its height. Flat-fielding leaves about as much.
FLATNESS = 0.03
# A photographic plate stops responding gradually, over about this share of its range.
_SOFTNESS = 0.2
# A limit is soft if that share holds this many samples for each one on the flat top. The steep
# flanks below a hard limit give about a third of that.
_MANY_NEAR = 0.8
# In noise, a top must be this level, have so many samples, and be this many times the roughness.
_LEVEL, _LEAST_AREA, _CLEAR = 0.9, 25, 4.5
# The next peak must be less level by this much. Otherwise the PSF is flat, as out of focus.
_ROUNDER = 0.06
# A top that is this level may be saturated, from this share of its height. Less is tried in vain.
_SUSPECT, _BELOW = 0.82, 0.95


class Saturation(NamedTuple):
    """The samples at the limit. If it `is_soft`, peaks are flattened below it too."""

    where: Bools
    is_soft: bool = False


def find_saturation(heights: Floats, limit: float, step: float) -> Saturation:
    """The `heights` and any known `limit` are above the sky, and `step` is one count."""
    at_limit = (heights >= (1 - FLATNESS) * limit) & (limit > 0)
    up, down = _flat_tops(heights, step), _flat_tops(-heights, step)
    is_flat = up.where | down.where
    sizes = np.abs(heights if heights.ndim == 1 else median_of_three(heights))
    if is_flat.any() and _has_square_pulses(sizes, sizes[is_flat].min()):
        return Saturation(at_limit)
    return Saturation(at_limit | is_flat, up.is_soft or down.is_soft)


def possible_limit(image: Floats) -> float:
    """A level just below the top of the highest peak, if that is flatter than a star; or ∞."""
    sky = np.median(image)
    peak, level, flatness = _highest_peak(image - sky)
    is_flat = peak.sum() > 2**image.ndim and flatness > _SUSPECT
    return float(sky + _BELOW * level) if is_flat else np.inf


def _flat_tops(heights: Floats, step: float) -> Saturation:
    """The samples at the highest level, if a peak is cut off there.

    The top 3% of a Gaussian peak is 4% of its area above half height in an image, and 21% in
    a recording. A peak that is clipped to two thirds of its height has 37% and 60%.
    """
    ndim, smooth = heights.ndim, median_of_three(heights)  # a hot pixel is not the top
    level, roughness = smooth.max(), max(2 * np.mean(np.abs(heights - smooth)), step)
    if FLATNESS * level <= roughness:
        return Saturation(_noisy_flat_top(smooth, roughness))
    on_top = np.abs(heights - level) < FLATNESS * level
    peaks, count = ndimage.label(heights > level / 2, np.ones((3,) * ndim))
    areas = np.bincount(peaks.ravel())[1:]
    top_areas = np.bincount(peaks[on_top], minlength=count + 1)[1:]
    # A round peak between samples has 2ⁿ equal ones, and a plateau is too large for a source.
    is_cut = (top_areas > 2**ndim) & (top_areas > areas / 2**ndim) & (top_areas < 0.95 * areas)
    if ndim == 1:  # a recording starts and ends at rest, even if it is mostly at another level
        is_cut &= ~np.isin(np.arange(count) + 1, peaks[[0, -1]])
    if not is_cut.any():
        return Saturation(np.zeros_like(on_top))
    is_near = (heights > (1 - _SOFTNESS) * level) & (heights < level) & ~on_top
    is_soft = bool(ndim > 1 and is_near.sum() > _MANY_NEAR * on_top.sum())
    return Saturation(on_top | is_near & is_soft, is_soft)


def _noisy_flat_top(smooth: Floats, roughness: float) -> Bools:
    """The top of an image's highest peak, if it is flat but for noise, and the next one is not."""
    peak, level, flatness = _highest_peak(smooth)
    is_clear = smooth.ndim > 1 and peak.sum() > _LEAST_AREA and level > _CLEAR * roughness
    is_ring = ndimage.binary_fill_holes(peak).sum() > peak.sum()
    if not is_clear or flatness < _LEVEL or is_ring:
        return np.zeros_like(peak)
    *_, of_next = _highest_peak(smooth * ~ndimage.maximum_filter(peak, 7))
    return np.asarray(peak & (smooth > level - roughness) & (of_next < flatness - _ROUNDER))


def _highest_peak(values: Floats) -> tuple[Bools, float, float]:
    """Its part above half height, the median there, and that over the ninth decile.

    For a Gaussian in an image, this ratio is 0.76.
    """
    peaks = ndimage.label(values > values.max() / 2)[0]
    peak = peaks == peaks.flat[values.argmax()]
    median, decile = np.quantile(values[peak], [0.5, 0.9])
    return peak, median, median / decile if decile else 0


def _has_square_pulses(sizes: Floats, level: float) -> bool:
    """Whether most peaks well below this level are flat as well, which saturation cannot cause."""
    peaks, count = ndimage.label(sizes > level / 4)
    tops = ndimage.maximum(sizes, peaks, np.arange(count + 1))
    # Near its top, a Gaussian has less than 40% of its size at half of its height.
    halves = np.bincount(peaks[sizes > 0.5 * tops[peaks]], minlength=count + 1)
    flats = np.bincount(peaks[sizes > 0.9**sizes.ndim * tops[peaks]], minlength=count + 1)
    is_lower = (tops < 0.9 * level) & (halves > 4**sizes.ndim)
    return bool(np.count_nonzero((flats > 0.6 * halves)[is_lower]) > is_lower.sum() / 2)
