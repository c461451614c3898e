"""Samples that say nothing of the sources: specks, bad lines, and those that hit a ceiling."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from pulsebook._checks import Floats, Shape
from pulsebook.recovery._core.neighbours import median_of_three
from pulsebook.recovery.blind._refine.scene import Scene
from pulsebook.recovery.blind._refine.spectrum import blurred
from pulsebook.recovery.blind._refine.view import View, surprise

# What a speck or a line must gain, in χ², beyond what the luckiest one gains from noise.
_PRICE = 3.0
# A source's model may be off by this share in any one sample, without that being a speck.
_TOLERANCE = 0.1
# A flat top is flat to this share of its height. Flat-fielding leaves about as much.
_FLATNESS = 0.03
# In a recording, a pulse of a smaller σ than this is just what a speck looks like.
_SPECK_WIDTH = 0.65


class Artefacts(NamedTuple):
    """The bad samples.

    `lines` holds the offset of each bad row and column. A `clipped` sample says only "at least
    this much", so it is `censored`, or left out, once the model has that much.
    """

    specks: NDArray[np.bool_]
    lines: Floats
    clipped: NDArray[np.bool_]
    censored: NDArray[np.bool_]

    @classmethod
    def none(cls, size: int) -> "Artefacts":
        nowhere = np.zeros(size, dtype=bool)
        return cls(nowhere, np.zeros(size), nowhere, nowhere)

    @property
    def left_out(self) -> NDArray[np.bool_]:
        return np.asarray(self.specks | self.censored | (self.lines != 0))


def find_artefacts(
    view: View, scene: Scene, sky: Floats, variance: Floats, before: Artefacts
) -> Artefacts:
    """Find them in a view, given the sources, the sky and the variance of the white noise."""
    shape, width = view.shape, scene.pulse.width
    model = sky + scene.light
    values = np.where(view.seen, view.values, model)
    rest = np.where(before.censored, 0, values - model)
    smooth = median_of_three(rest, shape)
    # Coloured noise is rougher from sample to sample than its white part alone.
    roughness = np.mean(np.minimum((rest - smooth) ** 2 / variance, 20))
    variance = variance * (1 if view.photon else max(float(roughness), 1))
    rest -= blurred(smooth, shape, 4 * width)

    sigma = math.sqrt(variance.min())
    clipped = values >= view.ceiling - min(3 * sigma, 0.1 * abs(view.ceiling))
    if not view.photon:
        clipped |= _flat_tops(scene.sign * values, shape, sigma, width)
    clipped &= view.seen
    censored = clipped & (scene.sign * values <= scene.sign * model)
    rest[censored] = 0

    lines = find_lines(rest, shape, float(np.median(variance)))
    rest -= lines
    skew = view.photon and view.photon / np.sqrt(variance)
    sharpness = max(1.2 / width**2, 1)  # an undersampled source is sharp too
    doubt = variance + (_TOLERANCE * scene.light) ** 2
    specks = find_specks(rest, rest, shape, doubt, skew, sharpness)
    if before.specks.any():
        # A thick track hides among its own samples. It is worn away from those already found.
        light = rest + scene.light
        worn = find_specks(light, light * ~before.specks, shape, variance, skew, sharpness)
        specks |= worn & (rest**2 > 9 * doubt)
    if len(shape) == 1 and width < _SPECK_WIDTH:
        specks[:] = False
    return Artefacts(specks & view.seen, lines, clipped, censored)


def find_specks(
    values: Floats,
    neighbours: Floats,
    shape: Shape,
    variance: Floats | float,
    skew: Floats | float = 0.0,
    sharpness: float = 1.0,
) -> NDArray[np.bool_]:
    """Hot pixels and cosmic rays: samples that stand out from the noise and their neighbours."""
    around = median_of_three(neighbours, shape)
    contrast = (values - around) / np.sqrt(variance + (sharpness * around) ** 2)
    scores = np.sign(contrast) * np.minimum(np.abs(contrast), np.abs(values) / np.sqrt(variance))
    return surprise(scores, skew) > 2 * math.log(len(values)) + _PRICE


def find_lines(values: Floats, shape: Shape, variance: float) -> Floats:
    """The offset of each row and column of an image that stands out along most of its length."""
    image, lines = values.reshape(shape), np.zeros(shape)
    for axis in range(2 if len(shape) == 2 and min(shape) >= 16 else 0):
        # Each line is compared with the median of five, which one or two bad ones do not move.
        across = np.moveaxis(np.pad(image, 2, "reflect"), axis, 0)[2:-2]
        around = np.sort(sliding_window_view(across, 5, axis=1), axis=-1)[..., 2]
        ranked = np.sort(across[:, 2:-2] - around, axis=0)
        low, middle, high = (ranked[round(share * len(ranked))] for share in (0.2, 0.5, 0.8))
        # A median has π/2 times the variance of a mean, and the lines beside add as much again.
        scores = middle**2 * len(ranked) / (np.pi * variance)
        is_bad = (scores > 2 * math.log(len(middle)) + _PRICE) & (np.abs(middle) > high - low)
        lines += np.expand_dims(middle * is_bad, axis)
    return lines.ravel()


def _flat_tops(values: Floats, shape: Shape, sigma: float, width: float) -> NDArray[np.bool_]:
    """The samples at the highest level, if a peak is cut off there.

    The top 3% of a Gaussian peak is 4% of its area above half height in an image, and 21% in a
    recording. A peak that is clipped to two thirds of its height has 37% and 60%.
    """
    ndim, heights = len(shape), values - np.median(values)
    top = median_of_three(heights, shape).max()  # not that of a hot pixel
    on_top = np.abs(heights - top) < _FLATNESS * top
    peaks, count = ndimage.label(heights.reshape(shape) > top / 2, np.ones((3,) * ndim))
    areas, tops = (np.bincount(peaks.ravel(), w, count + 1)[1:] for w in (None, on_top))
    # A round peak between samples has 2ⁿ equal ones, and a plateau is too wide for any source.
    is_cut = (tops > 2**ndim) & (tops > areas / 2**ndim) & (tops < (12 * width) ** ndim)
    is_highest = np.count_nonzero(heights > (1 + _FLATNESS) * top) < tops.max(initial=0)
    return np.asarray(on_top & (is_cut.any() and is_highest and _FLATNESS * top > 2 * sigma))
