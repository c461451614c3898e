"""Where a pulse's samples land in the flattened signal, in any dimension."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pulsebook._common.checks import Floats, Ints, Shape


def window_indices(positions: Ints, window: Shape, shape: Shape, periodic: bool) -> Ints:
    """Return the flat indices, shape (S, F), of the windows that start at `positions`.

    A sample beyond an open edge gets the index N, one past the end. `scatter` drops what is
    written there and `gather` reads zero, so no other code needs a case for the edges.
    """
    size = math.prod(shape)
    flat = np.zeros((len(positions), 1), dtype=np.intp)
    for axis, (length, side) in enumerate(zip(shape, window, strict=True)):
        along = positions[:, axis, None] + np.arange(side)
        if periodic:
            along %= length
        else:
            along[(along < 0) | (along >= length)] = size
        flat = (flat[:, :, None] * length + along[:, None]).reshape(len(flat), flat.shape[1] * side)
    return flat if periodic else np.minimum(flat, size, out=flat)


def scatter(indices: Ints, values: Floats, size: int) -> Floats:
    """Add `values` into a flat signal of `size` zeros."""
    return np.bincount(indices.ravel(), values.ravel(), size + 1)[:size].astype(float, copy=False)


def gather(signal: NDArray[Any], indices: Ints) -> Floats:
    """Read windows from a signal: the adjoint of `scatter`."""
    return np.append(signal, 0.0)[indices]


def best_window(stamp: Floats, shape: Shape) -> tuple[Floats, Ints]:
    """Cut a window out of the pulse; also return its corner, as an index into the pulse."""
    sides = np.array(shape)
    padded = np.pad(stamp, max(sides))
    # Centre it on the core, unless another window holds clearly more of the energy.
    held = ndimage.uniform_filter(padded**2, sides, mode="constant")
    middle = np.array(padded.shape) // 2
    if held[tuple(middle)] < 0.98 * held.max():
        middle = np.array(np.unravel_index(held.argmax(), held.shape))
    corner = middle - sides // 2
    return padded[tuple(map(slice, corner, corner + sides))], corner - max(sides)


def half_maximum_width(pulse: Floats) -> float:
    """A rough FWHM, from the number of samples above half of the largest."""
    return float(np.count_nonzero(pulse >= pulse.max() / 2) ** (1 / pulse.ndim))


def core_center(pulse: Floats, near: Ints | None = None, width: float | None = None) -> Floats:
    """Return the centroid of a pulse's core, as an index into its window.

    A plain centroid gives the most leverage to the wings, which are the noisiest part. This one
    is weighted by a Gaussian of the core's `width`, which is moved until it sits on the centroid.
    It starts from the largest sample, or else from the one that is given as `near`.
    """
    places = np.indices(pulse.shape).reshape(pulse.ndim, -1).T
    center = places[pulse.argmax()] if near is None else near
    heights = np.maximum(pulse.ravel(), 1e-100)
    if width is None:  # a width at half maximum is 2.355 standard deviations
        width = half_maximum_width(pulse) / 2.355
    # Below one sample, the weight would pull the centroid towards the middle of the brightest one.
    variance = max(width, 1.0) ** 2
    for _ in range(50):
        weights = heights * np.exp(-0.5 * np.sum((places - center) ** 2, axis=1) / variance)
        center = weights @ places / (weights.sum() or 1)
    return np.asarray(center)


def unit_size(pulse: Floats, center: Floats) -> float:
    """What users read for an amplitude of 1: an image's flux, or the height of the central lobe."""
    if pulse.ndim > 1:
        return float(pulse.sum() or pulse.max())
    middle = int(np.clip(np.rint(center[0]), 0, len(pulse) - 1))
    lobes = ndimage.label(pulse * pulse[middle] >= pulse[middle] ** 2)[0]
    return float(max(pulse[lobes == lobes[middle]], key=abs) or pulse.max())


def on_own_samples(places: Ints, sizes: Floats) -> Ints:
    """The same places, but no two alike. The smaller of two moves on, along the last axis."""
    moved, ranked = places.copy(), np.argsort(-np.abs(sizes), kind="stable")
    firsts = np.unique(places[ranked], axis=0, return_index=True)[1]
    for row in np.delete(ranked, firsts):
        step = 1 if 2 * places[row, -1] <= places[:, -1].max() else -1  # away from the nearer edge
        while np.count_nonzero(np.all(moved == moved[row], axis=1)) > 1:
            moved[row, -1] += step
    return moved
