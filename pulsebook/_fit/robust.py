"""Tools for signals of any dimension: medians that sources hardly disturb, and blurs."""

import math

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints

# The median and the lower quartile of |x| for a standard normal x.
_MEDIAN_SIZE, _QUARTILE_SIZE = 0.6745, 0.3186
# The median of n samples is uncertain by this share, over √n.
_MEDIAN_ERROR = 1.17
# A ridge keeps this share of its height. So many directions are tried.
_RIDGE, _N_ANGLES = 0.5, 24


def median(values: Floats) -> float:
    """As `np.median`, but several times as fast, as it does not look for NaN."""
    half = values.size // 2
    parted = np.partition(values, half, axis=None)
    return float(parted[half] if values.size % 2 else (parted[:half].max() + parted[half]) / 2)


def spread(values: Floats) -> float:
    """The σ of noise about zero."""
    return median(np.abs(values)) / _MEDIAN_SIZE if values.size else 0.0


def quiet_spread(values: Floats) -> float:
    """The same, from the quietest quarter, as events may fill most of a recording."""
    return float(np.quantile(np.abs(values), 0.25) / _QUARTILE_SIZE)


def trust(squares: Floats, most: Floats | float) -> Floats:
    """The weight of a misfit: 1 up to the `most` that is usual, and ever less beyond it.

    Least squares with these weights lowers a cost that grows only as a logarithm out there.
    """
    return np.asarray(most / np.maximum(squares, most))


def mesh_median(values: Floats, usable: Bools, side: float, filtered: bool = False) -> Floats:
    """The median in boxes of about this side, interpolated between their middles.

    If `filtered`, a box that one bright object fills takes the median of those around it.
    """
    counts = [max(round(length / side), 1) for length in values.shape]
    boxes = np.where(usable, values, np.nan)
    for axis, (length, count) in enumerate(zip(values.shape, counts, strict=True)):
        size = math.ceil(length / count)
        size += (length - size) % 2  # so that the boxes of a mirror image hold the same samples
        middle = (length - size) // 2
        starts = middle + np.rint(np.linspace(-middle, middle, count)).astype(int)
        boxes = np.take(boxes, starts + np.arange(size)[:, None], axis=2 * axis)
    # The axes are now (within a box, which box) for each axis of the signal. NaN sorts last.
    boxes = np.moveaxis(boxes, range(1, boxes.ndim, 2), range(values.ndim)).reshape(*counts, -1)
    n_usable = np.isfinite(boxes).sum(axis=-1, keepdims=True)
    medians = np.take_along_axis(np.sort(boxes), n_usable // 2, axis=-1)[..., 0]
    medians[np.isnan(medians)] = np.nanmedian(medians) if usable.any() else 0
    if filtered:
        medians = ndimage.median_filter(medians, 3, mode="nearest")
    for axis, (length, count) in enumerate(zip(values.shape, counts, strict=True)):
        places = np.clip((np.arange(length) + 0.5) * count / length - 0.5, 0, count - 1)
        before = places.astype(int)
        share = (places - before).reshape(-1, *[1] * (values.ndim - axis - 1))
        after = np.minimum(before + 1, count - 1)
        medians = (1 - share) * medians.take(before, axis) + share * medians.take(after, axis)
    return medians


def local_spread(values: Floats, usable: Bools, side: float, grain: float = 1) -> Floats:
    """The σ of noise about zero: that of the whole, or more where a box is clearly noisier.

    `grain` is the number of samples that make one independent value.
    """
    local = mesh_median(np.abs(values), usable, side) / _MEDIAN_SIZE
    doubt = _MEDIAN_ERROR * math.sqrt(grain / side**values.ndim)
    whole = spread(values[usable])
    return np.maximum(np.minimum(local, 3 * local - 2 * whole * (1 + 2 * doubt)), whole)


def blurred(values: Floats, width: float, ndim: int | None = None, reach: float = 3) -> Floats:
    """A local mean, with Gaussian weights of this σ, over all axes or the last `ndim`."""
    for axis in range(-(ndim or values.ndim), 0):
        if width < 6:
            values = ndimage.gaussian_filter1d(values, width, axis, truncate=reach)
            continue
        for _ in range(3):  # three boxes make nearly a Gaussian, in a time that no width changes
            values = ndimage.uniform_filter1d(values, 2 * round(width) + 1, axis)
    return values


def n_averaged(width: float, ndim: int) -> float:
    """By what factor `blurred` lowers the variance of white noise."""
    return float((2 * math.sqrt(math.pi) * width) ** ndim)


def along(signal: Floats, starts: Floats, ends: Floats, n_steps: int = 12) -> Floats:
    """The signal on straight lines. The first axis runs from their starts to their ends."""
    paths = np.moveaxis(np.linspace(starts, ends, n_steps), -1, 0)
    return np.asarray(ndimage.map_coordinates(signal, paths, order=1, mode="nearest"))


def is_on_ridge(image: Floats, places: Floats | Ints, reach: float) -> Bools:
    """Whether the image stays nearly as high on some line through each place, to both sides."""
    if image.ndim != 2:
        return np.zeros(len(places), dtype=bool)
    angles = np.linspace(0, np.pi, _N_ANGLES, endpoint=False)
    arms = reach * np.transpose([np.sin(angles), np.cos(angles)])
    profiles = along(image, places[:, None] - arms, places[:, None] + arms, n_steps=13)
    shares = profiles / (profiles[len(profiles) // 2] + 1e-200)
    return np.asarray(shares.min(axis=0).max(axis=1) > _RIDGE)
