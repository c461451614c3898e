"""Sliding maxima, sums and inner products over a box centred on each sample."""

import numpy as np
from scipy import fft, ndimage

from pulsebook._checks import Floats, Shape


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


def correlate_centred(values: Floats, kernel: Floats, periodic: bool) -> Floats:
    """The inner product with a kernel of odd sides, by FFT."""
    radii = [(side // 2, side // 2) for side in kernel.shape]
    padded = np.pad(values, radii, "wrap" if periodic else "constant")
    lengths = [fft.next_fast_len(length, real=True) for length in padded.shape]
    spectrum = fft.rfftn(padded, lengths) * fft.rfftn(kernel, lengths).conj()
    return np.asarray(fft.irfftn(spectrum, lengths)[tuple(map(slice, values.shape))])
