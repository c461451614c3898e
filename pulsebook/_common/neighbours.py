"""Sliding maxima, sums and inner products over a box centred on each sample."""

import numpy as np
from scipy import fft, ndimage

from pulsebook._common.checks import Floats, Ints, Shape


def largest_nearby(values: Floats, box: Shape, periodic: bool) -> Floats:
    for axis, side in enumerate(box):
        values = ndimage.maximum_filter1d(
            values, side, axis, mode="wrap" if periodic else "nearest"
        )
    return values


def sum_nearby(values: Floats, box: Shape, periodic: bool) -> Floats:
    mode = "wrap" if periodic else "constant"
    for axis, side in enumerate(box):
        values = side * ndimage.uniform_filter1d(values, side, axis, mode=mode)
    return values


def correlate_centered(values: Floats, kernel: Floats, periodic: bool) -> Floats:
    """The inner product with a kernel of odd sides, by FFT, over the last axes of `values`."""
    axes, shape = range(-kernel.ndim, 0), values.shape[-kernel.ndim :]
    radii = [side // 2 for side in kernel.shape]
    if periodic:
        margins = [(0, 0)] * (values.ndim - kernel.ndim) + [(r, r) for r in radii]
        values = np.pad(values, margins, "wrap")
    sides = zip(values.shape[-kernel.ndim :], radii, strict=True)
    lengths = [fft.next_fast_len(max(n + r, 2 * r + 1), real=True) for n, r in sides]
    spectrum = fft.rfftn(values, lengths, axes) * fft.rfftn(np.flip(kernel), lengths)
    starts = [2 * radius if periodic else radius for radius in radii]
    wanted = (slice(start, start + n) for start, n in zip(starts, shape, strict=True))
    return np.asarray(fft.irfftn(spectrum, lengths, axes)[..., *wanted])


def median_of_three(values: Floats) -> Floats:
    """The median of three neighbours, along one axis after another.

    Like a true median filter it removes thin lines in any direction, but ten times as fast.
    """
    axes = np.flatnonzero(np.greater(values.shape, 2))
    if len(axes) < 2:
        return _medians(values, axes)
    return (_medians(values, axes) + _medians(values, axes[::-1])) / 2  # no axis is preferred


def _medians(values: Floats, axes: Ints) -> Floats:
    for axis in axes:
        steps = np.arange(values.shape[axis])
        left = values.take(np.abs(steps - 1), axis)
        right = values.take(steps[-1] - np.abs(steps[-1] - steps - 1), axis)
        values = np.maximum(np.minimum(left, right), np.minimum(np.maximum(left, right), values))
    return values
